"""Figures of causes, events, curves, surfaces and markets, from plain records."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from capacc.report import market_tables
from capacc.report.colours import of_class
from capacc.report.figures import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    MOST_BARS,
    ORANGE,
    RED,
    canvas,
    legend,
    lines,
    numbers,
    short,
    styled,
)
from capacc.report.wording import CAUSES
from capacc.results.records import Record

CURVES = {
    "eue": "EUE (MWh)",
    "lolh": "LOLH (h)",
    "lold": "LOLD (d)",
    "mri": "MRI (MWh per MW)",
    "price": "Price",
}
"""The label of each figure that a curve can show."""

MOST_LINES = 6
"""More lines of a surface than this would lie too close together to tell apart."""

MOST_CLASSES = 8
"""An event shows so many classes. Thinner layers than theirs could not be seen."""

LEAST_FACTOR = 1e-6
"""An offer with a smaller factor has no price for an accredited MW that could be drawn."""

THOUSANDS = "{x:,.10g}"


@styled
def why(rows: Sequence[Record]) -> Figure:
    """Draw each factor and the causes that make it up to 1. What adds to one lies left of 0."""
    rows = sorted(rows, key=lambda row: -row["nameplate_mw"])[:MOST_BARS]
    rows.sort(key=lambda row: -(row["factor"] or 0))
    figure, axes = canvas(1.5 + 0.28 * len(rows))
    place = np.arange(len(rows))
    left = np.zeros(len(rows))
    right = np.zeros(len(rows))
    bars = {}
    parts = {"factor": "Factor"} | CAUSES
    colours = [BLUE, "#f2c49b", "#c9ced6", ORANGE, "#9cc7e8"]
    colours += ["#8fcdb1", "#c7a3cc", "#e6dfa8"]
    for (key, label), colour in zip(parts.items(), colours, strict=True):
        values = np.nan_to_num(numbers(rows, key))
        if values.any():
            starts = np.where(values < 0, left, right)
            bars[label] = axes.barh(place, values, 0.75, starts, color=colour)
            left = left + np.minimum(values, 0)
            right = right + np.maximum(values, 0)
    axes.set_yticks(place, [short(row["name"]) for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Share of one MW")
    axes.tick_params(axis="y", length=0)
    legend(figure, list(bars.values()), list(bars))
    return figure


def _supply_layers(story: Record) -> dict[str, np.ndarray]:
    """Return the MW of each kind of supply in an event, with the largest classes first."""
    ranked = sorted(story["available_mw"].items(), key=lambda item: -np.mean(item[1]))
    layers = {name: np.array(mw) for name, mw in ranked[:MOST_CLASSES]}
    if len(ranked) > MOST_CLASSES:
        layers["Other classes"] = np.sum([mw for _, mw in ranked[MOST_CLASSES:]], axis=0)
    layers["Storage output"] = np.maximum(story["storage_mw"], 0)
    layers["Demand response"] = np.maximum(story["response_mw"], 0)
    return {name: mw for name, mw in layers.items() if mw.any()}


@styled
def event(story: Record) -> Figure:
    """Draw an event step by step. Generation is what was available, which may exceed the load."""
    has_storage = any(story["stored_mwh"])
    figure = Figure((8.4, 5.3 if has_storage else 4.2), layout="constrained")
    heights = [3.2, 1, 1] if has_storage else [3.2, 1]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    layers = _supply_layers(story)
    edges = np.arange(len(story["time"]) + 1)
    floor = np.zeros(len(story["time"]))
    handles = []
    for name, mw in layers.items():
        layer = {"facecolor": of_class(name), "edgecolor": "white", "linewidth": 0.4}
        handles.append(panels[0].stairs(floor + mw, edges, baseline=floor, fill=True, **layer))
        floor = floor + mw
    handles.append(panels[0].stairs(story["load_mw"], edges, baseline=None, color="black", lw=1.8))
    panels[1].stairs(story["shortfall_mw"], edges, fill=True, color=RED)
    if has_storage:
        panels[2].plot(edges[1:], story["stored_mwh"], color=GREEN)
    for axes, label in zip(panels, ("MW", "Shortfall MW", "Stored MWh"), strict=False):
        axes.set(ylabel=label, xlim=(0, edges[-1]), ylim=(0, None))
        axes.yaxis.set_major_formatter(StrMethodFormatter(THOUSANDS))
    time = pd.DatetimeIndex(story["time"])
    ticks = np.arange(0, len(time), max(len(time) // 7, 1))
    panels[-1].set_xticks(ticks, time[ticks].strftime("%H:%M\n%d %b"))
    figure.legend(handles, [*map(short, layers), "Load"], loc="outside right upper", reverse=True)
    return figure


@styled
def shift(found: Record) -> Figure:
    """Draw the net load and the risk by hour of the day, before and after an addition."""
    figure = Figure((8.4, 4.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    hours = np.array(found["hour"], float)
    handles = []
    for index, colour in enumerate((GREY, ORANGE)):
        handles += above.plot(hours + 0.5, found["net_load_mw"][index], color=colour, linewidth=2)
        per_cent = 100 * np.array(found["risk_share"][index])
        below.bar(hours + 0.3 + 0.4 * index, per_cent, 0.4, color=colour)
    above.set(ylabel="Net load (MW)")
    above.yaxis.set_major_formatter(StrMethodFormatter(THOUSANDS))
    below.set(xlabel="Hour of the day", ylabel="% of EUE", xlim=(0, 24), xticks=range(0, 25, 3))
    for axes in (above, below):
        axes.grid(axis="y")
    added = " and ".join(f"{mw:,.6g} MW {short(name)}" for name, mw in found["added_mw"].items())
    figure.legend(handles, ["Before", f"After adding {added}"], loc="outside lower center", ncols=2)
    return figure


@styled
def curve(points: Sequence[Record], variable: str, marked_mw: float | None = None) -> Figure:
    """Draw one figure of a curve against firm capacity, and mark any requirement."""
    figure = lines({"": points}, "firm_mw", variable, "Firm capacity added (MW)", CURVES[variable])
    figure.axes[0].yaxis.set_major_formatter("{x:,.10g}")
    if marked_mw is not None:
        axes = figure.axes[0]
        axes.axvline(marked_mw, color=GREY, linestyle="--", linewidth=1)
        axes.text(marked_mw, 0.97, " Requirement", transform=axes.get_xaxis_transform(), va="top")
    return figure


def total_cost(points: Sequence[Record], cheapest_margin: float) -> Figure:
    """Draw the total cost against the planning reserve margin, and mark its lowest point."""
    rows = [point | {"per_cent": 100 * point["planning_reserve_margin"]} for point in points]
    across = "Planning reserve margin (%)"
    figure = lines({"": rows}, "per_cent", "total_cost", across, "Cost of added MW and lost load")
    axes = figure.axes[0]
    axes.yaxis.set_major_formatter("{x:,.10g}")
    place = 100 * cheapest_margin
    axes.axvline(place, color=GREY, linestyle="--", linewidth=1)
    label = f" Least cost, at {cheapest_margin:.1%}"
    axes.text(place, 0.97, label, transform=axes.get_xaxis_transform(), va="top")
    return figure


def region_curves(points: Sequence[Record]) -> Figure:
    """Draw each region's MRI against the firm MW that are moved there."""
    series = defaultdict(list)
    for point in points:
        series[point["region"]].append(point)
    shown = dict(list(series.items())[: len(COLOURS)])
    return lines(shown, "moved_mw", "mri", "Firm MW moved to the region", "MRI (MWh per MW moved)")


