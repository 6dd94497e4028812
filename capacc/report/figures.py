"""Matplotlib figures from plain records."""

import calendar
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from capacc.report.colours import of_class
from capacc.report.wording import EVENT_MEASURES
from capacc.results.records import Record
from capacc.stats.estimate import Z95

BLUE = "#1f5fa8"
ORANGE = "#d9730d"
GREEN = "#2b8a5e"
RED = "#b3363c"
GREY = "#6b7280"
COLOURS = [BLUE, ORANGE, GREEN, "#9a4fa3", RED, GREY, "#1a9aa8", "#8a6d1d", "#d160a2"]
STYLE: Any = {
    "font.size": 11,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa3ad",
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "#e4e8ec",
    "legend.frameon": False,
    "legend.fontsize": 10,
    "svg.hashsalt": "capacc",
}
MOST_BARS = 40
"""More bars than this would not fit on a printed page."""

LONGEST_NAME = 24
"""A longer name is cut short, so that it leaves the plot most of the width."""

WIDTH_IN = 5.6
"""Two plots of this width, in inches, stand side by side on the page."""

styled = matplotlib.rc_context(STYLE)
"""Decorates a function that draws, so that it uses this style and leaves the user's alone."""


def canvas(height: float = 3.6) -> tuple[Figure, Any]:
    """Return a new figure of this height in inches, and its one pair of axes."""
    figure = Figure((WIDTH_IN, height), layout="constrained")
    return figure, figure.subplots()


def short(name: str) -> str:
    """Make a name printable, and short enough for a label."""
    name = "".join(each if each.isprintable() else " " for each in name)
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"


def legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Put a legend under a figure, in as many columns as its labels allow."""
    columns = 3 if max(map(len, labels)) < 15 else 2
    figure.legend(handles, list(map(short, labels)), loc="outside lower center", ncols=columns)


def numbers(rows: Sequence[Record], key: str) -> np.ndarray:
    """Return one figure of each row, with NaN where it is missing or unknown."""
    return np.array([row.get(key) for row in rows], float)


def by_year(axes: Any, most_ticks: int = 9) -> None:
    """Mark the horizontal axis with whole years."""
    axes.xaxis.set_major_locator(MaxNLocator(most_ticks, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.0f}"))


def _note_weather(axes: Any, marks: str) -> None:
    note = f"95% intervals. {marks}: of the weather years."
    axes.set_title(note, loc="right", fontsize=9, color=GREY)


@styled
def factors(runs: Mapping[str, Sequence[Record]]) -> Figure:
    """Draw factors as bars with 95% intervals. Of many resources, the largest are shown."""
    first_row = {row["name"]: row for run in reversed(list(runs.values())) for row in run}
    largest = sorted(first_row.values(), key=lambda row: -row["nameplate_mw"])[:MOST_BARS]
    names = [row["name"] for row in sorted(largest, key=lambda row: -(row["factor"] or 0))]
    figure, axes = canvas(1.1 + len(names) * (0.2 + 0.08 * len(runs)))
    height = 0.78 / len(runs)
    bars = []
    for index, run in enumerate(runs.values()):
        by_name = {row["name"]: row for row in run}
        rows = [by_name.get(name, {}) for name in names]
        values = numbers(rows, "factor")
        places = np.arange(len(names)) + (index - (len(runs) - 1) / 2) * height
        reach = Z95 * numbers(rows, "stderr")
        colours = [of_class(row["class"]) for row in rows] if len(runs) == 1 else None
        whiskers = {"xerr": reach, "error_kw": {"linewidth": 1}}
        bars.append(axes.barh(places, values, height, color=colours, **whiskers))
        weather_reach = Z95 * numbers(rows, "weather_stderr")
        if np.isfinite(weather_reach).any():
            marks = {"fmt": "none", "color": "#9aa3ad", "linewidth": 1, "capsize": 3, "zorder": 1.5}
            axes.errorbar(values, places, xerr=weather_reach, **marks)
            _note_weather(axes, "Black: of sampling. Grey")
    axes.set_yticks(range(len(names)), list(map(short, names)))
    axes.set(ylim=(len(names) - 0.4, -0.6), xlabel="Accredited MW per MW")
    axes.set_xlim(right=max(axes.get_xlim()[1], 1.0))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    if len(runs) > 1:
        legend(figure, bars, list(runs))
    return figure


@styled
def risk_map(hours: Any) -> Figure:
    """Draw the expected hours short by month and hour. Cells with next to none stay blank."""
    figure, axes = canvas()
    colours = matplotlib.colormaps["YlOrRd"].with_extremes(bad="#f4f6f8")
    values = np.ma.masked_less_equal(np.array(hours, float), np.max(hours) / 1000)
    mesh = axes.pcolormesh(
        range(25), range(13), values, cmap=colours, vmin=0, edgecolors="white", linewidth=0.4
    )
    axes.set_yticks(np.arange(12) + 0.5, calendar.month_abbr[1:])
    axes.set(xticks=range(0, 25, 3), xlabel="Hour of the day", ylim=(12, 0))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.colorbar(mesh, label="Expected hours of shortfall").outline.set_visible(False)  # type: ignore[operator]
    return figure


@styled
def hours_that_matter(hours: Sequence[Record]) -> Figure:
    """Draw each step's share of the worth of a firm MW."""
    figure, axes = canvas(1.1 + 0.24 * len(hours))
    labels = [f"{pd.Timestamp(hour['time']):%d %b %Y %H:%M}" for hour in hours]
    axes.barh(range(len(hours)), 100 * numbers(hours, "share"), tick_label=labels)
    axes.set(xlabel="Per cent of a firm MW's worth", ylim=(len(hours) - 0.4, -0.6))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    return figure


