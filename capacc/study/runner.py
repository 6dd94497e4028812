"""The one way from a request to results: read the system, change it, sample it and ask."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from capacc import sources
from capacc.baseline.simulate import reopen
from capacc.errors import placed
from capacc.formats.tables.candidates import candidate, with_ratings
from capacc.market import clearing
from capacc.messages import collected
from capacc.options import Changes, Convolution, Options, Sampling, Surface
from capacc.planning.calibration import Target
from capacc.risk.measures import MEAN, Risk
from capacc.sampling.samplers import needs_whole_periods
from capacc.store.store import read_root
from capacc.study import provenance, records
from capacc.study.answers import QUESTIONS, Answers
from capacc.study.progress import Progress
from capacc.study.records import Record
from capacc.study.request import Case, Study
from capacc.system import System, identity

log = logging.getLogger("capacc")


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
        system = system.scale_load(scale_for(system, str(Target.parse(changes.calibrate))))
    return system.scale_load(changes.load_scale) if changes.load_scale is not None else system


def _of_whole_periods(options: Options) -> str | None:
    """What a question asks that windows cannot tell."""
    if getattr(options, "events", False):
        return "The distribution of events"
    risk = Risk.parse(getattr(options, "risk", "mean"))
    return None if risk == MEAN else f"The {risk}"


class Runner:
    """Checks the whole study when made, before anything is sampled."""

    def __init__(self, study: Study) -> None:
        self.study, source = study, study.source
        self.stored = reopen(source) if read_root(Path(source).expanduser()) else None
        if self.stored:
            sources.refuse_options(source, study.reading)
        self.original = self.stored.system if self.stored else sources.load(source, study.reading)
        with placed(study.file):
            self.original = with_ratings(self.original, study.new_resources())
            self.target = Target.parse(study.target) if study.target else None
            for case in study.cases:
                system = self.system(case)
                self.sampling(system, case)
                if study.market:
                    system = clearing.plan(system, study.market).system
                if self.target:
                    self.target.check_period(system)
                for options in study.questions:
                    if type(options) in QUESTIONS:
                        QUESTIONS[type(options)].check(system, options)

    def system(
        self, case: Case, scale_for: Callable[[System, str], float] = lambda *_: 1
    ) -> System:
        system = self.original
        for changes in case.changes:
            system = change(system, changes, scale_for)
        return system

    def sampling(self, system: System, case: Case) -> Sampling:
        """A store given as the system supplies the defaults, and is used while nothing differs."""
        stored, defaults, questions = self.stored, self.study.defaults, self.study.questions
        tails = [what for options in questions if (what := _of_whole_periods(options))]
        if stored:
            defaults = {
                "samples": stored.samples,
                "seed": stored.sampling.seed,
                "focus": stored.focus,
            }
        elif any(getattr(options, "precision", None) for options in questions):
            defaults = {"samples": 20_000, "focus": not tails}
        elif self.study.market or any(isinstance(options, Surface) for options in questions):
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

    def _case(self, case: Case, progress: Progress, detailed: bool) -> Record:
        study = self.study
        if isinstance(study.questions[0], Convolution):
            return records.exact(self.system(case), study.questions[0])
        answers = Answers(study, case, progress, lambda system: self.sampling(system, case))
        system = self.system(case, answers.scale_for)
        return answers.of(
            answers.cleared(system, study.market) if study.market else system, detailed
        )

    def run(self, detailed: bool, folder: Path | None) -> Record:
        """If `detailed`, each case has all that a report shows. A study resumes from `folder`."""
        study, finished = self.study, []
        progress = Progress(folder / ".progress" if folder and study.carries_on else None)
        for number, case in enumerate(study.cases, start=1):
            if len(study.cases) > 1:
                log.info("Case %d of %d: %s", number, len(study.cases), case.name)
            with collected(pass_on=True) as noted:
                record = self._case(case, progress, detailed)
            finished.append(record | {"warnings": noted})
        if progress.resumed:
            log.info("Resumed: %d pieces of work were already done.", progress.resumed)
        results: Record = {"title": self.original.name, "target": self.target and str(self.target)}
        results |= {"seed": finished[0].get("seed"), "cases": finished}
        if detailed:
            results["provenance"] = provenance.record(study.source, study.reading, self.original)
            for file in filter(None, (*study.market_files, study.file)):
                results["provenance"]["files"][file.name] = provenance.sha256(file)
        results["samples"] = self.sampling(self.original, study.cases[0]).samples
        return results | dict(study.header)