def surface_curves(points: Sequence[Record], name: str, variable: str) -> Figure:
    """Draw a surface against the MW of one thing, with lines for a few amounts of the others."""
    series = defaultdict(list)
    for point in points:
        others = [
            f"{mw:,.6g} MW {other}" for other, mw in point["added_mw"].items() if other != name
        ]
        row = {"x": point["added_mw"][name], "y": point["elcc_mw"]}
        row |= {f"y_{key}": point.get(key) for key in ("stderr", "weather_stderr")}
        if variable == "marginal":
            for key in point:
                if "marginal" in key:
                    row[key.replace("marginal", "y")] = point[key][name]
        series[", ".join(others)].append(row)
    labels = list(series)
    chosen = np.unique(np.linspace(0, len(labels) - 1, MOST_LINES).round().astype(int))
    label = "Factor of the next MW" if variable == "marginal" else "ELCC of all that is added (MW)"
    shown = {labels[index]: series[labels[index]] for index in chosen}
    return lines(shown, "x", "y", f"{short(name)} added (MW)", label)


@styled
def surface(points: Sequence[Record]) -> Figure:
    """Draw ELCC as contours over the first two things added, with the least of any third."""
    rows = [[*point["added_mw"].values(), point["elcc_mw"]] for point in points]
    frame = pd.DataFrame(rows, dtype=float)
    names = list(points[0]["added_mw"])
    if len(names) > 2:
        frame = frame[frame[2] == frame[2].min()]
    grid = frame.pivot(index=1, columns=0, values=len(names))
    if min(grid.shape) < 2 or not frame[len(names)].std() > 0:
        varied = names[1] if grid.shape[1] < 2 else names[0]
        return surface_curves(points, varied, "elcc_mw")
    figure, axes = canvas(4)
    bands = axes.contourf(grid.columns, grid.index, grid.to_numpy(), 10, cmap="Blues")
    axes.contour(bands, colors="white", linewidths=0.6)
    axes.set(xlabel=f"{short(names[0])} added (MW)", ylabel=f"{short(names[1])} added (MW)")
    figure.colorbar(bands, label="ELCC (MW)")
    return figure


