"""The HTML report and the owners' pages. Each is one file that loads nothing from anywhere."""

import base64
import datetime
import hashlib
import shlex
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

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
    verdicts,
    wording,
)
from capacc.report.exhibits import Exhibits
from capacc.report.factor_tables import Runs
from capacc.results.records import Record
from capacc.results.table import Table
from capacc.stats.metrics import ACCREDITED, METRICS

MOST_LINES = len(figures.COLOURS)
"""A plot has no more lines than there are colours to tell them apart."""

MOST_DETAILED = 16
"""Only so many cases get all their plots, which take time to draw and make the file large."""

FEW_RESOURCES = 12
"""With more resources than this, a section opens with their classes, which read at a glance."""

STYLED_WIDTHS = (300, 380, 460, 560, 700, 900)
"""The widths of a table, in pixels, that the style sheet has a rule for."""

SWEPT = {"load_scale": "Load scale", "samples": "Samples", "year": "Year"}
"""The swept settings that factors can be plotted against, with the labels of their axes."""


def _longest_word(text: str) -> int:
    return max(map(len, text.split()), default=0)


def _least_width(table: Table) -> int:
    """Return the pixels that a table needs with all cells wrapped, as a styled width."""
    padding_px = 12
    cell_character_px = 8.8
    heading_character_px = 9.6  # Headings are bold.
    label_characters = 8  # A label can break anywhere.
    width = 0.0
    for index, (heading, *cells) in enumerate(zip(table.headings, *table.rows, strict=True)):
        if index < table.label_count:
            characters = label_characters
        else:  # An error stays on the same line as its sign.
            characters = _longest_word(" ".join(cells).replace("± ", "±_"))
        heading_px = heading_character_px * _longest_word(heading)
        width += padding_px + max(cell_character_px * characters, heading_px)
    return next((styled for styled in STYLED_WIDTHS if width <= styled), STYLED_WIDTHS[-1])


def _differing_in_method(runs: Runs) -> Runs:
    """Return the largest set of runs that differ in their method alone.

    A derivative has no increment, so it goes with the runs of every increment.
    """
    increments = {rows[0]["step_mw"] for rows in runs.values() if "step_mw" in rows[0]}
    groups: dict[tuple, dict] = {}
    for label, rows in runs.items():
        first = rows[0]
        asked = [first[key] for key in ("metric", "risk", "addition", "by", "joint", "reference")]
        names = [row["name"] for row in rows]
        is_derivative = first["method"].startswith("ipa")
        own_increments = (increments or [None]) if is_derivative else [first["step_mw"]]
        for increment in own_increments:
            by_method = groups.setdefault((*asked, increment, *names), {})
            by_method.setdefault(first["method"], (label, rows))
    largest = max(groups.values(), key=len, default={})
    return dict(largest.values())


def _agreement(runs: Runs) -> Record | None:
    """Return the runs that differ only in method, and the resource on which they differ most."""
    compared = _differing_in_method(runs)
    gaps = []
    for rows in zip(*compared.values(), strict=True):
        factors = [row["factor"] for row in rows if row["factor"] is not None]
        if len(factors) > 1:
            gaps.append((max(factors) - min(factors), rows[0]["name"]))
    if not gaps:
        return None
    gap, name = max(gaps)
    return {"runs": compared, "gap": gap, "name": name}


def _by_increment(rows: Sequence[Record]) -> dict[str, list[Record]]:
    """Return each resource's factors against the increment, if three or more of those were run."""
    with_increment = [row for row in rows if "step_mw" in row]
    if len({row["step_mw"] for row in with_increment}) < 3:
        return {}
    # With one `step_mw`, runs that differ in nothing else fall together.
    merged = wording.runs([row | {"step_mw": 0, "step": row["step_mw"]} for row in with_increment])
    first_run = next(iter(merged.values()))
    names = list(dict.fromkeys(row["name"] for row in first_run))[:MOST_LINES]
    return {name: [row for row in first_run if row["name"] == name] for name in names}


