"""One command's work: read the system, compute, then print and write the results."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console

from capacc import sources
from capacc.accreditation import accredit
from capacc.accreditation.directions import Subject
from capacc.accreditation.options import Options
from capacc.baseline.baseline import Baseline
from capacc.baseline.simulate import DEFAULT_SAMPLES, open_baseline
from capacc.cli import computing as compute
from capacc.cli.flags import NOTED, Computing, Output, Sampling, Shared
from capacc.errors import CapaccError, InputError, choose, warn
from capacc.planning import calibration, curves
from capacc.report import output, terminal
from capacc.risk.exact import convolve
from capacc.risk.measures import Risk
from capacc.store.store import read_root
from capacc.study import provenance, records
from capacc.study.cache import baseline_for
from capacc.study.records import Record
from capacc.system import System, identity, summary

Work = Callable[[Baseline], Record]
READING = ("timezone", "date_order", "decimal", "stamps", "encoding")


def _pairs(flag: str, text: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in re.findall(r"[^=]*=[^,]*,?|.+", text)]
    found = {key.strip(): value.strip(" ,") for key, _, value in pairs}
    if not found or "" in found or len(found) < len(pairs):
        raise InputError(
            f"{flag} {text!r} will not do. Give distinct NAME=VALUE pairs, with commas between."
        )
    return found


def parse_subjects(
    names: list[str], candidates: list[str], portfolios: list[str]
) -> list[Subject] | None:
    if not (candidates or portfolios):
        return list(names) or None
    from capacc.study import spec

    def value(key: str, text: str) -> float | str:
        with contextlib.suppress(ValueError):
            if key not in ("name", "class", "region", "profile"):
                return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        return text

    new = [
        spec.candidate({k: value(k, v) for k, v in _pairs("--candidate", c).items()})
        for c in candidates
    ]
    try:
        mixes = [
            {name: float(mw) for name, mw in _pairs("--portfolio", p).items()} for p in portfolios
        ]
    except ValueError as error:
        raise InputError(f"--portfolio takes MW for each name, like A=5,B=5: {error}.") from None
    return spec.subjects(
        names, new, {" + ".join(f"{mw:g} {n}" for n, mw in mix.items()): mix for mix in mixes}
    )


def _show(document: Record, as_json: bool, table: Callable[[Console, Record], None]) -> None:
    if as_json:
        print(json.dumps(document, indent=1, allow_nan=False))
    else:
        table(Console(highlight=False), document)


def _check_converged(cases: Sequence[Record]) -> None:
    if any(row["factor"] is None for case in cases for row in case.get("resources", ())):
        raise CapaccError(
            "Some resources have no factor, and the warnings say why. Where a search did not "
            "converge, try --solver bisection or more --samples. With regions there may be no "
            "root, if the lines cut the --reference off from the risk."
        )


class Session:
    def __init__(self, source: str, flags: Shared, target: str | None = None) -> None:
        compute.narrate()
        self.source, self.flags = source, flags
        self.target = target and str(calibration.Target.parse(target))
        self.warnings = NOTED.get()
        self.stored = open_baseline(source) if read_root(Path(source).expanduser()) else None
        options = {name: getattr(flags, name) for name in READING}
        if self.stored:
            sources.refuse_options(source, options)
        self.original = self.stored.system if self.stored else sources.load(source, **options)
        self.system = self._changed(self.original)
        if target:
            calibration.Target.parse(target).check_period(self.system)

    def _changed(self, system: System) -> System:
        flags = self.flags
        if flags.scenario is not None:
            system = system.scenario(flags.scenario)
        if flags.retire:
            system = system.retire(flags.retire)
        if flags.copper_plate:
            system = system.copper_plate()
        if flags.storage_policy is not None:
            system = system.replace(storage_policy=flags.storage_policy)
        if flags.season is not None:
            system = system.season(flags.season)
        return system if flags.load_scale is None else system.scale_load(flags.load_scale)

    def _finish(self, case: Record, table: Callable[[Console, Record], None]) -> None:
        document = output.without_detail(case) | {"warnings": self.warnings}
        _show(document, self.flags.json, table)
        if out := self.flags.out:
            results: Record = {
                "title": self.system.name,
                "target": self.target,
                "seed": case.get("seed"),
                "cases": [case],
                "warnings": self.warnings,
                "provenance": provenance.record(self.source, self.original),
            }
            results["provenance"]["arguments"] = sys.argv[1:]
            output.write(out, results, document)
            compute.log.info("Wrote %s", out / "report.html" if "detail" in case else out)
        _check_converged([case])

    def _baseline(self, questions: Sequence[Options]) -> Baseline:
        """A store given as the system supplies the defaults, and is used while nothing differs."""
        flags, stored = self.flags, self.stored
        store, capped, seed = flags.store, not flags.uncapped, flags.seed
        samples = 10_000 if flags.target_rse else DEFAULT_SAMPLES
        if stored:
            samples, seed = stored.samples, stored.seed if seed is None else seed
            alike = identity.hashes(self.system) == identity.hashes(stored.system)
            if alike and seed == stored.seed and not store:
                store, capped = stored.store, stored._store.settings.capped
        return baseline_for(
            self.system,
            flags.samples or samples,
            1 if seed is None else seed,
            store,
            questions,
            target_rse=flags.target_rse,
            target_metric=questions[0].metric if questions else "eue",
            max_samples=flags.max_samples,
            headroom_mw=flags.headroom,
            capped=capped,
            chunk_samples=flags.chunk_samples,
            every_step=flags.every_step,
        )

    def _sample(self, work: Work, risk: str = "mean", questions: Sequence[Options] = ()) -> None:
        Risk.parse(risk)
        compute.check_choice(self.flags)
        if self.flags.out:
            output.claim(self.flags.out)
        with compute.computing(self.flags):
            baseline = self._baseline(questions)
            case = records.assessment(baseline, risk) | work(baseline)
            if self.flags.out:
                case["detail"] = records.detail(baseline)
        self._finish(case, terminal.case)

    def assess(self, risk: str, hourly: bool) -> None:
        self._sample(lambda b: {"hourly": records.hourly_rows(b.hourly())} if hourly else {}, risk)

    def accredit(self, subjects: list[Subject] | None, questions: Sequence[Options]) -> None:
        for options in questions:
            accredit.plan(self.system, subjects, options)

        def work(baseline: Baseline) -> Record:
            found, with_classes = dict[str, Any](), bool(self.flags.out)
            for each in questions:
                records.merge(found, records.accreditation(baseline, subjects, each, with_classes))
            return found

        self._sample(work, questions[0].risk, questions)

    def _check_reference(self, reference: str | None) -> None:
        if reference is not None:
            choose("region", reference, self.system.regions)

    def calibrate(self, adjust: str, risk: str, reference: str | None) -> None:
        choose("adjustment", adjust, ("load", "firm"))
        self._check_reference(reference)

        def work(baseline: Baseline) -> Record:
            options: Record = {"adjust": adjust, "risk": risk, "reference": reference}
            found = records.scalars(calibration.calibrate(baseline, str(self.target), **options))
            # The scale is of the load as it was read, so that it can be given as --load-scale.
            for key in ("load_scale", "load_scale_stderr"):
                found[key] = found[key] and found[key] * (self.flags.load_scale or 1)
            return {"calibration": found}

        self._sample(work, risk)

    def curve(self, step: float, span: float, price: float | None, reference: str | None) -> None:
        curves.offsets_mw(step, span, price)
        self._check_reference(reference)

        def work(baseline: Baseline) -> Record:
            options: Record = {"step": step, "span": span, "price": price, "reference": reference}
            found = curves.curve(baseline, self.target, **options)
            return {"curve": records.rows(found), "centre_mw": found.attrs["centre_mw"]}

        self._sample(work)

    def exact(self, resolution_mw: float | None) -> None:
        if self.flags.out:
            output.claim(self.flags.out)
        found = convolve(self.system, resolution_mw=resolution_mw)
        names = ("eue", "lolh", "daily_peak_lole")
        metrics = {
            k: {"value": float(found[k]), "stderr": 0.0, "unit": found[k].attrs["units"]}
            for k in names
        }
        resources = [
            {
                "name": row.pop("resource"),
                "method": "exact",
                **row,
                "accredited_mw": row["factor"] * row["nameplate_mw"],
            }
            for row in (records.rows(found.drop_vars(names)) if "factor" in found else ())
        ]
        self._finish({**found.attrs, "metrics": metrics, "resources": resources}, terminal.exact)

    def check(self) -> None:
        for note in summary.cautions(self.system):
            warn(note)
        self._finish(summary.summarise(self.system), terminal.summary)

    def convert(self, destination: Path) -> None:
        sources.save(self.system, destination)
        done = {"system": self.system.name, "destination": str(destination)}
        self._finish(done, lambda console, _: terminal.say(console, f"Wrote {destination}"))


def run_study(
    path: Path,
    load_scale: float | None,
    copper_plate: bool,
    sampling: Sampling,
    out: Output,
    computing: Computing,
) -> None:
    from capacc.study.runner import Runner

    compute.narrate()
    folder = out.out or Path("results", path.stem)
    runner = Runner(path, sampling.samples, sampling.seed, load_scale, copper_plate)
    compute.check_choice(computing)
    output.claim(folder)
    with compute.computing(computing):
        document = output.finish_study(runner, folder, sampling.store, NOTED.get())

    def tables(console: Console, results: Record) -> None:
        for case in results["cases"]:
            if len(results["cases"]) > 1:
                console.print()
                terminal.say(console, f"Case: {case['case']}")
            terminal.case(console, case)

    _show(document, out.json, tables)
    compute.log.info("Wrote %s", folder / "report.html")
    _check_converged(document["cases"])