@styled
def cleared(case: Record) -> Figure:
    """Draw the MW of each class that were offered, and that each market took."""
    rows = sorted(market_tables.by_class(case), key=lambda row: -row["offered_mw"])[:MOST_BARS]
    figure, axes = canvas(1.5 + 0.34 * len(rows))
    place = np.arange(len(rows))
    names = list(market_tables.both(case))
    bars = [axes.barh(place, numbers(rows, "offered_mw"), 0.8, color="#dde2e8")]
    height = 0.3
    for index, name in enumerate(names):
        middle = place + (index - (len(names) - 1) / 2) * height
        bars.append(axes.barh(middle, numbers(rows, name), height, color=COLOURS[index]))
    axes.set_yticks(place, [short(row["name"]) for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="MW of nameplate")
    axes.xaxis.set_major_formatter(StrMethodFormatter(THOUSANDS))
    axes.tick_params(axis="y", length=0)
    legend(figure, bars, ["Offered", *names])
    return figure


@styled
def supply(case: Record) -> Figure:
    """Draw the offers in order of price for each accredited MW, and where each market stops."""
    figure, axes = canvas()
    markets = market_tables.both(case)
    handles = []
    for market, colour in zip(markets.values(), COLOURS, strict=False):
        factor = {offer["name"]: offer["factor"] or 0 for offer in market["offers"]}
        blocks = [block for block in market["offer_steps"] if factor[block["name"]] > LEAST_FACTOR]
        factors = np.array([factor[block["name"]] for block in blocks])
        price = numbers(blocks, "price") / factors
        accredited_mw = numbers(blocks, "mw") * factors
        order = np.argsort(price)
        edges = np.r_[0, np.cumsum(accredited_mw[order])]
        handles.append(axes.stairs(price[order], edges, baseline=None, color=colour, linewidth=1.6))
        bought_mw = numbers(blocks, "cleared_mw") @ factors
        axes.plot(bought_mw, market["clearing"]["price"], "o", color=colour, markersize=8)
    top = 2.5 * max(market["clearing"]["price"] for market in markets.values())
    axes.set(xlabel="Accredited MW on offer", ylabel="Price per accredited MW")
    axes.set_ylim(top=min(top or np.inf, axes.get_ylim()[1]), bottom=None if top == 0 else 0)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter(THOUSANDS))
    axes.grid()
    legend(figure, handles, list(markets))
    return figure
