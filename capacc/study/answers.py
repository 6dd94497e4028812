"""One case of a study: calibrate its load, clear its market, and answer each question."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from capacc.analyses.accreditation import accredit
from capacc.analyses.market import clearing
from capacc.analyses.market.offers import built
from capacc.analyses.planning import calibration, curves, standards, tranches
from capacc.analyses.reliability import datasets
from capacc.caching import key_of
from capacc.engine.model.model import model_of
from capacc.messages import ESTIMATE, METHOD
from capacc.options import (
    Accreditation,
    Assessment,
    Calibration,
    Clearing,
    Curve,
    Options,
    Sampling,
    Surface,
)
from capacc.results.records import Record
from capacc.samples import design
from capacc.samples.drift import Drift
from capacc.samples.samples import Samples
from capacc.stats.estimate import Estimate
from capacc.stats.measures import Measure
from capacc.study import owners, provenance, records
from capacc.study.cache import baseline_for
from capacc.study.cleared import after_clearing
from capacc.study.progress import Progress
from capacc.study.request import Case, Study
from capacc.system import Resource, System

Piece = tuple[Record, float]
"""Part of a case's record, and the seconds that it took."""


class Answerer(NamedTuple):
    """Both take the question's options too."""

    check: Callable[[System, Any], object]  # Finds what is wrong before anything is sampled.
    answer: Callable[[Samples, Any], Record]


QUESTIONS: dict[type, Answerer] = {
    Assessment: Answerer(lambda _, options: Measure.parse(options.risk), records.assessment),
    Accreditation: Answerer(accredit.plan, records.accreditation),
    Calibration: Answerer(standards.check, records.calibration),
    Curve: Answerer(curves.check, records.firm_curve),
    Surface: Answerer(tranches.check, records.elcc_surface),
}


def _explained(questions: Sequence[Options]) -> list[Options]:
    """A report says why the factors are what they are, for the first marginal ones."""
    found = list(questions)
    for index, each in enumerate(found):
        if isinstance(each, Accreditation) and each.addition == "marginal":
            found[index] = replace(each, why=each.by in ("unit", "class"))
            break
    return found


def _detail(baseline: Samples, named: Sequence[Resource]) -> Record:
    hourly = datasets.hourly(baseline)
    pages = [owners.in_hours_that_matter(baseline.system, part, hourly) for part in named]
    return records.detail(baseline, hourly) | {"owners": pages}


@dataclass
class Draw:
    """The samples to answer from. They are drawn only when some answer is not known yet."""

    system: System
    sampling: Sampling
    questions: Sequence[Options]
    may_take_fewer: bool = False
    at_least: int = 0
    _baseline: Samples | None = None

    def __dask_tokenize__(self) -> str:
        """Return what decides the samples. Their store and its headroom change no result."""
        sampling = replace(self.sampling, store=None)
        return key_of(self.system, sampling, self.may_take_fewer, self.at_least)

    def baseline(self) -> Samples:
        if self._baseline is None:
            sampling = self.sampling
            if self.may_take_fewer and sampling.focus:
                samples = design.enough_samples(model_of(self.system), sampling.samples)
                sampling = replace(sampling, samples=samples)
            self._baseline = baseline_for(self.system, sampling, self.questions)
        if self.at_least > self._baseline.count:
            self._baseline = self._baseline.grow(self.at_least)
        return self._baseline


def _answered(draw: Draw, answer: Callable, options: Any, _as_written: str) -> Record:
    return answer(draw.baseline(), options)


def _calibrated(draw: Draw, target: str, precision: float | None) -> Record:
    baseline = draw.baseline()
    found = standards.load_for(baseline, target, precision)
    record = records.calibrated(found.dataset)
    record["as_given"] = records.as_given(baseline, record["calibration"])
    return record | {"load": found.estimates["load_scale"].as_lists()}


def _markets(
    system: System,
    sampling: Sampling,
    options: Clearing,
    drifts: Sequence[Drift],
    _files: list[str],
) -> Record:
    return records.markets(clearing.run(system, sampling, options, drifts))


