"""The one way from a request to results: read the system, change it, sample it and ask."""

import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from capacc.analyses.market import clearing
from capacc.analyses.planning import targets
from capacc.analyses.planning.targets import CUSTOMARY
from capacc.errors import InputError, in_full, placed
from capacc.io import sources
from capacc.io.cases import NAMES as BUILT_IN
from capacc.io.formats.tables.candidates import candidate, with_ratings
from capacc.messages import INPUT, Message, by_weight, collected, send
from capacc.options import Changes, Convolution, Options, Sampling, Surface
from capacc.results.records import Record
from capacc.samples.baselines import reopen
from capacc.samples.drawing.samplers import needs_whole_periods
from capacc.samples.samples import Samples
from capacc.samples.store.store import read_root
from capacc.stats.measures import MEAN, Measure
from capacc.stats.metrics import ACCREDITED
from capacc.study import differences, inputs, outlook, provenance, records, side_by_side
from capacc.study.answers import QUESTIONS, Answers
from capacc.study.progress import Progress, cache_folder
from capacc.study.request import Case, Study
from capacc.system import System, identity

log = logging.getLogger("capacc")
_NAMED = re.compile(r"(?<= for )[^:.]+(?=: [a-z])")


def change(system: System, changes: Changes, scale_for: Callable[[System, str], float]) -> System:
    if changes.scenario is not None:
        system = system.scenario(changes.scenario)
    if changes.retire:
        system = system.retire(changes.retire)
    for name, factor in changes.scale.items():
        system = system.scale(name, factor)
    if changes.add:
        system = system.add(*map(candidate, changes.add))
    if changes.copper_plate:
        system = system.copper_plate()
    if changes.storage_policy:
        system = system.replace(storage_policy=changes.storage_policy)
    if changes.season:
        system = system.season(changes.season)
    settings = {name: getattr(changes, name) for name in identity.MODEL_SETTINGS}
    if given := {name: value for name, value in settings.items() if value is not None}:
        system = system.replace(**given)
    if changes.calibrate:
        system = system.scale_load(scale_for(system, targets.spelled(changes.calibrate)))
    return system.scale_load(changes.load_scale) if changes.load_scale is not None else system


def _of_whole_periods(options: Options | None) -> str | None:
    """What a question asks that windows cannot tell."""
    if getattr(options, "events", False):
        return "The distribution of events"
    if what := targets.of_whole_periods(getattr(options, "target", None)):
        return what
    risk = Measure.parse(getattr(options, "risk", "mean"))
    return None if risk == MEAN else f"The {risk}"


class Source(NamedTuple):
    system: System
    stored: Samples | None


def _read(source: str | Path | System, study: Study, by_year: bool) -> Source:
    """If only years are taken of it, nothing is said of the fleet that reading chose."""
    if isinstance(source, System):
        return Source(source, None)
    if read_root(Path(source).expanduser()):
        sources.refuse_options(source, study.reading)
        if by_year:
            raise InputError(f"The store {source} has no other years. Give the system's own files.")
        stored = reopen(source)
        return Source(stored.system, stored)
    unsaid: Sequence[str] = ()
    try:
        with collected() as messages:
            system = sources.load(source, study.reading)
        unsaid = system.plan.remarks if by_year else ()
    finally:
        for message in (message for message in messages if message not in unsaid):
            send(message)
    if by_year and study.reading.study_date is not None and system.plan.is_settled:
        INPUT.warn("The study date is not used, as each year has its own fleet.")
    return Source(system, None)


def _with_all_names(message: Message, others: Iterable[Message]) -> Message:
    """What is said of the inputs holds in any year, so it names the parts of them all."""
    rest = _NAMED.sub("", message)
    if message.kind != INPUT or rest == message:
        return message
    lists = (_NAMED.findall(other)[0] for other in others if _NAMED.sub("", other) == rest != other)
    names = in_full(dict.fromkeys(name for each in lists for name in each.split(", ")))
    return Message(_NAMED.sub(lambda _: names, message), INPUT, message.subject, message.weight)


