"""Run a study's cases, keeping each finished piece so that an interrupted study resumes."""

import hashlib
import json
import logging
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from capacc import cases as built_in
from capacc.accreditation import accredit
from capacc.baseline.baseline import Baseline
from capacc.errors import CapaccWarning, InputError, warn
from capacc.planning.calibration import Target, calibrate
from capacc.planning.curves import curve, offsets_mw
from capacc.sources import load
from capacc.study import provenance, records, spec
from capacc.study.cache import baseline_for
from capacc.study.records import Record
from capacc.system import System, identity

log = logging.getLogger("capacc")


def change(
    system: System, changes: spec.Changes, scale_for: Callable[[System, str], float]
) -> System:
    if changes.scenario:
        system = system.scenario(changes.scenario)
    if changes.retire:
        system = system.retire(changes.retire)
    for name, factor in changes.scale.items():
        system = system.scale(name, factor)
    if changes.add:
        system = system.add(*map(spec.candidate, changes.add))
    if changes.copper_plate:
        system = system.copper_plate()
    if changes.storage_policy:
        system = system.replace(storage_policy=changes.storage_policy)
    if changes.season:
        system = system.season(changes.season)
    if changes.calibrate:
        system = system.scale_load(scale_for(system, str(Target.parse(changes.calibrate))))
    return system.scale_load(changes.load_scale) if changes.load_scale is not None else system


class Runner:
    """Checks the whole study when made, before anything is sampled."""

    def __init__(
        self,
        path: Path,
        samples: int | None = None,
        seed: int | None = None,
        load_scale: float | None = None,
        copper_plate: bool = False,
    ) -> None:
        study, self.path = spec.read(path), path
        given = {
            key: value for key, value in (("samples", samples), ("seed", seed)) if value is not None
        }
        sweep = study.sweep.model_copy(update=dict.fromkeys(given))
        first: Record = {"copper_plate": copper_plate or study.changes.copper_plate}
        if load_scale is not None:
            first["load_scale"] = load_scale * (study.changes.load_scale or 1)
        changes = study.changes.model_copy(update=first)
        self.study = study = study.model_copy(update=given | {"sweep": sweep, "changes": changes})
        self.source = study.system if study.system in built_in.NAMES else path.parent / study.system
        self.system = load(self.source, **study.read.model_dump())
        try:
            self.target = study.target and str(Target.parse(study.target))
            self.questions = [(b.subjects(), o) for b in study.accredit for o in b.options()]
            if study.curve:
                offsets_mw(study.curve.step, study.curve.span, study.curve.price)
            for case in study.cases():
                system = self._system(case, lambda *_: 1.0)
                if self.target:
                    Target.parse(self.target).check_period(system)
                for subjects, options in self.questions:
                    accredit.plan(system, subjects, options)
        except InputError as error:
            raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None

    def _system(self, case: spec.Case, scale_for: Callable[[System, str], float]) -> System:
        system = self.system
        for changes in case.changes:
            system = change(system, changes, scale_for)
        return system

    def _once(self, key: list[Any], work: Callable[[], Record]) -> Record:
        """The work's result and warnings, from the last run of this code if that got so far."""
        digest = hashlib.sha256(repr([provenance.code_digest(), *key]).encode()).hexdigest()[:24]
        file = self.progress / f"{digest}.json"
        try:
            piece = json.loads(file.read_bytes())
            self.resumed += 1
        except (OSError, ValueError):
            started = time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CapaccWarning)
                piece = work()
            piece["seconds"] = time.perf_counter() - started
            piece["warnings"] = [str(w.message) for w in caught if w.category is CapaccWarning]
            file.with_suffix(".part").write_text(json.dumps(piece), encoding="utf-8")
            os.replace(file.with_suffix(".part"), file)
        for message in piece.pop("warnings"):
            warn(message)
        return piece

    def _baseline(self, system: System, case: spec.Case) -> Baseline:
        study, store = self.study, None
        if self.stores:
            store = self.stores / f"{identity.fingerprint(system)[:12]}-seed{case.seed}.zarr"
        questions = [options for _, options in self.questions]
        extent = {"target_rse": study.target_rse, "max_samples": study.max_samples}
        extent["every_step"] = study.every_step
        return baseline_for(system, case.samples, case.seed, store, questions, **extent)

    def _case(self, case: spec.Case) -> Record:
        study, baselines, calibrations = self.study, dict[System, Baseline](), []

        def once(system: System, what: Any, work: Callable[[Baseline], Record]) -> Record:
            def sampled() -> Record:
                if system not in baselines:
                    baselines[system] = self._baseline(system, case)
                return work(baselines[system])

            size = (case.samples, case.seed, study.target_rse, study.max_samples, study.every_step)
            return self._once(
                [identity.fingerprint(system), system.name, system.notes, size, what], sampled
            )

        def scale_for(system: System, target: str) -> float:
            calibrations.append(
                once(system, target, lambda b: records.scalars(calibrate(b, target)))
            )
            calibrations[-1].pop("seconds")
            return calibrations[-1]["load_scale"]

        system = self._system(case, scale_for)
        record: Record = {"case": case.name, "settings": case.settings}
        record |= once(system, "assess", records.assessment)
        record["runs"] = [{"method": "baseline", "seconds": record.pop("seconds")}]
        for subjects, options in self.questions if record["shortfall_samples"] else ():
            piece = once(
                system,
                (subjects, options),
                partial(
                    records.accreditation, subjects=subjects, options=options, with_classes=True
                ),
            )
            counts = [row["evaluations"] for row in piece["resources"]]
            run = vars(options) | {
                "resources": len(counts),
                "evaluations": sum(counts) / len(counts),
            }
            record["runs"].append(run | {"seconds": piece.pop("seconds")})
            records.merge(record, piece)
        if self.questions and not record["shortfall_samples"]:
            warn(f"Case {case.name!r} has no shortfall, so no factors. Raise its load or samples.")
        if study.curve:
            arguments = study.curve.model_dump()
            record["curve"] = once(
                system, arguments, lambda b: {"rows": records.rows(curve(b, **arguments))}
            )["rows"]
        if calibrations:
            record["calibration"] = calibrations[-1]
        record["detail"] = once(system, "detail", records.detail)
        del record["detail"]["seconds"]
        return record

    def run(self, out: Path, stores: Path | None = None) -> Record:
        self.progress, self.stores, self.resumed = out / ".progress", stores, 0
        self.progress.mkdir(parents=True, exist_ok=True)
        cases, finished = list(self.study.cases()), []
        for number, case in enumerate(cases, start=1):
            log.info("Case %d of %d: %s", number, len(cases), case.name)
            finished.append(self._case(case))
        if self.resumed:
            log.info("Resumed: %d pieces of work were already done.", self.resumed)
        sources = provenance.record(self.source, self.system)
        sources["files"][self.path.name] = provenance.sha256(self.path)
        return {
            "title": self.study.title or self.path.stem,
            "target": self.target,
            "samples": self.study.samples,
            "seed": self.study.seed,
            "cases": finished,
            "study": self.study.model_dump(exclude_none=True),
            "provenance": sources,
        }