def _planning_figures(case: Record) -> dict[str, list[Figure]]:
    """Draw the curves, surfaces, tranches and markets that a case has."""
    drawn: dict[str, list[Figure]] = {}
    if case.get("curve"):
        points = case["curve"]
        is_centred = "curve_target" in case and "curve_moved_to" not in case
        drawn["curve"] = [
            planning_figures.curve(points, variable, case["centre_mw"] if is_centred else None)
            for variable in ("eue", "mri", "price")
            if variable in points[0]
        ]
        if "economic_reserve_margin" in case:
            cost = planning_figures.total_cost(points, case["economic_reserve_margin"])
            drawn["curve"].insert(0, cost)
    if "region_curves" in case:
        drawn["region_curves"] = [planning_figures.region_curves(case["region_curves"])]
    if case.get("surface"):
        points = case["surface"]
        names = list(points[0]["added_mw"])
        drawn["surface"] = [planning_figures.surface(points)] if len(names) > 1 else []
        drawn["surface"].append(planning_figures.surface_curves(points, names[0], "elcc_mw"))
        for name in names:
            drawn["surface"].append(planning_figures.surface_curves(points, name, "marginal"))
    if case["detail"].get("shift"):
        drawn["shift"] = [planning_figures.shift(case["detail"]["shift"])]
    drawn["trace"] = list(map(planning_figures.event, case["detail"].get("traced_events", ())))
    if "tranches" in case:
        drawn["tranches"] = outlook_figures.tranches(case["tranches"])
    if "clearing" in case:
        drawn["market"] = [planning_figures.cleared(case), planning_figures.supply(case)]
    return drawn


def _risk_figures(detail: Record) -> dict[str, list[Figure]]:
    """Draw when the risk falls, how EUE converged, and what the events are like."""
    drawn = {
        "risk_map": [figures.risk_map(detail["risk_map"])],
        "convergence": [figures.convergence(detail["convergence"])],
    }
    if detail["event"]:
        drawn["event"] = [planning_figures.event(detail["event"])]
    if detail["event_sizes"]:
        drawn["event_sizes"] = [figures.event_sizes(detail["event_sizes"])]
    return drawn


def _by_factor(row: Record) -> float:
    return -(row["factor"] or 0)


def _lead(case: Record, runs: Runs) -> tuple[str, list[Record]]:
    """Return the label and the rows, best first, of the run that a section opens with."""
    if not runs:
        return "", []
    classes = wording.class_runs(case)
    has_many = len(next(iter(runs.values()))) > FEW_RESOURCES
    label, rows = next(iter((classes if has_many and classes else runs).items()))
    return label, sorted(rows, key=_by_factor)


def _section(case: Record, target: str | None, detailed: bool, exhibits: Exhibits) -> Record:
    """Return a case with all else that its section of the page shows."""
    rows = case.get("resources", [])
    runs = wording.runs(rows)
    label, lead = _lead(case, runs)
    explained = [row for row in (*case.get("classes", ()), *rows) if "why_output" in row]
    why = [row for row in explained if row["by"] == lead[0]["by"]] or explained
    why.sort(key=_by_factor)
    agreement = _agreement(runs)
    drawn = _planning_figures(case)
    if detailed and case["shortfall_samples"]:
        drawn |= _risk_figures(case["detail"])
        if lead:
            drawn["factors"] = [figures.factors({label: lead})]
        if why:
            drawn["why"] = [planning_figures.why(why)]
        series = _by_increment(rows)
        if series:
            drawn["steps"] = [figures.lines(series, "step", "factor", "Step (MW)", "Factor")]
        if agreement:
            drawn["agreement"] = [figures.agreement(agreement["runs"])]
    return case | {
        "verdict": verdicts.verdict(case, target),
        "before": verdicts.before_calibration(case, target),
        "labels": runs,
        "lead": {label: lead} if lead else {},
        "lead_rows": lead,
        "why": why,
        "why_units": [row for row in explained if row["by"] != why[0]["by"]],
        "agreement": agreement,
        "images": exhibits.images(case.get("case", ""), drawn),
    }


