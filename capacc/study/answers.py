"""One case of a study: calibrate its load, clear its market, and answer each question."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from capacc.analyses.market import clearing
from capacc.analyses.market.offers import built
from capacc.analyses.planning import neighbours, shift, standards
from capacc.analyses.reliability.exact import convolve
from capacc.cluster import usual
from capacc.cluster.progress import followed_by
from capacc.messages import METHOD, collected, send
from capacc.options import (
    Accreditation,
    Calibration,
    Clearing,
    Convolution,
    Options,
    Sampling,
    Surface,
)
from capacc.results.records import Record, plain
from capacc.results.table import Table
from capacc.samples.drift import Drift
from capacc.samples.samples import Samples
from capacc.study import (
    assessment,
    changes,
    differences,
    outlook,
    owners,
    provenance,
    questions,
    traces,
)
from capacc.study.cleared import after_clearing
from capacc.study.detail import detail
from capacc.study.findings import Answer, CaseFindings, Tables
from capacc.study.progress import Progress, resumable
from capacc.study.questions import Asker
from capacc.study.request import Case, Study
from capacc.study.supply import Draw, Supply
from capacc.system import System

log = logging.getLogger("capacc")

SHARE_FOR_LOAD = 0.6
"""A calibration may make this share of a factor's error, which leaves 0.8 of it for sampling."""


def _load_for(samples: Samples, target: str, precision: float | None, side_tables: bool) -> Tables:
    """Calibrate the load. Beside that go the MW to spare, and the reliability as it was."""
    tables = standards.load_for(samples, target, precision)
    if side_tables:
        calibrated = tables["calibration"]
        tables["calibration"] = neighbours.with_tie_benefit(
            samples, Calibration(target), calibrated
        )
        tables |= questions.spare(samples, target, tables["calibration"])
        tables["as_given"] = assessment.as_given(samples)
    return tables


def _cleared(
    system: System,
    sampling: Sampling,
    options: Clearing,
    drifts: Sequence[Drift],
    _file_digests: list[str],
) -> Table:
    """Clear a market. The digests of its files are only there to be in the key of the result."""
    with resumable(system, sampling, options, drifts):
        return clearing.run(system, sampling, options, drifts)


def _with_causes(asked: Sequence[Options]) -> list[Options]:
    """Ask why the first marginal factors are what they are, since the report says so."""
    found = list(asked)
    for index, options in enumerate(found):
        if isinstance(options, Accreditation) and options.addition == "marginal":
            found[index] = replace(options, why=options.by in ("unit", "class"))
            break
    return found


def _of_load_as_read(answer: Answer, case: Case) -> Answer:
    """Restate a calibration's load scales so that they could be given in place of the case's."""
    scale = math.prod(each.load_scale or 1 for each in case.changes)
    if scale == 1:
        return answer
    table = answer.main
    for key in ("load_scale", "criterion_load_scale"):
        if key in table.estimates:
            dims = tuple(map(str, table.dataset[key].dims))
            table = table.with_columns(dims, {key: table.estimates[key] * scale})
    return answer._replace(tables=answer.tables | {"calibration": table})


