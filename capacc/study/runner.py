"""The one way from a request to results: read the system, change it, sample it and ask."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from capacc.analyses.market import clearing
from capacc.analyses.planning import neighbours, targets
from capacc.errors import InputError, placed
from capacc.messages import Message, collected, send
from capacc.options import Sampling
from capacc.samples import side_by_side
from capacc.samples.samples import Samples
from capacc.stats.metrics import ACCREDITED
from capacc.study import changed_inputs, changes, differences, origins, outlook
from capacc.study.answers import CaseRun
from capacc.study.digest import digest
from capacc.study.findings import CaseFindings, Comparison, Findings
from capacc.study.progress import Progress, cache_folder
from capacc.study.questions import QUESTIONS
from capacc.study.request import Case, Study
from capacc.study.supply import FromBaseline, FromStores, Supply
from capacc.system import System

log = logging.getLogger("capacc")


class Runner:
    """Runs a study. It reads and checks all of it when it is made, before anything is sampled."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._starts = origins.read(study)
        self._years = changes.TakenYears()
        self._said_in_check: dict[str, list[Message]] = {}
        with placed(study.file):
            if study.outlook:
                years = outlook.cases(study, study.outlook, self._start_of)
                self.study = replace(study, cases=list(years))
            self._target = targets.spelled(study.target) if study.target else None
            self._has_years = len({case.year for case in self.study.cases}) > 1
            for case in self.study.cases:
                # The messages of several years wait until the end, where each is said once.
                with collected(pass_on=not self._has_years) as said:
                    self._check(case)
                self._said_in_check[case.name] = said

    def _start_of(self, case: Case) -> System:
        return self._starts[self.study.source_of(case)].system

    def _year_of(self, case: Case) -> System:
        return self._years.of(case, self._start_of(case))

    def _supply(self, case: Case) -> Supply:
        source = self.study.source_of(case)
        if isinstance(source, Samples):
            return FromBaseline(source)
        return FromStores(self.study, case, self._starts[source].samples)

    def system(self, case: Case) -> System:
        """Return the system of a case, without any calibration of its load."""
        return changes.system_of(case, self._year_of(case))

    @property
    def first_sampling(self) -> Sampling:
        """The count and the kind of the samples of the first case."""
        case = self.study.cases[0]
        return self._supply(case).for_questions(self._start_of(case)).sampling

    def _check(self, case: Case) -> None:
        """Raise an error for all that can be found wrong with a case before sampling."""
        study = self.study
        system = self.system(case)
        neighbours.check(system)
        self._supply(case).for_questions(system)  # This checks the options, and draws nothing yet.
        if study.market:
            goal, *others = targets.criteria(study.market.target or str(targets.CUSTOMARY))
            if others or goal.metric not in ACCREDITED:
                raise InputError("A market clears to one criterion of eue, lolh or lold. Give one.")
            system = clearing.plan(system, study.market).system
        if self._target:
            for criterion in targets.criteria(self._target):
                criterion.check_period(system)
        if study.outlook:
            outlook.check(system, study.outlook)
        for options in study.questions:
            if type(options) in QUESTIONS:
                QUESTIONS[type(options)].check(system, options)

    def _one_case(
        self, index: int, progress: Progress, detailed: bool, is_compared: bool
    ) -> CaseFindings:
        cases = self.study.cases
        case = cases[index]
        if len(cases) > 1:
            log.info("Case %d of %d: %s", index + 1, len(cases), case.name)
        with collected(pass_on=not self._has_years) as messages:
            if self._has_years:
                for message in self._said_in_check[case.name]:
                    send(message)
            run = CaseRun(self.study, case, self._supply(case), progress)
            found = run.findings(self._year_of(case), detailed, is_compared)
        found.messages = sorted(messages, key=lambda message: message.weight != "warning")
        return found

    def _compare(self, old: CaseFindings, new: CaseFindings) -> Comparison:
        with collected():  # What there is to say of these systems has been said.
            inputs = changed_inputs.between(self.system(old.case), self.system(new.case))
        figures = differences.figures(old, new, has_same_inputs=not inputs.rows)
        return Comparison(old.case.name, inputs, figures)

    def _all_cases(self, progress: Progress, detailed: bool) -> list[CaseFindings]:
        pairs = differences.pairs(self.study.cases)
        works = [
            partial(self._one_case, index, progress, detailed, is_compared=bool(pairs))
            for index in range(len(self.study.cases))
        ]
        finished = side_by_side.run("years" if self._has_years else "cases", works)
        if self._has_years:
            for message in digest({found.case.name: found.messages for found in finished}):
                send(message)
        for later, first in pairs.items():
            finished[later].comparison = self._compare(finished[first], finished[later])
        return finished

    def _progress(self, folder: Path | None) -> Progress:
        """Keep a study file's progress with its output, and any other outlook's in the cache."""
        if folder and self.study.carries_on:
            return Progress(folder / ".progress")
        return Progress(cache_folder() if self.study.outlook else None)

    def run(self, detailed: bool = False, folder: Path | None = None) -> Findings:
        """Answer every question of every case.

        If `detailed`, the findings have all that a report shows. `folder` is where the output will
        go, from which a study file resumes.
        """
        study = self.study
        progress = self._progress(folder)
        cases = self._all_cases(progress, detailed)
        if progress.resumed:
            log.info("Resumed: %d pieces of work were already done.", progress.resumed)
        title = self._start_of(study.cases[0]).name
        findings = Findings(study, title, self._target, self.first_sampling.samples, cases)
        if study.outlook:
            findings.outlooks = outlook.gathered(cases, study.outlook)
        if detailed:
            findings.audit = origins.audit(study, self._starts)
        return findings