def _sweep_images(sections: Sequence[Record], exhibits: Exhibits) -> list[str]:
    """Draw the leading factors against the swept setting, if one number sets the cases apart."""
    settings = {key for section in sections for key in section["settings"]}
    if len(settings) != 1 or not settings <= SWEPT.keys():
        return []
    (key,) = settings
    series = defaultdict(list)
    for section in sections:
        for row in section["lead_rows"]:
            series[row["name"]].append(row | {key: section["settings"][key]})
    shown = dict(list(series.items())[:MOST_LINES])
    if not shown:
        return []
    return [exhibits.image("sweep", figures.lines(shown, key, "factor", SWEPT[key], "Factor"))]


def _comparison(sections: Sequence[Record], exhibits: Exhibits) -> Record:
    """Return the reliability and the leading factors of all cases, side by side."""
    runs = {section["case"]: section["lead_rows"] for section in sections if section["lead_rows"]}
    as_given = comparison_tables.are_as_given(sections)
    in_a_word = partial(verdicts.in_a_word, as_given=as_given)
    return {
        "reliability": comparison_tables.cases(sections, {"Target": in_a_word}),
        "note": comparison_tables.AS_GIVEN if as_given else "",
        "factors": factor_tables.side_by_side(runs, missing="none"),
        "images": _sweep_images(sections, exhibits),
    }


def _outlook(outlook: Record, exhibits: Exhibits) -> Record:
    """Return an outlook with its plots."""
    drawn = {
        "need": [outlook_figures.need(outlook)],
        "reliability": [outlook_figures.reliability(outlook)],
    }
    if outlook_tables.classes_of(outlook):
        drawn["panels"] = [outlook_figures.factors(outlook)]
    tranches = outlook_tables.of_all_years(outlook, "tranches")
    if tranches:
        drawn["tranches"] = outlook_figures.tranches(tranches)
    return outlook | {"images": exhibits.images(f"outlook {outlook['name']}", drawn)}


def _filled(template: str, results: Record, **contents: Any) -> str:
    """Fill a template, which may call the modules of wording and tables by the names below."""
    assets = files("capacc.report") / "templates"
    script = (assets / "report.js").read_text(encoding="utf-8")
    style = (assets / "report.css").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("capacc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shared: dict[str, Any] = {
        "say": wording,
        "risks": risk_tables,
        "factors": factor_tables,
        "markets": market_tables,
        "plans": outlook_tables,
        "inputs": input_tables,
        "owners": owner_tables,
        "METRICS": METRICS,
        "ACCREDITED": ACCREDITED,
        "CHANGES": comparison_tables.CHANGES,
    }
    environment.globals |= shared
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


def pages(results: Record) -> dict[str, bytes]:
    """Return the report, the page of each named resource and each plot, by their files' names.

    The years of an outlook have sections of their own only if more was asked of them.
    """
    cases = [case for case in results["cases"] if "detail" in case]
    exhibits = Exhibits()
    sections = [
        _section(case, results.get("target"), index < MOST_DETAILED, exhibits)
        for index, case in enumerate(cases)
    ]
    owned = owner_tables.gathered(results)
    report = _filled(
        "report.html",
        results,
        sections=sections,
        outlooks=[_outlook(outlook, exhibits) for outlook in results.get("outlooks", ())],
        changes=comparison_tables.changes(results),
        comparison=_comparison(sections, exhibits) if len(sections) > 1 else None,
        owned=owned,
    )
    texts = {"report.html": report}
    for resource in owned:
        texts[resource["file"]] = _filled("resource.html", results, resource=resource)
    return {name: text.encode() for name, text in texts.items()} | exhibits.files
