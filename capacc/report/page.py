"""The HTML report and the owners' pages. Each is one file that loads nothing from anywhere."""

import base64
import datetime
import hashlib
import shlex
from collections.abc import Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from capacc.report import (
    comparison_tables,
    factor_tables,
    footnotes,
    input_tables,
    market_tables,
    numbers,
    outlook_tables,
    owner_tables,
    page_figures,
    risk_tables,
    verdicts,
    wording,
)
from capacc.report.exhibits import Exhibits
from capacc.report.factor_tables import Runs
from capacc.results.records import Record
from capacc.results.table import Table
from capacc.stats.metrics import ACCREDITED, METRICS

MOST_DETAILED = 16
"""Only so many cases get all their plots, which take time to draw and make the file large."""

FEW_RESOURCES = 12
"""With more resources than this, a section opens with their classes, which read at a glance."""

STYLED_WIDTHS = (300, 380, 460, 560, 700, 900)
"""The widths of a table, in pixels, that the style sheet has a rule for."""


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


def _section(case: Record, target: str | None, has_all_plots: bool) -> Record:
    """Return a case with all else that its section of the page shows."""
    rows = case.get("resources", [])
    runs = wording.runs(rows)
    label, lead = _lead(case, runs)
    explained = [row for row in (*case.get("classes", ()), *rows) if "why_output" in row]
    why = [row for row in explained if row["by"] == lead[0]["by"]] or explained
    why.sort(key=_by_factor)
    agreement = _agreement(runs)
    return case | {
        "verdict": verdicts.verdict(case, target),
        "before": verdicts.before_calibration(case, target),
        "labels": runs,
        "lead": {label: lead} if lead else {},
        "lead_rows": lead,
        "why": why,
        "why_units": [row for row in explained if row["by"] != why[0]["by"]],
        "agreement": agreement,
        "has_all_plots": has_all_plots,
    }


def _comparison(sections: Sequence[Record], exhibits: Exhibits) -> Record:
    """Return the reliability and the leading factors of all cases, side by side."""
    runs = {section["case"]: section["lead_rows"] for section in sections if section["lead_rows"]}
    as_given = comparison_tables.are_as_given(sections)
    in_a_word = partial(verdicts.in_a_word, as_given=as_given)
    leads = [(section["settings"], section["lead_rows"]) for section in sections]
    (images,) = exhibits.images(page_figures.of_sweep, [leads], [""])
    return {
        "reliability": comparison_tables.cases(sections, {"Target": in_a_word}),
        "note": comparison_tables.AS_GIVEN if as_given else "",
        "factors": factor_tables.side_by_side(runs, missing="none"),
        "images": images.get("sweep", []),
        "is_plot_cut": any(len(rows) > page_figures.MOST_LINES for rows in runs.values()),
    }


def _with_images(parts: Sequence[Record], images: Sequence[Record]) -> list[Record]:
    return [part | {"images": own} for part, own in zip(parts, images, strict=True)]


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
        "numbers": numbers,
        "footnotes": footnotes,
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
        _section(case, results.get("target"), index < MOST_DETAILED)
        for index, case in enumerate(cases)
    ]
    labels = [section.get("case", "") for section in sections]
    sections = _with_images(sections, exhibits.images(page_figures.of_section, sections, labels))
    outlooks = results.get("outlooks", [])
    labels = [f"outlook {outlook['name']}" for outlook in outlooks]
    outlooks = _with_images(outlooks, exhibits.images(page_figures.of_outlook, outlooks, labels))
    owned = owner_tables.gathered(results)
    report = _filled(
        "report.html",
        results,
        sections=sections,
        outlooks=outlooks,
        changes=comparison_tables.changes(results),
        comparison=_comparison(sections, exhibits) if len(sections) > 1 else None,
        owned=owned,
    )
    texts = {"report.html": report}
    for resource in owned:
        texts[resource["file"]] = _filled("resource.html", results, resource=resource)
    return {name: text.encode() for name, text in texts.items()} | exhibits.files
