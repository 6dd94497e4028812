"""Figures of an outlook, and of tranches, from plain records."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from capacc.analyses.planning import standards
from capacc.report import outlook_tables, risk_tables
from capacc.report.figures import COLOURS, by_year, canvas, lines, numbers, short, styled
from capacc.stats.metrics import Z95
from capacc.study.records import Record

MOST_PANELS, PANELS_ACROSS = 20, 5


@styled
def need(outlook: Record) -> Figure:
    years = outlook["years"]
    figure, axes = canvas()
    at, mw = numbers(years, "year"), numbers(years, "firm_mw")
    errors = (np.nan_to_num(numbers(years, f"firm_mw{key}")) for key in outlook_tables.ERRORS)
    colours = [COLOURS[4] if row["is_short"] else COLOURS[2] for row in years]
    marks = {"linewidth": 1, "capsize": 3, "ecolor": "#1c2530"}
    axes.bar(at, mw, 0.7, color=colours, yerr=Z95 * np.hypot(*errors), error_kw=marks)
    axes.axhline(0, color=COLOURS[5], linewidth=1)
    axes.set(ylabel="Perfect MW short (+) or spare (−)")
    axes.set_title("95% intervals, of sampling and any weather", loc="right", fontsize=9)
    by_year(axes)
    axes.grid(axis="y")
    return figure


@styled
def reliability(outlook: Record) -> Figure:
    """By the first criterion. The scale is logarithmic if every year has a shortfall."""
    metric, most = standards.criteria(outlook["target"])[0]
    rows = [row["metrics"][metric] | {"year": row["year"]} for row in outlook["years"]]
    rows = [row | {"y": row["value"], "y_stderr": row["stderr"]} for row in rows]
    figure = lines({"": rows}, "year", "y", "", risk_tables.HEADING_OF[metric])
    axes = figure.axes[0]
    axes.axhline(most, color=COLOURS[5], linestyle="--", linewidth=1)
    axes.text(0.99, most, "Target", transform=axes.get_yaxis_transform(), ha="right", va="bottom")
    if all(row["value"] for row in rows):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set_title("At the forecast load. 95% interval of sampling", loc="right", fontsize=9)
    return figure


@styled
def factors(outlook: Record) -> Figure:
    """A panel for each class, as their bands would hide each other. Of many, the largest."""
    classes = outlook_tables.classes_of(outlook)
    names = sorted(classes, key=lambda name: -np.nanmax(numbers(classes[name], "nameplate_mw")))
    names, at = names[:MOST_PANELS], numbers(outlook["years"], "year")
    down = -(-len(names) // PANELS_ACROSS)
    across = -(-len(names) // down)
    figure = Figure((max(2.2 * across, 4), 0.4 + 1.9 * down), layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        values = numbers(classes[name], "factor")
        for key, shade in (("weather_stderr", 0.13), ("stderr", 0.35)):
            reach = Z95 * numbers(classes[name], key)
            axes.fill_between(
                at, values - reach, values + reach, color=COLOURS[0], alpha=shade, lw=0
            )
        axes.plot(at, values, marker="o", markersize=3)
        is_part = [bool(row.get("part_year")) for row in classes[name]]
        axes.plot(at[is_part], values[is_part], "o", color=COLOURS[0], mfc="white", markersize=6)
        axes.set_title(short(name), fontsize=11)
        axes.set_xlim(at[0] - 0.5, at[-1] + 0.5)
        by_year(axes, 3)
        axes.grid()
    panels[0].set_ylim(0, max(panels[0].get_ylim()[1], 1))
    for axes in panels[len(names) :]:
        axes.remove()
    return figure


def tranches(rows: Sequence[Record]) -> list[Figure]:
    """A line for each thing. With years, a figure for each thing and a line for some years."""
    years = sorted({row["year"] for row in rows if "year" in row})
    shown = years[:: -max(len(years) // 4, 1)][::-1]

    def drawn(series: Mapping[str, Sequence[Record]], xlabel: str) -> Figure:
        return lines(series, "added_mw", "marginal", xlabel, "Factor of the next MW")

    named: dict[str, list[Record]] = {}
    for row in rows:
        named.setdefault(row["name"], []).append(row)
    if len(years) < 2:
        return [drawn(dict(list(named.items())[: len(COLOURS)]), "MW added")]
    return [
        drawn(
            {str(y): [r for r in own if r["year"] == y] for y in shown}, f"{short(name)} added (MW)"
        )
        for name, own in list(named.items())[:MOST_PANELS]
    ]
