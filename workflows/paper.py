"""Run every study of the paper, and write its tables and figures beside ours."""

import argparse
import math
import time
import tomllib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import capacc
from capacc.cluster import clients
from capacc.report import figures

HERE = Path(__file__).parent
PUBLISHED = tomllib.loads((HERE / "published.toml").read_text())
THREE = ("113_CT_1", "121_NUCLEAR_1", "215_PV_1")
METHODS: dict[str, dict[str, str]] = {
    "ELCC bisection": {"method": "elcc", "solver": "bisection"},
    "ELCC secant": {"method": "elcc", "solver": "secant"},
    "MRI": {"method": "mri"},
}
LEGEND = """\
Each cell is ours / the paper's. A bold difference follows where the two are further apart than the
paper's rounding plus two combined standard errors. The paper's ELCC is resolved to 0.01, which
counts as rounding. Its errors are taken to be ours, scaled to its sample size.
"""
Record = dict[str, Any]


def pick(rows: Iterable[Record], **wanted: Any) -> list[Record]:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def beside(ours: float, stderr: float, theirs: float, places: int, rounding: float = 0) -> str:
    """`stderr` is that of the difference."""
    text, gap = f"{ours:.{places + 1}f} / {theirs:.{places}f}", ours - theirs
    agrees = abs(gap) <= max(rounding, 0.5 * 10**-places) + 2 * stderr
    return text if agrees else f"{text} **{gap:+.{places + 1}f}**"


def factor(case: Record, theirs: float, places: int = 2, size: int = 10**6, **wanted: Any) -> str:
    if not (rows := pick(case.get("resources", ()), **wanted)):
        return "no shortfall"
    stderr = (rows[0]["stderr"] or 0) * math.sqrt(1 + case["samples"] / size)
    return beside(rows[0]["factor"], stderr, theirs, places, 0.01 * (wanted["method"] == "elcc"))


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def factor_tables(studies: dict[str, list[Record]]) -> Iterator[str]:
    case, methods = studies["factors"][0], [*METHODS.values(), {"method": "ipa-paper"}]
    rows = []
    for name, values in PUBLISHED["factors"].items():
        cells = [factor(case, v, name=name, **m) for v, m in zip(values, methods, strict=False)]
        exact = pick(case["resources"], name=name, method="ipa")[0]["factor"]
        rows.append([name, *[*cells, "none"][:4], f"{exact:.3f}"])
    yield table("Factors by method", ["Resource", *METHODS, "IPA, paper's", "IPA, ours"], rows)

    case, kinds = (
        studies["counting"][0],
        [(k, m) for k in ("lolh", "lold") for m in ("mri", "elcc")],
    )
    rows = [
        [
            name,
            *(
                factor(case, v, size=10**5, name=name, metric=k, method=m)
                for v, (k, m) in zip(values, kinds, strict=True)
            ),
        ]
        for name, values in PUBLISHED["counting"].items()
    ]
    yield table("Counting metrics", ["Resource", *(" ".join(kind).upper() for kind in kinds)], rows)

    case, rows = studies["directions"][0], []
    for name, (fall, value) in PUBLISHED["directions"].items():
        (row,) = pick(case["resources"], name=name)
        saved = beside(
            row["mri"] * row["step_mw"], math.sqrt(2) * row["mri_stderr"] * row["step_mw"], fall, 2
        )
        interaction = f"{row['interaction']:+.4f}" if "interaction" in row else ""
        rows.append([name, saved, factor(case, value, name=name, method="mri"), interaction])
    yield table(
        "Directions, 5 MW of each",
        ["Direction", "Fall in EUE (MWh)", "MRI", "Beyond its parts"],
        rows,
    )

    cases = studies["mix"]
    rows = [
        [
            name,
            *(
                factor(c, v, 3, 10**5, name=name, method="mri")
                for c, v in zip(cases, values, strict=True)
            ),
        ]
        for name, values in PUBLISHED["mix"].items()
    ]
    scales = [1.16 * c.get("calibration", {}).get("load_scale", 1) for c in cases]
    rows.append(["Load, times the published", *(f"{scale:.3f}" for scale in scales)])
    yield table("Resource mix, by MRI", ["Resource", *(c["case"] for c in cases)], rows)

    rows = []
    for name, theirs in PUBLISHED["new-england"].items():
        found = pick(studies["new-england"][0].get("resources", ()), name=name)
        ours = [row["factor"] for row in found] or [math.nan] * 2
        rows.append(
            [
                name,
                *(f"{a:.3f} / {b:.2f}" for a, b in zip(ours, theirs, strict=True)),
                f"{ours[0] - ours[1]:+.3f} / {theirs[0] - theirs[1]:+.2f}",
            ]
        )
    title = "New England: ours is synthetic and another system, so compare only the last column"
    yield table(title, ["Resource", "MRI", "ELCC", "MRI less ELCC"], rows)


