"""The HTML report: one file that loads nothing from anywhere."""

import base64
import hashlib
import io
import warnings
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from capacc.planning.calibration import CUSTOMARY, Target
from capacc.report import figures, wording
from capacc.risk.metrics import ACCREDITED, METRICS
from capacc.study.records import Record

MOST_RUNS, MOST_LINES, MOST_DETAILED = 5, 9, 16
SWEPT = {"load_scale": "Load scale", "samples": "Samples"}


def _image(figure: Figure) -> str:
    """Inside an <img>, nothing in a drawing can run or load."""
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _verdict(case: Record, target: Target | None) -> Record:
    """A target that is given is for a study period, and the customary one is for a year."""
    metric, value = target or CUSTOMARY
    years = 1.0 if target else case["period_years"]
    estimate, word = wording.mean_metrics(case)[metric], "unclear"
    if estimate["high"] is not None and estimate["high"] <= value * years:
        word = "meets"
    elif estimate["low"] > value * years:
        word = "misses"
    return {"word": word, "estimate": estimate, "metric": metric, "target": value, "years": years}


def _by_name(runs: dict[str, list[Record]]) -> list[Record]:
    """One entry for each name, with its row in each run."""
    entries: dict[str, Record] = {}
    for label, run in runs.items():
        for row in run:
            entries.setdefault(row["name"], {"first": row, "runs": {}})["runs"][label] = row
    return list(entries.values())


def _largest_gap(runs: dict[str, list[Record]]) -> Record | None:
    gaps = []
    for entry in _by_name(runs):
        found = [row["factor"] for row in entry["runs"].values() if row["factor"] is not None]
        if len(found) > 1:
            gaps.append({"name": entry["first"]["name"], "size": max(found) - min(found)})
    return max(gaps, key=lambda gap: gap["size"], default=None)


def _step_series(rows: Sequence[Record]) -> dict[str, list[Record]]:
    """The first run's factors against the step, where several steps were run."""
    stepped = [row for row in rows if "step_mw" in row]
    if len({row["step_mw"] for row in stepped}) < 3:
        return {}
    first = next(
        iter(
            wording.runs([row | {"step_mw": 0, "step": row["step_mw"]} for row in stepped]).values()
        )
    )
    names = list(dict.fromkeys(row["name"] for row in first))[:MOST_LINES]
    return {name: [row for row in first if row["name"] == name] for name in names}


def _section(case: Record, target: Target | None, detailed: bool) -> Record:
    rows, detail = case.get("resources", []), case["detail"]
    runs = wording.runs(rows)
    classes = wording.runs(case.get("classes") or [row for row in rows if row["by"] == "class"])
    images: dict[str, Figure] = {}
    if detailed and case["shortfall_samples"]:
        images["risk_map"] = figures.risk_map(detail["risk_map"])
        images["convergence"] = figures.convergence(detail["convergence"])
        if detail["event_sizes"]:
            images["event_sizes"] = figures.event_sizes(detail["event_sizes"])
        if runs:
            images["factors"] = figures.factors(dict(list((classes or runs).items())[:MOST_RUNS]))
        if series := _step_series(rows):
            images["steps"] = figures.lines(series, "step", "factor", "Step (MW)", "Factor")
        if _largest_gap(runs):
            images["agreement"] = figures.agreement(dict(list(runs.items())[:MOST_RUNS]))
    for variable in ("eue", "mri", "price") if "curve" in case else ():
        if variable in case["curve"][0]:
            images[variable] = figures.curve(case["curve"], variable)
    return case | {
        "verdict": _verdict(case, target),
        "labels": runs,
        "weather_rows": next(iter((classes or runs).values()), []),
        "units": _by_name(runs),
        "class_rows": next(iter(classes.values()), []),
        "class_label": next(iter(classes), ""),
        "places": wording.runs([row | {"by": ""} for row in case.get("locations", [])]),
        "gap": _largest_gap(runs),
        "images": {name: _image(figure) for name, figure in images.items()},
    }


def _comparison(sections: Sequence[Record]) -> Record:
    """The first run of each case side by side, and against the swept setting if there is one."""
    columns: dict[str, list[Record]] = {
        s["case"]: s["class_rows"] if len(s["units"]) > 12 else next(iter(s["labels"].values()), [])
        for s in sections
    }
    entries, image = _by_name(columns), None
    settings = {key for section in sections for key in section["settings"]}
    if entries and len(settings) == 1 and (key := settings.pop()) in SWEPT:
        value = {section["case"]: section["settings"][key] for section in sections}
        series = {
            entry["first"]["name"]: [
                row | {key: value[case]} for case, row in entry["runs"].items()
            ]
            for entry in entries[:MOST_LINES]
        }
        image = _image(figures.lines(series, key, "factor", SWEPT[key], "Factor"))
    return {"entries": entries, "image": image}


def render(results: Record) -> str:
    target = Target.parse(results["target"]) if results.get("target") else None
    sections = [
        _section(case, target, i < MOST_DETAILED) for i, case in enumerate(results["cases"])
    ]
    assets = files("capacc.report") / "templates"
    script, style = (
        (assets / name).read_text(encoding="utf-8") for name in ("sort.js", "report.css")
    )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("capacc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shared: dict[str, Any] = {"say": wording, "METRICS": METRICS, "ACCREDITED": ACCREDITED}
    environment.globals |= shared
    return environment.get_template("report.html").render(
        results=results,
        sections=sections,
        comparison=_comparison(sections) if len(sections) > 1 else None,
        default_target=not results.get("target"),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=Markup(style),
    )
