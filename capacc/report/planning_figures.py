"""Figures of causes, events, curves, surfaces and markets, from plain records."""

from collections import defaultdict
from collections.abc import Sequence

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from capacc.report import market_tables
from capacc.report.figures import COLOURS, MOST_BARS, canvas, legend, lines, numbers, short, styled
from capacc.report.wording import CAUSES
from capacc.study.records import Record

CURVES = {
    "eue": "EUE (MWh)",
    "lolh": "LOLH (h)",
    "lold": "LOLD (d)",
    "mri": "MRI (MWh per MW)",
    "price": "Price",
}
MOST_LINES, MOST_CLASSES = 6, 8
THOUSANDS = "{x:,.10g}"


@styled
def why(rows: Sequence[Record]) -> Figure:
    """Each bar runs from the factor to 1. What adds to a factor lies to the left of 0."""
    rows = sorted(rows, key=lambda row: -row["nameplate_mw"])[:MOST_BARS]
    rows.sort(key=lambda row: -(row["factor"] or 0))
    figure, axes = canvas(1.5 + 0.28 * len(rows))
    place, (left, right), bars = np.arange(len(rows)), np.zeros((2, len(rows))), {}
    parts = {"factor": "Factor"} | CAUSES
    colours = [COLOURS[0], "#f2c49b", "#c9ced6", COLOURS[1], "#9cc7e8"]
    colours += ["#8fcdb1", "#c7a3cc", "#e6dfa8"]
    for (key, label), colour in zip(parts.items(), colours, strict=True):
        if (values := np.nan_to_num(numbers(rows, key))).any():
            bars[label] = axes.barh(
                place, values, 0.75, np.where(values < 0, left, right), color=colour
            )
            left, right = left + np.minimum(values, 0), right + np.maximum(values, 0)
    axes.set_yticks(place, [short(row["name"]) for row in rows])
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Share of one MW")
    axes.tick_params(axis="y", length=0)
    legend(figure, list(bars.values()), list(bars))
    return figure