@styled
def convergence(points: Sequence[Record]) -> Figure:
    """Draw EUE and its 95% interval against the count of samples."""
    figure, axes = canvas(3.2)
    samples = numbers(points, "samples")
    axes.fill_between(
        samples, numbers(points, "low"), numbers(points, "high"), alpha=0.18, linewidth=0
    )
    axes.plot(samples, numbers(points, "value"), marker="o", markersize=4)
    axes.set(xscale="log", xlabel="Samples", ylabel="EUE (MWh)")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.xaxis.set_minor_formatter("")
    axes.grid()
    return figure


@styled
def agreement(runs: Mapping[str, Sequence[Record]]) -> Figure:
    """Draw each method's factors less those of the first."""
    (label, first), *others = runs.items()
    figure, axes = canvas(3.4)
    first_factor = {row["name"]: row["factor"] for row in first}
    marks = []
    for colour, (_, run) in zip(COLOURS[1:], others, strict=False):
        shared = [row for row in run if row["name"] in first_factor]
        base = np.array([first_factor[row["name"]] for row in shared], float)
        gaps = numbers(shared, "factor") - base
        marks.append(axes.scatter(base, gaps, s=16, color=colour, alpha=0.75))
    axes.axhline(0, color=GREY, linewidth=1)
    axes.set(xlabel=f"{label} factor", ylabel=f"Difference from {short(label)}")
    axes.grid()
    legend(figure, marks, [name for name, _ in others][: len(marks)])
    return figure


@styled
def lines(
    series: Mapping[str, Sequence[Record]], x: str, y: str, xlabel: str, ylabel: str
) -> Figure:
    """Draw a line for each series, with its 95% interval shaded and that of the weather dotted."""
    figure, axes = canvas()
    prefix = "" if y == "factor" else f"{y}_"
    handles = []
    are_classes = all(rows[0].get("class") == name for name, rows in series.items() if rows)
    for name, rows in series.items():
        at = numbers(rows, x)
        values = numbers(rows, y)
        (line,) = axes.plot(
            at, values, marker="o", markersize=3.5, color=of_class(name) if are_classes else None
        )
        handles.append(line)
        colour = line.get_color()
        reach = Z95 * numbers(rows, f"{prefix}stderr")
        axes.fill_between(at, values - reach, values + reach, color=colour, alpha=0.16, linewidth=0)
        weather_reach = Z95 * numbers(rows, f"{prefix}weather_stderr")
        if np.isfinite(weather_reach).any():
            edges = np.c_[values - weather_reach, values + weather_reach]
            axes.plot(at, edges, color=colour, linestyle=":", linewidth=1)
            _note_weather(axes, "Band: of sampling. Dots")
    axes.set(xlabel=xlabel, ylabel=ylabel, xscale="log" if x == "samples" else "linear")
    if x == "samples":
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.xaxis.set_minor_formatter("")
    if x == "year":
        by_year(axes)
    axes.grid()
    if len(series) > 1:
        legend(figure, handles, list(series))
    return figure


@styled
def event_sizes(rows: Sequence[Record]) -> Figure:
    """Draw the share of events that reach each energy, depth and length."""
    figure = Figure((WIDTH_IN, 3), layout="constrained")
    panels = figure.subplots(1, len(EVENT_MEASURES), sharey=True)
    for axes, (measure, label) in zip(panels, EVENT_MEASURES.items(), strict=True):
        some = [row for row in rows if row["measure"] == measure]
        at = numbers(some, "at_least")
        share = numbers(some, "share")
        reach = Z95 * numbers(some, "share_stderr")
        axes.plot(at, share, marker="o", markersize=3)
        axes.fill_between(at, share - reach, share + reach, alpha=0.16, linewidth=0)
        axes.set(xlabel=label, xscale="log", ylim=(0, 1.03))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter("")
        axes.grid()
    panels[0].set_ylabel("Share at least so large")
    return figure