def effort_tables(studies: dict[str, list[Record]]) -> Iterator[str]:
    rows = []
    for case in studies["convergence"][::-1]:
        if theirs := PUBLISHED["convergence"].get(str(case["samples"])):
            eue, size = case["metrics"]["eue"], case["samples"]
            cells = [
                factor(case, v, 3, size, name=n, method="mri")
                for n, v in zip(THREE, theirs[2:], strict=True)
            ]
            level = beside(eue["value"], math.sqrt(2) * eue["stderr"], theirs[0], 1)
            rows.append([f"{size:,}", level, f"{eue['rse']:.2%} / {theirs[1]:.2%}", *cells])
    yield table("Convergence", ["Samples", "EUE (MWh)", "RSE", *THREE], rows)

    rows = []
    for label, (seconds, count) in PUBLISHED["timing"].items():
        (run,) = pick(studies["timing"][0]["runs"], **METHODS.get(label, {"method": "ipa"}))
        rows.append(
            [
                label,
                f"{run['seconds'] / run['resources']:.3f} / {seconds}",
                f"{run['evaluations']:.1f} / {count}",
            ]
        )
    title = "Time for each resource: ours from the store, with class means, the paper's on 112"
    yield table(title, ["Method", "Seconds", "Evaluations"], rows)

    rows = []
    for step, counts in PUBLISHED["steps"].items():
        runs = [
            pick(studies["steps"][0]["runs"], step=float(step), **m)[0] for m in METHODS.values()
        ]
        rows.append(
            [
                step,
                *(f"{run['evaluations']:.1f} / {n}" for run, n in zip(runs, counts, strict=True)),
            ]
        )
    yield table("Evaluations by step", ["Step (MW)", *METHODS], rows)


def draw(studies: dict[str, list[Record]], out: Path) -> Iterator[str]:
    """The paper's text gives no values for its two figures, so ours come with their tables."""
    by_step = studies["steps"][0]["resources"]
    by_load = [
        row | case["settings"] for case in studies["load"] for row in case.get("resources", ())
    ]
    for name, rows, x, label in (
        ("steps", by_step, "step_mw", "Step (MW)"),
        ("load", by_load, "load_scale", "Load scale"),
    ):
        series = {
            f"{unit} {method}": found
            for unit in THREE
            for method, wanted in METHODS.items()
            if (found := pick(rows, name=unit, **wanted))
        }
        figures.lines(series, x, "factor", label, "Factor").savefig(out / f"{name}.png", dpi=130)
        cells = [
            [
                at,
                *(
                    f"{pick(rows, name=unit, **{x: at}, **METHODS[m])[0]['factor']:.3f}"
                    for unit in THREE
                    for m in ("MRI", "ELCC secant")
                ),
            ]
            for at in sorted({row[x] for row in rows})
        ]
        header = [label, *(f"{unit} {method}" for unit in THREE for method in ("MRI", "ELCC"))]
        yield (
            table(f"Factors against {label.lower().replace('mw', 'MW')}: ours only", header, cells)
            + f"\n![]({name}.png)\n"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, help="instead of the paper's sample sizes")
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    options, started, studies = parser.parse_args(), time.perf_counter(), {}
    warnings.simplefilter("ignore", capacc.CapaccWarning)  # Each study's report lists its own.
    with clients.local():
        for file in sorted((HERE / "paper").glob("*.toml")):
            results = capacc.run_study(file, options.out / file.stem, samples=options.samples)
            studies[file.stem] = results["cases"]
            print(f"{file.stem}: done after {time.perf_counter() - started:.0f} s", flush=True)
    parts = [*factor_tables(studies), *effort_tables(studies), *draw(studies, options.out)]
    page = options.out / "comparison.md"
    page.write_text("\n".join(["# capacc beside the paper\n", LEGEND, *parts]), encoding="utf-8")
    print(f"Wrote {page}")


if __name__ == "__main__":
    main()
