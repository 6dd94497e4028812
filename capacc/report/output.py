"""The output folder: JSON, tidy CSV, provenance and the report."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from capacc.errors import CapaccError, InputError, noting_warnings
from capacc.options import Changes
from capacc.reading.csv_files import write_csv
from capacc.report.wording import GROUPS
from capacc.study.records import Record
from capacc.study.runner import Runner

TABLES = (
    "metrics",
    "resources",
    "classes",
    "locations",
    "calibration",
    "curve",
    "runs",
    "hourly",
    "events",
    "event_sizes",
    "calls",
)
FILES = (*(f"{name}.csv" for name in TABLES), "results.json", "study.json", "report.html")
MARKER = "provenance.json"


def claim(out: Path) -> None:
    """Make sure, before the work, that results can go here without harming anything else."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        theirs = [name for name in FILES if (out / name).exists()]
        if (out / MARKER).exists():
            is_ours = b'"capacc"' in (out / MARKER).read_bytes()
            theirs = [] if is_ours else [MARKER]
    except OSError as error:
        raise InputError(f"Cannot use {out} as the output folder: {error.strerror}.") from None
    if theirs:
        raise InputError(
            f"{out / theirs[0]} is not capacc's and would be overwritten. Give another --out."
        )
    if not os.access(out, os.W_OK):
        raise InputError(f"Cannot write to {out}. Give another --out.")


def _tables(case: Record) -> dict[str, list[Record]]:
    groups = [("system", case["system"], case.get("risk", "mean"), case["metrics"])]
    if "mean_metrics" in case:
        groups.append(("system", case["system"], "mean", case["mean_metrics"]))
    for by in GROUPS:
        groups += [
            (by, group["name"], "mean", group["metrics"]) for group in case.get(f"{by}s", ())
        ]
    found = case | case.get("detail", {})
    found["metrics"] = [
        {"metric": metric, **estimate, "risk": risk, "by": by, "name": name}
        for by, name, risk, metrics in groups
        for metric, estimate in metrics.items()
    ]
    found["calibration"] = [case["calibration"]] if "calibration" in case else []
    lead = {"case": case["case"], **case["settings"]} if "case" in case else {}
    return {name: [lead | row for row in found.get(name, ())] for name in TABLES}


def write(out: Path, results: Record, document: Record) -> None:
    """`results` feeds the tables and the report, and `document` is what --json prints."""
    tables = [_tables(case) for case in results["cases"]]
    texts = {
        MARKER: results["provenance"] | {"seed": results.get("seed")},
        "results.json": document,
    }
    texts |= {"study.json": results["study"]} if "study" in results else {}
    page = None
    if "detail" in results["cases"][0]:
        from capacc.report.page import render

        page = render(results)
    for name in FILES:  # An earlier run's files would pass for this one's.
        (out / name).unlink(missing_ok=True)
    for name, content in texts.items():
        (out / name).write_text(json.dumps(content, indent=1, allow_nan=False), encoding="utf-8")
    for name in TABLES:
        if rows := [row for case in tables for row in case[name]]:
            header = list(dict.fromkeys(key for row in rows for key in row))
            write_csv(out / f"{name}.csv", header, ([r.get(key) for key in header] for r in rows))
    if page:
        (out / "report.html").write_text(page, encoding="utf-8")


def finish(
    runner: Runner, out: Path | None, noted: list[str], arguments: Sequence[str] = ()
) -> Record:
    """Run, and write the output folder if there is one. Returns the contents of results.json."""
    try:
        results: Record = runner.run(out) | {"warnings": noted}
        cases = [{k: v for k, v in case.items() if k != "detail"} for case in results["cases"]]
        document = (
            results | {"cases": cases} if runner.study.file else cases[0] | {"warnings": noted}
        )
        if out:
            results["provenance"]["arguments"] = list(arguments)
            write(out, results, document)
    except OSError as error:
        if out is None:
            raise
        raise CapaccError(
            f"Cannot write to {out}: {error.strerror}. Make room and run again."
        ) from None
    return document


def run_study(
    study: str | os.PathLike,
    out: str | os.PathLike,
    *,
    samples: int | None = None,
    seed: int | None = None,
    store: str | os.PathLike | None = None,
) -> Record:
    """Run a study file and write its output folder. Returns the contents of results.json.

    `samples` and `seed` override the file. `store` is a folder for the baselines.
    """
    from capacc.study import spec

    given = {"samples": samples, "seed": seed, "store": store}
    with noting_warnings() as noted:
        sampling = {key: value for key, value in given.items() if value is not None}
        runner = Runner(spec.read(Path(study), sampling, Changes()))
        claim(Path(out))
        return finish(runner, Path(out), noted)
