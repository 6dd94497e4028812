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

from capacc.report.wording import EVENT_MEASURES
from capacc.stats.metrics import Z95
from capacc.study.records import Record

COLOURS = ["#1f5fa8", "#d9730d", "#2b8a5e", "#9a4fa3", "#b3363c"]
COLOURS += ["#6b7280", "#1a9aa8", "#8a6d1d", "#d160a2"]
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
styled = matplotlib.rc_context(STYLE)


def canvas(height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure((5.6, height), layout="constrained")
    return figure, figure.subplots()


def short(name: str) -> str:
    name = "".join(c if c.isprintable() else " " for c in name)
    return name if len(name) <= 24 else name[:23] + "…"


def legend(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    columns = 3 if max(map(len, labels)) < 15 else 2
    figure.legend(handles, list(map(short, labels)), loc="outside lower center", ncols=columns)


def numbers(rows: Sequence[Record], key: str) -> np.ndarray:
    return np.array([row.get(key) for row in rows], float)


def by_year(axes: Any, most_ticks: int = 9) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(most_ticks, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.0f}"))


def _note_weather(axes: Any, marks: str) -> None:
    note = f"95% intervals. {marks}: of the weather years."
    axes.set_title(note, loc="right", fontsize=9, color=COLOURS[5])


@styled
def factors(runs: Mapping[str, Sequence[Record]]) -> Figure:
    """Bars with 95% intervals. Of many resources, the largest are shown."""
    first = {row["name"]: row for run in reversed(list(runs.values())) for row in run}
    largest = sorted(first.values(), key=lambda row: -row["nameplate_mw"])[:MOST_BARS]
    names = [row["name"] for row in sorted(largest, key=lambda row: -(row["factor"] or 0))]
    figure, axes = canvas(1.1 + len(names) * (0.2 + 0.08 * len(runs)))
    height, bars = 0.78 / len(runs), []
    for index, run in enumerate(runs.values()):
        by_name = {row["name"]: row for row in run}
        rows = [by_name.get(name, {}) for name in names]
        place = np.arange(len(names)) + (index - (len(runs) - 1) / 2) * height
        errors = {"xerr": Z95 * numbers(rows, "stderr"), "error_kw": {"linewidth": 1}}
        bars.append(axes.barh(place, numbers(rows, "factor"), height, **errors))
        if np.isfinite(reach := Z95 * numbers(rows, "weather_stderr")).any():
            marks = {"fmt": "none", "color": "#9aa3ad", "linewidth": 1, "capsize": 3, "zorder": 1.5}
            axes.errorbar(numbers(rows, "factor"), place, xerr=reach, **marks)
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
    figure.colorbar(mesh, label="Expected hours short").outline.set_visible(False)  # type: ignore[operator]
    return figure


@styled
def hours_that_matter(hours: Sequence[Record]) -> Figure:
    figure, axes = canvas(1.1 + 0.24 * len(hours))
    labels = [f"{pd.Timestamp(hour['time']):%d %b %Y %H:%M}" for hour in hours]
    axes.barh(range(len(hours)), 100 * numbers(hours, "share"), tick_label=labels)
    axes.set(xlabel="Per cent of a firm MW's worth", ylim=(len(hours) - 0.4, -0.6))
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x")
    return figure


@styled
def convergence(points: Sequence[Record]) -> Figure:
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
    """Each method's factors less those of the first."""
    (label, first), *others = runs.items()
    figure, axes = canvas(3.4)
    base, marks = {row["name"]: row["factor"] for row in first}, []
    for colour, (_, run) in zip(COLOURS[1:], others, strict=False):
        shared = [row for row in run if row["name"] in base]
        x = np.array([base[row["name"]] for row in shared], float)
        marks.append(axes.scatter(x, numbers(shared, "factor") - x, s=16, color=colour, alpha=0.75))
    axes.axhline(0, color="#6b7280", linewidth=1)
    axes.set(xlabel=f"{label} factor", ylabel=f"Difference from {short(label)}")
    axes.grid()
    legend(figure, marks, [name for name, _ in others][: len(marks)])
    return figure


@styled
def lines(
    series: Mapping[str, Sequence[Record]], x: str, y: str, xlabel: str, ylabel: str
) -> Figure:
    """One line for each series, with a 95% band, and that of any weather error in dots."""
    figure, axes = canvas()
    handles = []
    for rows in series.values():
        at, values = numbers(rows, x), numbers(rows, y)
        prefix = "" if y == "factor" else f"{y}_"
        spread, reach = (Z95 * numbers(rows, prefix + key) for key in ("stderr", "weather_stderr"))
        handles += axes.plot(at, values, marker="o", markersize=3.5)
        axes.fill_between(
            at,
            values - spread,
            values + spread,
            color=handles[-1].get_color(),
            alpha=0.16,
            linewidth=0,
        )
        if np.isfinite(reach).any():
            edges = np.c_[values - reach, values + reach]
            axes.plot(at, edges, color=handles[-1].get_color(), linestyle=":", linewidth=1)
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
    figure = Figure((5.6, 3), layout="constrained")
    panels = figure.subplots(1, len(EVENT_MEASURES), sharey=True)
    for axes, (measure, label) in zip(panels, EVENT_MEASURES.items(), strict=True):
        some = [row for row in rows if row["measure"] == measure]
        at, share, stderr = (numbers(some, key) for key in ("at_least", "share", "share_stderr"))
        axes.plot(at, share, marker="o", markersize=3)
        axes.fill_between(at, share - Z95 * stderr, share + Z95 * stderr, alpha=0.16, linewidth=0)
        axes.set(xlabel=label, xscale="log", ylim=(0, 1.03))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter("")
        axes.grid()
    panels[0].set_ylabel("Share at least so large")
    return figure
