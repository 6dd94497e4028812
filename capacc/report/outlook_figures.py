"""Figures of an outlook, and of tranches, from plain records."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from capacc.analyses.planning import targets
from capacc.report import outlook_tables, risk_tables
from capacc.report.colours import of_class
from capacc.report.figures import (
    COLOURS,
    GREEN,
    GREY,
    RED,
    by_year,
    canvas,
    lines,
    numbers,
    short,
    styled,
)
from capacc.results.records import Record
from capacc.stats.estimate import Z95

MOST_PANELS = 20
"""Only so many classes or additions get a plot, to keep the page short."""

PANELS_ACROSS = 5
"""More panels side by side would be too narrow to read."""


@styled
def need(outlook: Record) -> Figure:
    """Draw the perfect MW that each year is short, or has to spare."""
    years = outlook["years"]
    figure, axes = canvas()
    at = numbers(years, "year")
    mw = numbers(years, "firm_mw")
    of_sampling = np.nan_to_num(numbers(years, "firm_mw_stderr"))
    of_weather = np.nan_to_num(numbers(years, "firm_mw_weather_stderr"))
    reach = Z95 * np.hypot(of_sampling, of_weather)
    colours = [RED if row["is_short"] else GREEN for row in years]
    marks = {"linewidth": 1, "capsize": 3, "ecolor": "#1c2530"}
    axes.bar(at, mw, 0.7, color=colours, yerr=reach, error_kw=marks)
    axes.axhline(0, color=GREY, linewidth=1)
    axes.set(ylabel="Perfect MW to add (+) or to spare (−)")
    axes.set_title("95% intervals, of sampling and any weather", loc="right", fontsize=9)
    by_year(axes)
    axes.grid(axis="y")
    return figure


@styled
def reliability(outlook: Record) -> Figure:
    """Draw the first criterion's metric by year, on a log scale if it spans a factor of ten."""
    metric, most = targets.criteria(outlook["target"])[0]
    rows = [row["metrics"][metric] | {"year": row["year"]} for row in outlook["years"]]
    rows = [row | {"y": row["value"], "y_stderr": row["stderr"]} for row in rows]
    figure = lines({"": rows}, "year", "y", "", risk_tables.HEADING_OF[metric])
    axes = figure.axes[0]
    axes.axhline(most, color=GREY, linestyle="--", linewidth=1)
    axes.text(0.99, most, "Target", transform=axes.get_yaxis_transform(), ha="right", va="bottom")
    values = [most, *(row["value"] or 0 for row in rows)]
    if 0 < 10 * min(values) < max(values):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter("")
    axes.set_title("At the forecast load. 95% interval of sampling", loc="right", fontsize=9)
    return figure


@styled
def factors(outlook: Record) -> Figure:
    """Draw the factors of the largest classes by year, in panels so that no class hides another."""
    classes = outlook_tables.classes_of(outlook)
    names = sorted(classes, key=lambda name: -np.nanmax(numbers(classes[name], "nameplate_mw")))
    names = names[:MOST_PANELS]
    at = numbers(outlook["years"], "year")
    down = math.ceil(len(names) / PANELS_ACROSS)
    across = math.ceil(len(names) / down)
    figure = Figure((max(2.2 * across, 4), 0.4 + 1.9 * down), layout="constrained")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        values = numbers(classes[name], "factor")
        colour = of_class(name)
        for key, shade in (("weather_stderr", 0.13), ("stderr", 0.35)):
            reach = Z95 * numbers(classes[name], key)
            axes.fill_between(at, values - reach, values + reach, color=colour, alpha=shade, lw=0)
        axes.plot(at, values, marker="o", markersize=3, color=colour)
        is_part = [bool(row.get("part_year")) for row in classes[name]]
        axes.plot(at[is_part], values[is_part], "o", color=colour, mfc="white", markersize=6)
        axes.set_title(short(name), fontsize=11)
        axes.set_xlim(at[0] - 0.5, at[-1] + 0.5)
        by_year(axes, 3)
        axes.grid()
    panels[0].set_ylim(0, max(panels[0].get_ylim()[1], 1))
    for axes in panels[len(names) :]:
        axes.remove()
    return figure


def tranches(rows: Sequence[Record]) -> list[Figure]:
    """Draw the factor of the next MW against the MW added, with a line for each thing added.

    With several years, each thing gets a figure, with lines for a few years up to the last.
    """

    def drawn(series: Mapping[str, Sequence[Record]], xlabel: str) -> Figure:
        return lines(series, "added_mw", "marginal", xlabel, "Factor of the next MW")

    by_name: dict[str, list[Record]] = {}
    for row in rows:
        by_name.setdefault(row["name"], []).append(row)
    years = sorted({row["year"] for row in rows if "year" in row})
    if len(years) < 2:
        as_classes = {name: [row | {"class": name} for row in own] for name, own in by_name.items()}
        return [drawn(dict(list(as_classes.items())[: len(COLOURS)]), "MW added")]
    stride = max(len(years) // 4, 1)
    shown = sorted(years[::-stride])
    figures = []
    for name, own in list(by_name.items())[:MOST_PANELS]:
        series = {str(year): [row for row in own if row["year"] == year] for year in shown}
        figures.append(drawn(series, f"{short(name)} added (MW)"))
    return figures