def _by_case(finished: Sequence[Record]) -> Iterator[Message]:
    """Each once, with the cases that it is about. Of those alike but for figures, the first."""
    alike: dict[str, dict[str, Message]] = {}
    told = [(*case["warnings"], *case["notes"]) for case in finished]
    for case, messages in zip(finished, told, strict=True):
        for message in (_with_all_names(each, itertools.chain(*told)) for each in messages):
            alike.setdefault(re.sub(r"(?<= )[-\d.,]+%?(?= |$)", "#", message), {}).setdefault(
                case["case"], message
            )
    for said in alike.values():
        first = next(iter(said.values()))
        same = [other for other, message in said.items() if message == first]
        text = first if len(same) == len(finished) else f"In {in_full(same)}: {first}"
        if rest := [other for other in said if other not in same]:
            text += f" Likewise in {in_full(rest)}."
        yield Message(text, first.kind, first.subject, first.weight)


class Runner:
    """Checks the whole study when made, before anything is sampled."""

    def __init__(self, study: Study) -> None:
        self._sources: dict[object, Source] = {}
        self._said_early: dict[str, list[Message]] = {}  # Of several years, it is told at the end.
        for source in dict.fromkeys(case.source or study.source for case in study.cases):
            cases = [case for case in study.cases if (case.source or study.source) == source]
            by_year = bool(study.outlook) or all(case.year for case in cases)
            system, stored = _read(source, study, by_year)
            with placed(study.file):
                self._sources[source] = Source(with_ratings(system, study.new_resources()), stored)
        if study.source not in self._sources:
            INPUT.warn(f"Every variant names a system, so {study.source} is not used.")
        self.study, self.original = study, next(iter(self._sources.values())).system
        with placed(study.file):
            if study.outlook:
                years = outlook.cases(study, study.outlook, lambda case: self._source(case).system)
                self.study = replace(study, cases=list(years))
            self.target = targets.spelled(study.target) if study.target else None
            for case in self.study.cases:
                with collected(pass_on=not self._has_years) as self._said_early[case.name]:
                    self._check(case)

    @property
    def _has_years(self) -> bool:
        return len({case.year for case in self.study.cases}) > 1

    def _source(self, case: Case) -> Source:
        return self._sources[case.source or self.study.source]

    def _check(self, case: Case) -> None:
        study, system = self.study, self.system(case)
        self.sampling(system, case)
        if study.market:
            goal, *others = targets.criteria(study.market.target or str(CUSTOMARY))
            if others or goal.metric not in ACCREDITED:
                raise InputError("A market clears to one criterion of eue, lolh or lold. Give one.")
            system = clearing.plan(system, study.market).system
        for criterion in targets.criteria(self.target) if self.target else ():
            criterion.check_period(system)
        if study.outlook:
            outlook.check(system, study.outlook)
        for options in study.questions:
            if type(options) in QUESTIONS:
                QUESTIONS[type(options)].check(system, options)

    def system(
        self, case: Case, scale_for: Callable[[System, str], float] = lambda *_: 1
    ) -> System:
        system, stored = self._source(case)
        if case.year is not None:
            if stored:
                raise InputError("A store has no other years. Give the system's own files.")
            system = system.year(case.year)
        for changes in case.changes:
            system = change(system, changes, scale_for)
        return system

    def sampling(self, system: System, case: Case, for_factors: bool = False) -> Sampling:
        """A store given as the system supplies the defaults, and is used while nothing differs.

        An outlook's samples `for_factors` serve no other question.
        """
        study, stored = self.study, self._source(case).stored
        defaults, questions = study.defaults, study.questions
        asked = () if for_factors else (*questions, study.outlook)
        tails = [what for options in asked if (what := _of_whole_periods(options))]
        if stored:
            defaults = {
                "samples": stored.count,
                "seed": stored.sampling.seed,
                "focus": stored.focus,
            }
        elif study.is_only_an_outlook:
            defaults = {"samples": 4_000, "focus": not tails}
        elif study.outlook or any(getattr(options, "precision", None) for options in questions):
            defaults = {"samples": 20_000, "focus": not tails}
        elif study.market or any(isinstance(options, Surface) for options in questions):
            defaults = {"samples": 40_000, "focus": not tails}
        options = Sampling(**{**defaults, **case.sampling})
        if options.focus and tails:
            raise needs_whole_periods(tails[0])
        if self.study.stores:
            kind = "-focus" * bool(options.focus)
            name = f"{identity.fingerprint(system)[:12]}-seed{options.seed}{kind}.zarr"
            return replace(options, store=self.study.stores / name)
        if (
            stored
            and not options.store
            and (options.seed, bool(options.focus)) == (stored.sampling.seed, stored.focus)
            and identity.hashes(system) == identity.hashes(stored.system)
        ):
            return replace(options, store=stored.store.path, capped=stored.store.settings.capped)
        return options

    def _answers(self, case: Case, progress: Progress, detailed: bool, is_paired: bool) -> Record:
        study = self.study
        if isinstance(study.questions[0], Convolution):
            return records.exact(self.system(case), study.questions[0])
        answers = Answers(study, case, progress, partial(self.sampling, case=case))
        answers.may_take_fewer = study.is_only_an_outlook and "samples" not in case.sampling
        system = self.system(case, answers.scale_for)
        system = answers.cleared(system, study.market) if study.market else system
        record = answers.of(system, detailed and not study.is_only_an_outlook)
        if is_paired:
            record["batches"] = answers.ask(system, differences.batches, "batches")[0]
        if study.outlook:
            there = Answers(
                study, case, progress, partial(self.sampling, case=case, for_factors=True)
            )
            record["outlook"] = outlook.of_year(answers, there, system, study.outlook)
        return record

    def _cases(self, progress: Progress, detailed: bool) -> list[Record]:
        cases, pairs = self.study.cases, differences.pairs(self.study.cases)

        def answer(index: int) -> Record:
            if len(cases) > 1:
                log.info("Case %d of %d: %s", index + 1, len(cases), cases[index].name)
            with collected(pass_on=not self._has_years) as noted:
                for message in self._said_early[cases[index].name] * self._has_years:
                    send(message)
                record = self._answers(cases[index], progress, detailed, bool(pairs))
            return record | by_weight(noted)

        works = [partial(answer, index) for index in range(len(cases))]
        finished = side_by_side.run("years", works) if self._has_years else [w() for w in works]
        for message in _by_case(finished) if self._has_years else ():
            send(message)
        for index, first in pairs.items():
            with collected():  # They have been given.
                changed = differences.inputs(self.system(cases[first]), self.system(cases[index]))
            figures = differences.figures(finished[first], finished[index], not changed)
            finished[index] |= {"compared_with": cases[first].name}
            finished[index] |= {"changed_inputs": changed, "changed_figures": figures}
        for record in finished:
            record.pop("batches", None)
        return finished

    def _provenance(self) -> Record:
        study, found = self.study, Record()
        for source, (system, _) in self._sources.items():
            own = provenance.record(str(source), study.reading, system)
            files = found.get("files", {})
            for name, digest in own["files"].items():  # Two systems may have files of one name.
                files[name if files.get(name, digest) == digest else f"{source}: {name}"] = digest
            found = own | found | {"files": files}
        for file in filter(None, (*study.market_files, study.file)):
            found["files"][file.name] = provenance.sha256(file)
        return found

    def _inputs(self) -> Record:
        """With several systems, each row names its own."""
        study, found = self.study, Record()
        new_from = study.file.name if study.file else "the command's arguments"
        for source, (system, _) in self._sources.items():
            name = system.name if isinstance(source, System) else str(source)
            label = f"the built-in system {name}" if name in BUILT_IN else name
            lead = {"system": name} if len(self._sources) > 1 else {}
            read = inputs.as_read(system, label, study.new_resources(), new_from)
            for table, rows in read.items():
                found.setdefault(table, []).extend(lead | row for row in rows)
        return found

    def run(self, detailed: bool, folder: Path | None) -> Record:
        """If `detailed`, each case has all that a report shows. A study resumes from `folder`.

        An outlook that has no study file resumes from the cache, wherever its results go.
        """
        study = self.study
        kept = folder / ".progress" if folder and study.carries_on else None
        progress = Progress(kept or (cache_folder() if study.outlook else None))
        finished = self._cases(progress, detailed)
        if progress.resumed:
            log.info("Resumed: %d pieces of work were already done.", progress.resumed)
        results: Record = {"title": self.original.name, "target": self.target}
        results |= {"seed": finished[0].get("seed"), "cases": finished}
        if study.outlook:
            results["outlooks"] = outlook.gathered(finished, study.outlook)
        if detailed:
            results |= {"provenance": self._provenance(), "inputs": self._inputs()}
        results["samples"] = self.sampling(self.original, study.cases[0]).samples
        return results | dict(study.header)
