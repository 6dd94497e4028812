"""The HTML report and the owners' pages. Each is one file that loads nothing from anywhere."""

import base64
import datetime
import hashlib
import io
import math
import shlex
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from capacc.analyses.planning import standards
from capacc.analyses.planning.calibration import CUSTOMARY, Target
from capacc.report import (
    comparison_tables,
    factor_tables,
    figures,
    input_tables,
    market_tables,
    outlook_figures,
    outlook_tables,
    owner_tables,
    planning_figures,
    risk_tables,
    wording,
)
from capacc.report.factor_tables import Runs
from capacc.report.listing import Listing
from capacc.stats.metrics import ACCREDITED, METRICS
from capacc.study.records import Record

MOST_LINES, MOST_DETAILED, FEW_RESOURCES = 9, 16, 12
VERDICTS = {"misses": "Missed", "unknown": "Unknown", "at": "Brought to it"}
VERDICTS |= {"near": "Too close to tell", "meets": "Met"}
"""From the worst to the best."""
SWEPT = {"load_scale": "Load scale", "samples": "Samples", "year": "Year"}


def _image(figure: Figure) -> str:
    """Inside an <img>, nothing in a drawing can run or load."""
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _least_width(table: Listing) -> int:
    """In pixels, with every cell wrapped, rounded up to one that the style sheet has a rule for."""
    width = 0.0
    for index, (heading, *cells) in enumerate(zip(table.headings, *table.rows, strict=True)):
        words = [] if index < table.texts else " ".join(cells).replace("± ", "±_").split()
        longest = max([len(word) for word in words] + [8 * (index < table.texts)])
        width += 12 + max(8.8 * longest, 9.6 * max(map(len, heading.split()), default=0))
    return next((step for step in (300, 380, 460, 560, 700) if width <= step), 900)


def _judged(case: Record, criterion: Target, years: float, aimed: str | None) -> Record:
    """A fleet that was brought to a target on other samples is off it by the errors of both."""
    metric, value = criterion
    estimate, word = wording.mean_metrics(case)[metric], "near"
    stderr = estimate["stderr"] or 0
    aim_stderr = case.get("calibration", {}).get("achieved_stderr") or stderr
    reach = 4 * math.hypot(stderr, aim_stderr) + 1e-3 * value
    if estimate["value"] is None:
        word = "unknown"
    elif aimed == str(criterion) and abs(estimate["value"] - value) <= reach:
        word = "at"
    elif estimate["high"] is not None and estimate["high"] <= value * years:
        word = "meets"
    elif estimate["low"] > value * years:
        word = "misses"
    return {"word": word, "estimate": estimate, "metric": metric, "target": value}


def _verdict(case: Record, target: str | None) -> Record:
    """By the criterion that fares worst.

    A target that is given is for a study period, and the customary one is for a year.
    """
    aimed = case.get("calibrated_to") or case.get("clearing", {}).get("target")
    target, years = target or aimed, 1.0 if target or aimed else case["period_years"]
    if aimed and aimed == case.get("calibration", {}).get("target"):
        aimed = case["calibration"]["binding"]
    standard = standards.spelled(target or str(CUSTOMARY))
    each = [_judged(case, criterion, years, aimed) for criterion in standards.criteria(standard)]
    worst, *others = sorted(each, key=lambda found: list(VERDICTS).index(found["word"]))
    found = {"others": others, "standard": standard, "years": years}
    return worst | found | {"is_customary": not target}


def _as_given(case: Record, target: str | None) -> Record | None:
    """A calibrated case as it was before, with a verdict of its own."""
    if "as_given" not in case:
        return None
    before = {key: case[key] for key in ("period_years", "season")} | case["as_given"]
    return before | {"risk": "mean", "verdict": _verdict(before, target or before["target"])}


def _agreement(runs: Runs) -> Record | None:
    """Of the most runs that differ in their method alone. A derivative has no step to differ in."""
    groups: dict[tuple, dict] = {}
    steps = {row["step_mw"] for rows in runs.values() for row in rows[:1] if "step_mw" in row}
    for label, rows in runs.items():
        first = rows[0]
        asked = [first[key] for key in ("metric", "risk", "addition", "by", "joint", "reference")]
        for step in (steps or [None]) if first["method"].startswith("ipa") else [first["step_mw"]]:
            key = (*asked, step, *(row["name"] for row in rows))
            groups.setdefault(key, {}).setdefault(first["method"], (label, rows))
    best = dict(max(groups.values(), key=len, default={}).values())
    gaps = [
        (max(found) - min(found), rows[0]["name"])
        for rows in zip(*best.values(), strict=True)
        if len(found := [row["factor"] for row in rows if row["factor"] is not None]) > 1
    ]
    return {"runs": best, "gap": max(gaps)[0], "name": max(gaps)[1]} if gaps else None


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


def _planning_figures(case: Record) -> dict[str, list[Figure]]:
    found: dict[str, list[Figure]] = {}
    if points := case.get("curve"):
        is_centred = "curve_target" in case and "curve_moved_to" not in case
        found["curve"] = [
            planning_figures.curve(points, variable, case["centre_mw"] if is_centred else None)
            for variable in ("eue", "mri", "price")
            if variable in points[0]
        ]
    if "region_curves" in case:
        found["region_curves"] = [planning_figures.region_curves(case["region_curves"])]
    if points := case.get("surface"):
        names = list(points[0]["added_mw"])
        found["surface"] = [planning_figures.surface(points)] if len(names) > 1 else []
        found["surface"].append(planning_figures.surface_curves(points, names[0], "elcc_mw"))
        found["surface"] += [planning_figures.surface_curves(points, n, "marginal") for n in names]
    if "tranches" in case:
        found["tranches"] = outlook_figures.tranches(case["tranches"])
    if "clearing" in case:
        found["market"] = [planning_figures.cleared(case), planning_figures.supply(case)]
    return found