class CaseRun:
    """The work on one case, which `findings` does from start to end."""

    def __init__(self, study: Study, case: Case, supply: Supply, progress: Progress) -> None:
        self._study = study
        self._case = case
        self._supply = supply
        self._progress = progress
        self._found = CaseFindings(case)
        self._drifts: tuple[Drift, ...] = ()
        self._stand_in: System | None = None
        self._load_precision = study.precision  # That of the factors which a calibration is for.
        given = study.source.drifts if isinstance(study.source, Samples) else ()
        self._of_neighbours = tuple(drift for drift in given if drift.kind == "neighbour")

    def findings(self, start: System, detailed: bool, is_compared: bool) -> CaseFindings:
        """Work the case out from the system of its year.

        If `detailed`, the findings have all that a report shows. If the case `is_compared` with
        another, they have what that needs.
        """
        while not self._work_out(start, detailed, is_compared):
            log.info("Some factors move much with the load, so it is calibrated more closely.")
        return self._found

    def _work_out(self, start: System, detailed: bool, is_compared: bool) -> bool:
        """Fill in the findings. Return False if they call for a finer calibration first."""
        study = self._study
        found = self._found
        system = changes.system_of(self._case, start, self._calibrated, self._with_neighbours_ready)
        asked = study.questions
        if asked and isinstance(asked[0], Convolution):
            found.answers = [
                Answer(asked[0], {"exact": Table("exact", convolve(system, asked[0]))})
            ]
            return True
        if study.market:
            drifts = (*self._of_neighbours, *self._drifts)
            sampling = self._supply.for_market(system)
            digests = [provenance.sha256(file) for file in study.market_files]
            arguments = system, sampling, study.market, drifts, digests
            with followed_by(usual.AFTER["a market"] if asked else 0):
                found.market, _ = self._progress.once(_cleared, *arguments)
            if not asked:
                return True
            system, asked = self._as_cleared(system, study.market, found.market)

        draw = self._supply.for_questions(system)
        if self._case.ends_at_calibration and not study.market:
            draw = replace(draw, stand_in=self._stand_in)
        asker = self._asker(draw)
        has_section = detailed and not study.is_only_an_outlook
        if has_section:
            asked = _with_causes(asked)
        with followed_by(usual.AFTER["assessing a year" if study.outlook else "answers"]):
            with collected() as messages:
                early = self._with_precision(asker, asked)
            if self._needs_finer_load(early.values()):
                return False
            for message in messages:
                send(message)
            self._answer(asker, asked, early)
        if has_section:
            found.detail = asker.run(detail, owners.named(asked, system))
            found.detail |= self._detail_of_answers(asker)
        if is_compared:
            found.risks = asker.run(differences.risks)
        if study.outlook:
            assessed = found.answers[0].tables
            found.year = outlook.year(asker, assessed, study.outlook, self._at_target)
        return True

    def _detail_of_answers(self, asker: Asker) -> Record:
        """Return what the report and the tables show of any surface and any traces."""
        found: Record = {}
        for answer in self._found.answers:
            if "surface" in answer.tables:
                moved = asker.run(shift.by_hour_of_day, answer.options, answer.main.dataset)
                found["shift"] = plain(moved)
            if "traces" in answer.tables:
                found |= asker.run(traces.detail, [row["sample"] for row in answer.main.records])
        return found

    def _asker(self, draw: Draw, *more_drifts: Drift) -> Asker:
        """Return an asker whose samples carry the errors of the case's calibrations."""
        drifts = (*self._of_neighbours, *self._drifts, *more_drifts)
        return Asker(replace(draw, drifts=drifts), self._progress)

    def _with_neighbours_ready(self, system: System) -> System:
        if system.external_target:
            seed = self._supply.for_calibration(system).sampling.seed
            with followed_by(usual.AFTER["neighbours"]):
                needs, _ = self._progress.once(neighbours.needs_mw, system, seed)
            system, self._of_neighbours = neighbours.at_standard(system, needs)
        return system

    def _at_target(self, system: System, firm: Drift, stand_in: System | None) -> Asker:
        return self._asker(replace(self._supply.at_target(system), stand_in=stand_in), firm)

    def _calibrated(self, system: System, target: str) -> System:
        """Return the system with its load scaled to meet a target."""
        study = self._study
        draw = replace(self._supply.for_calibration(system), drifts=self._of_neighbours)
        asker = Asker(draw, self._progress)
        with followed_by(usual.AFTER["a calibration"]):
            tables = asker.run(_load_for, target, self._load_precision, study.side_tables)
        if study.market or not self._case.ends_at_calibration:
            tables.pop("as_given", None)  # What follows is of another system than that was.
        self._stand_in = standards.stand_in(system, tables)
        self._found.calibrated = {name: x for name, x in tables.items() if name != "nearby"}
        drift = standards.drift_of(tables["calibration"])
        self._drifts = (drift,)  # It makes up for the error of any earlier calibration.
        return system.scale_load(float(drift.amount))

    def _as_cleared(
        self, existing: System, options: Clearing, market: Table
    ) -> tuple[System, list[Options]]:
        """Return the system with the offers that cleared, and the questions as they suit it."""
        offered = clearing.plan(existing, options)
        cleared_mw = market.dataset.cleared_mw.isel(market=0).values.tolist()
        system = built(offered.system, offered.offers.names, cleared_mw)
        asked = [after_clearing(each, offered.system, system) for each in self._study.questions]
        return system, asked

    def _is_pointless(self, options: Options) -> bool:
        """Return whether a question needs a shortfall that the case lacks, and may be skipped."""
        if not (self._study.carries_on and isinstance(options, Accreditation | Surface)):
            return False
        (means,) = self._found.tables("means")
        return not means.dataset.attrs["shortfall_samples"]

    def _with_precision(self, asker: Asker, asked: Sequence[Options]) -> dict[int, Answer]:
        """Answer the questions that have a precision, as all others use the samples they add."""
        return {
            index: asker.ask(options, self._study.side_tables)
            for index, options in enumerate(asked)
            if getattr(options, "precision", None)
        }

    def _needs_finer_load(self, answers: Iterable[Answer]) -> bool:
        """Return whether the load's calibration is to blame for factors that miss their precision.

        If so, the next one is made finer. That is tried only once.
        """
        precision = self._study.precision
        if not (precision and self._drifts) or self._load_precision != precision:
            return False
        from_load = 0.0
        for answer in answers:
            if isinstance(answer.options, Accreditation):
                factors = answer.main.estimates["factor"]
                missed = factors.stderr > (answer.options.precision or np.inf)
                errors = factors.error_from(self._drifts[0].amount)
                from_load = errors.max(initial=from_load, where=missed)
        allowed = SHARE_FOR_LOAD * precision
        if from_load > allowed:
            self._load_precision = precision * allowed / from_load
        return from_load > allowed

    def _answer(self, asker: Asker, asked: Sequence[Options], early: dict[int, Answer]) -> None:
        """Answer the questions in order. Those in `early` have their answers already."""
        name = self._case.name
        side_tables = self._study.side_tables
        for index, options in enumerate(asked):
            if self._is_pointless(options):
                METHOD.warn(f"Case {name!r} has no shortfall, so no factors. Raise its load.", name)
                continue
            answer = early.get(index) or asker.ask(options, side_tables)
            if isinstance(options, Calibration):
                answer = _of_load_as_read(answer, self._case)
            self._found.answers.append(answer)