class Answers:
    """Gathers a case's `record`. Work that an earlier run finished is not done again."""

    def __init__(
        self, study: Study, case: Case, progress: Progress, sampling: Callable[[System], Sampling]
    ) -> None:
        self.study, self.case, self.progress, self.sampling = study, case, progress, sampling
        self.record: Record = {}
        self.may_take_fewer = False  # Samples, if the system is short so often that fewer will do.
        self._draw: Draw | None = None
        self._reached = 0  # The most samples that a precision has called for.
        self.drifts: tuple[Drift, ...] = ()  # What calibrations have done to the system.
        self._offered: System | None = None  # With all that was on offer in a market.

    def ask(self, system: System, answer: Callable, options: Any) -> Piece:
        """All that are asked must be of one system, whose baseline they share."""
        if self._draw is None:
            sampling = self.sampling(system)
            self._draw = Draw(system, sampling, self.study.questions, self.may_take_fewer)
        self._draw.at_least = self._reached
        # Dask's token sorts the keys of a dict, but their order sets that of the results.
        piece = self.progress.once(_answered, self._draw, answer, options, repr(options))
        if getattr(options, "precision", None):  # Later questions use the samples that it added.
            self._reached = max(self._reached, piece[0]["resources"][0]["samples"])
        return piece

    def scale_for(self, system: System, target: str) -> float:
        sampling = self.sampling(system)
        if self.case.sampling.get("store"):  # It is for the result.
            sampling = replace(sampling, store=None)

        asked = [x for each in self.study.questions if (x := getattr(each, "precision", None))]
        precision = min(asked, default=None)
        if precision and "samples" not in self.case.sampling:
            sampling = replace(sampling, samples=min(sampling.samples, calibration.FIRST_SAMPLES))

        draw = Draw(system, sampling, self.study.questions)
        piece = self.progress.once(_calibrated, draw, target, precision)[0]
        self.record |= {"calibration": piece["calibration"], "calibrated_to": target}
        if self.case.ends_at_calibration and not self.study.market:
            self.record["as_given"] = piece["as_given"]
        scale = Estimate.from_lists(piece["load"])
        self.drifts = (Drift("load", scale),)  # It makes up for the error of any earlier one.
        return float(scale)

    def cleared(self, system: System, options: Clearing) -> System:
        sampling = self.sampling(system)
        if sampling.focus and "samples" not in self.case.sampling:
            samples = design.affordable_samples(model_of(system), sampling.samples)
            if samples < sampling.samples:
                ESTIMATE.note(
                    f"This system is slow to sample, so its markets are cleared on {samples:,} "
                    "samples. For smaller errors, give more --samples."
                )
            sampling = replace(sampling, samples=samples)
            if self.study.is_only_a_market:  # The cleared fleet is then assessed on as many.
                usual = self.sampling
                self.sampling = lambda fleet: replace(usual(fleet), samples=samples)

        files = [provenance.sha256(file) for file in self.study.market_files]
        asked = system, replace(sampling, store=None), options, self.drifts, files
        self.record |= self.progress.once(_markets, *asked)[0]
        market = clearing.plan(system, options)
        self._offered = market.system
        cleared_mw = [offer["cleared_mw"] for offer in self.record["offers"]]
        return built(market.system, market.offers.names, cleared_mw)

    def _take(self, options: Options, piece: Record, seconds: float) -> list[Record]:
        """Into the record. Returns any row for the table of runs."""
        if found := piece.get("calibration"):  # Of the load as read, to be given as a load scale.
            scale = math.prod(changes.load_scale or 1 for changes in self.case.changes)
            for row in (found, *found.get("criteria", ())):
                row |= {k: x and x * scale for k, x in row.items() if k.startswith("load_scale")}
        records.merge(self.record, piece)
        if not isinstance(options, Accreditation):
            return [{"method": "baseline", "seconds": seconds}] * isinstance(options, Assessment)
        counts = [row["evaluations"] for row in piece["resources"]]
        sizes = {"resources": len(counts), "evaluations": sum(counts) / len(counts)}
        return [vars(options) | sizes | {"seconds": seconds}]

    def of(self, system: System, detailed: bool) -> Record:
        """If `detailed`, it also has all that a report shows."""
        study, case, record, pieces, runs = self.study, self.case, self.record, {}, []
        questions = _explained(study.questions) if detailed else study.questions
        if self._offered is not None:
            questions = [after_clearing(each, self._offered, system) for each in questions]
        answers = {kind: question.answer for kind, question in QUESTIONS.items()}
        answers[Accreditation] = partial(records.accreditation, drifts=self.drifts)
        for index, options in enumerate(questions):  # The others use the samples that these add.
            if getattr(options, "precision", None):
                pieces[index] = self.ask(system, answers[Accreditation], options)
        for index, options in enumerate(questions):
            needs_risk = isinstance(options, Accreditation | Surface)
            if needs_risk and study.carries_on and not record["shortfall_samples"]:
                METHOD.warn(
                    f"Case {case.name!r} has no shortfall, so no factors. Raise its load.",
                    case.name,
                )
                continue
            answer = answers[type(options)]
            runs += self._take(options, *pieces.get(index) or self.ask(system, answer, options))
        if detailed:
            named = owners.named(questions, system)
            record["detail"] = self.ask(system, _detail, named)[0]
        return {"case": case.name, "settings": case.settings} | record | {"runs": runs}