@styled
def event(story: Record) -> Figure:
    """Generation is what was available, which may be more than the load."""
    has_storage = any(story["stored_mwh"])
    figure = Figure((8.4, 4.2 + 1.1 * has_storage), layout="constrained")
    heights = [3.2, 1, 1][: 2 + has_storage]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    ranked = sorted(story["available_mw"].items(), key=lambda item: -np.mean(item[1]))
    layers = {name: np.array(mw) for name, mw in ranked[:MOST_CLASSES]}
    if ranked[MOST_CLASSES:]:
        layers["Other classes"] = np.sum([mw for _, mw in ranked[MOST_CLASSES:]], axis=0)
    layers |= {"Storage output": np.maximum(story["storage_mw"], 0)}
    layers |= {"Demand response": np.maximum(story["response_mw"], 0)}
    layers = {name: mw for name, mw in layers.items() if mw.any()}
    edges = np.arange(len(story["time"]) + 1)
    colours, floor, handles = matplotlib.colormaps["Set3"], np.zeros(edges.size - 1), []
    for index, mw in enumerate(layers.values()):
        colour = colours([4, 0, 2, 6, 5, 11, 9, 7, 8, 10, 1][index])
        handles.append(panels[0].stairs(floor + mw, edges, baseline=floor, fill=True, color=colour))
        floor = floor + mw
    handles.append(panels[0].stairs(story["load_mw"], edges, baseline=None, color="black", lw=1.8))
    panels[1].stairs(story["shortfall_mw"], edges, fill=True, color=COLOURS[4])
    if has_storage:
        panels[2].plot(edges[1:], story["stored_mwh"], color=COLOURS[2])
    for axes, label in zip(panels, ("MW", "Short MW", "Stored MWh"), strict=False):
        axes.set(ylabel=label, xlim=(0, edges[-1]), ylim=(0, None))
        axes.yaxis.set_major_formatter(StrMethodFormatter(THOUSANDS))
    time = pd.DatetimeIndex(story["time"])
    ticks = edges[:-1][:: max(len(time) // 7, 1)]
    panels[-1].set_xticks(ticks, time[ticks].strftime("%H:%M\n%d %b"))
    figure.legend(handles, [*map(short, layers), "Load"], loc="outside right upper", reverse=True)
    return figure


@styled
def curve(points: Sequence[Record], variable: str, marked_mw: float | None = None) -> Figure:
    """`marked_mw` is the requirement, if there is one."""
    figure = lines({"": points}, "firm_mw", variable, "Firm capacity added (MW)", CURVES[variable])
    if marked_mw is not None:
        axes = figure.axes[0]
        axes.axvline(marked_mw, color=COLOURS[5], linestyle="--", linewidth=1)
        axes.text(marked_mw, 0.97, " Requirement", transform=axes.get_xaxis_transform(), va="top")
    return figure


def region_curves(points: Sequence[Record]) -> Figure:
    series = defaultdict(list)
    for point in points:
        series[point["region"]].append(point)
    shown = dict(list(series.items())[: len(COLOURS)])
    return lines(shown, "moved_mw", "mri", "Firm MW moved to the region", "MRI (MWh per MW moved)")


def surface_curves(points: Sequence[Record], name: str, variable: str) -> Figure:
    """Against the MW of one thing, with a line for each of a few amounts of the others."""
    series = defaultdict(list)
    for point in points:
        others = [
            f"{mw:,.6g} MW {other}" for other, mw in point["added_mw"].items() if other != name
        ]
        row = {"x": point["added_mw"][name], "y": point["elcc_mw"]}
        row |= {f"y_{key}": point.get(key) for key in ("stderr", "weather_stderr")}
        if variable == "marginal":
            row |= {
                k.replace("marginal", "y"): x[name] for k, x in point.items() if "marginal" in k
            }
        series[", ".join(others)].append(row)
    labels = list(series)
    chosen = np.unique(np.linspace(0, len(labels) - 1, MOST_LINES).round().astype(int))
    label = "Factor of the next MW" if variable == "marginal" else "ELCC of all that is added (MW)"
    shown = {labels[index]: series[labels[index]] for index in chosen}
    return lines(shown, "x", "y", f"{short(name)} added (MW)", label)


@styled
def surface(points: Sequence[Record]) -> Figure:
    """Contours over the first two things added, with the least of any third."""
    frame = pd.DataFrame([[*p["added_mw"].values(), p["elcc_mw"]] for p in points], dtype=float)
    names = list(points[0]["added_mw"])
    if len(names) > 2:
        frame = frame[frame[2] == frame[2].min()]
    grid = frame.pivot(index=1, columns=0, values=len(names))
    if min(grid.shape) < 2 or not frame[len(names)].std() > 0:
        return surface_curves(points, names[grid.shape[1] < 2], "elcc_mw")
    figure, axes = canvas(4)
    bands = axes.contourf(grid.columns, grid.index, grid.to_numpy(), 10, cmap="Blues")
    axes.contour(bands, colors="white", linewidths=0.6)
    axes.set(xlabel=f"{short(names[0])} added (MW)", ylabel=f"{short(names[1])} added (MW)")
    figure.colorbar(bands, label="ELCC (MW)")
    return figure


@styled
def cleared(case: Record) -> Figure:
    """The MW of each class that were offered, and that each market took."""
    rows = sorted(market_tables.by_class(case), key=lambda row: -row["offered_mw"])[:MOST_BARS]
    figure, axes = canvas(1.5 + 0.34 * len(rows))
    place, names = np.arange(len(rows)), list(market_tables.both(case))
    bars, height = [axes.barh(place, numbers(rows, "offered_mw"), 0.8, color="#dde2e8")], 0.3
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
    """The offers in order of price for each accredited MW, and where each market stops."""
    figure, axes = canvas()
    handles, markets = [], market_tables.both(case)
    for market, colour in zip(markets.values(), COLOURS, strict=False):
        factor = {offer["name"]: offer["factor"] or 0 for offer in market["offers"]}
        steps = [step for step in market["offer_steps"] if factor[step["name"]] > 1e-6]
        each = np.array([factor[step["name"]] for step in steps])
        order = np.argsort(price := numbers(steps, "price") / each)
        edges = np.r_[0, np.cumsum((numbers(steps, "mw") * each)[order])]
        handles.append(axes.stairs(price[order], edges, baseline=None, color=colour, linewidth=1.6))
        bought_mw = numbers(steps, "cleared_mw") @ each
        axes.plot(bought_mw, market["clearing"]["price"], "o", color=colour, markersize=8)
    top = 2.5 * max(market["clearing"]["price"] for market in markets.values())
    axes.set(xlabel="Accredited MW on offer", ylabel="Price per accredited MW")
    axes.set_ylim(top=min(top or np.inf, axes.get_ylim()[1]), bottom=None if top == 0 else 0)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter(THOUSANDS))
    axes.grid()
    legend(figure, handles, list(markets))
    return figure