def _risk_figures(detail: Record) -> dict[str, list[Figure]]:
    return {
        "risk_map": [figures.risk_map(detail["risk_map"])],
        "convergence": [figures.convergence(detail["convergence"])],
        "event": [planning_figures.event(detail["event"])] if detail["event"] else [],
        "event_sizes": [figures.event_sizes(rows)] if (rows := detail["event_sizes"]) else [],
    }


def _by_factor(row: Record) -> float:
    return -(row["factor"] or 0)


def _section(case: Record, target: str | None, detailed: bool) -> Record:
    """The `lead` run is the one whose factors the page opens with."""
    rows = case.get("resources", [])
    runs, classes = wording.runs(rows), wording.class_runs(case)
    has_few = len(rows) and len(next(iter(runs.values()))) <= FEW_RESOURCES
    label, lead = next(iter((runs if has_few or not classes else classes).items()), ("", []))
    lead = sorted(lead, key=_by_factor)
    explained = [row for row in (*case.get("classes", ()), *rows) if "why_output" in row]
    why = [row for row in explained if row["by"] == lead[0]["by"]] or explained
    why.sort(key=_by_factor)
    drawn, agreement = _planning_figures(case), _agreement(runs)
    if detailed and case["shortfall_samples"]:
        drawn |= _risk_figures(case["detail"])
        drawn["factors"] = [figures.factors({label: lead})] if lead else []
        drawn["why"] = [planning_figures.why(why)] if why else []
        if series := _step_series(rows):
            drawn["steps"] = [figures.lines(series, "step", "factor", "Step (MW)", "Factor")]
        if agreement:
            drawn["agreement"] = [figures.agreement(agreement["runs"])]
    return case | {
        "verdict": _verdict(case, target),
        "before": _as_given(case, target),
        "labels": runs,
        "lead": {label: lead} if lead else {},
        "lead_rows": lead,
        "why": why,
        "why_units": [row for row in explained if row["by"] != why[0]["by"]],
        "agreement": agreement,
        "images": {name: list(map(_image, some)) for name, some in drawn.items() if some},
    }


def _in_a_word(case: Record, as_given: bool) -> str:
    case = (as_given and case["before"]) or case
    is_unseen = case["verdict"]["word"] == "near" and not case["shortfall_samples"]
    return "No shortfall seen" if is_unseen else VERDICTS[case["verdict"]["word"]]


def _comparison(sections: Sequence[Record]) -> Record:
    """The leading factors of each case side by side, and against the swept setting if any."""
    runs = {s["case"]: s["lead_rows"] for s in sections if s["lead_rows"]}
    images, settings = [], {key for section in sections for key in section["settings"]}
    if runs and len(settings) == 1 and (key := settings.pop()) in SWEPT:
        series = defaultdict(list)
        for section in sections:
            for row in section["lead_rows"]:
                series[row["name"]].append(row | {key: section["settings"][key]})
        shown = dict(list(series.items())[:MOST_LINES])
        images = [_image(figures.lines(shown, key, "factor", SWEPT[key], "Factor"))]
    as_given = comparison_tables.are_as_given(sections)
    in_a_word = partial(_in_a_word, as_given=as_given)
    return {
        "reliability": comparison_tables.cases(sections, {"Target": in_a_word}),
        "note": comparison_tables.AS_GIVEN * as_given,
        "factors": factor_tables.side_by_side(runs, missing="none"),
        "images": images,
    }


def _outlook(outlook: Record) -> Record:
    drawn = {"need": [outlook_figures.need(outlook)]}
    drawn["reliability"] = [outlook_figures.reliability(outlook)]
    if outlook_tables.classes_of(outlook):
        drawn["panels"] = [outlook_figures.factors(outlook)]
    if rows := outlook_tables.of_all_years(outlook, "tranches"):
        drawn["tranches"] = outlook_figures.tranches(rows)
    return outlook | {"images": {name: list(map(_image, some)) for name, some in drawn.items()}}


def _filled(template: str, results: Record, **contents: Any) -> str:
    assets = files("capacc.report") / "templates"
    script, style = (
        (assets / name).read_text(encoding="utf-8") for name in ("report.js", "report.css")
    )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("capacc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shared: dict[str, Any] = {"say": wording, "METRICS": METRICS, "ACCREDITED": ACCREDITED}
    shared |= {"risks": risk_tables, "factors": factor_tables, "markets": market_tables}
    shared |= {"plans": outlook_tables, "CHANGES": comparison_tables.CHANGES}
    environment.globals |= shared | {"inputs": input_tables, "owners": owner_tables}
    environment.filters |= {"thousands": "{:,}".format, "least_width": _least_width}
    return environment.get_template(template).render(
        **contents,
        results=results,
        command=shlex.join(["capacc", *results["provenance"]["arguments"]]),
        date=datetime.date.today().isoformat(),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        style=Markup(style),
    )


def pages(results: Record) -> dict[str, str]:
    """The report and the page of each named resource, by the names of their files.

    The years of an outlook have sections of their own only if more was asked of them.
    """
    cases = [case for case in results["cases"] if "detail" in case]
    sections = [_section(c, results.get("target"), i < MOST_DETAILED) for i, c in enumerate(cases)]
    owned = owner_tables.gathered(results)
    report = _filled(
        "report.html",
        results,
        sections=sections,
        outlooks=list(map(_outlook, results.get("outlooks", ()))),
        changes=comparison_tables.changes(results),
        comparison=_comparison(sections) if len(sections) > 1 else None,
        owned=owned,
    )
    return {"report.html": report} | {
        each["file"]: _filled("resource.html", results, resource=each) for each in owned
    }
