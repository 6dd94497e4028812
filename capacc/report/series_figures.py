"""The mean day and the year of each series, in which a wrong zone, unit or gap is plain to see."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from capacc.errors import InputError, in_full
from capacc.messages import MACHINE
from capacc.report.figures import BLUE, COLOURS, short, styled
from capacc.system import System, calendar, physics

ROWS_IN_AN_IMAGE = 24
"""An image with more series than this would be too tall to look through."""

ROWS_ON_A_PAGE = 8
"""So many series give a page of a PDF about the shape of a sheet of paper."""


def _series(system: System) -> dict[str, np.ndarray]:
    """Return each of the user's series, by its title."""
    loads = zip(system.regions, system.load_mw.T, strict=True)
    found = {f"Load in MW: {name}": load_mw for name, load_mw in loads}
    for what, named in (("Temperature", system.temperature), ("Profile", system.profiles)):
        found |= {f"{what}: {name}": values for name, values in named.items()}
    found |= {f"Series: {name}": values for name, values in system.series.items()}
    # Seasonal ratings are two figures, and no series of the user's.
    return {name: found[name] for name in found if not name.startswith("Profile: rated ")}


@styled
def days_and_years(system: System, series: Mapping[str, np.ndarray]) -> Figure:
    """Draw a row of two plots for each series. Weather years are laid over one another."""
    figure = Figure((11, 0.6 + 1.7 * len(series)), layout="constrained")
    rows = figure.subplots(len(series), 2, squeeze=False, width_ratios=(1, 2), sharey="row")
    hours = physics.clock_h(system)
    seasons = calendar.season_of(system)
    days = system.time.astype("datetime64[D]")
    starts = calendar.starts(system)
    first_day_of_scenario = np.repeat(days[starts[:-1]], np.diff(starts))
    dates = days[0] + (days - first_day_of_scenario)
    for (left, right), (name, values) in zip(rows, series.items(), strict=True):
        values = np.where(np.isfinite(values), values, np.nan)
        for index, months in enumerate(("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")):
            chosen = seasons == index
            if chosen.any():
                day = physics.mean_day(hours[chosen], values[chosen])
                left.plot(*day, ".-", markersize=3, color=COLOURS[index], label=months)
        left.set(xlim=(0, 24), xticks=range(0, 25, 6))
        what, _, own = name.partition(": ")
        left.set_title(f"{what}: {short(own)}", loc="left", fontsize=10)
        year = pd.Series(values).groupby(dates).agg(["min", "mean", "max"])
        right.fill_between(year.index, year["min"], year["max"], color="#c9d6e6", linewidth=1)
        right.plot(year.index, year["mean"], ".-", markersize=2, color=BLUE, linewidth=1)
        ticks = AutoDateLocator(minticks=2)
        right.xaxis.set_major_locator(ticks)
        right.xaxis.set_major_formatter(ConciseDateFormatter(ticks, show_offset=False))
        left.grid()
        right.grid()
    rows[0, 1].set_title("Each day's mean and range, over all scenarios", loc="left", fontsize=10)
    rows[-1, 0].set_xlabel("Hour of the mean day")
    figure.legend(*rows[0, 0].get_legend_handles_labels(), loc="outside lower left", ncols=4)
    return figure


@styled
def save(system: System, path: Path) -> None:
    """Draw a system's series into a file. Only a PDF has room for any number of them."""
    series = list(_series(system).items())
    kind = path.suffix.lower()
    if kind not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot draw {path.name}. Give a .png, .svg or .pdf file.")
    try:
        if kind == ".pdf":
            with PdfPages(path) as pages:
                for at in range(0, len(series), ROWS_ON_A_PAGE):
                    pages.savefig(days_and_years(system, dict(series[at : at + ROWS_ON_A_PAGE])))
            return
        days_and_years(system, dict(series[:ROWS_IN_AN_IMAGE])).savefig(path, dpi=100)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    rest = [name for name, _ in series[ROWS_IN_AN_IMAGE:]]
    if rest:
        MACHINE.note(f"{path.name} has no room for {in_full(rest)}. A .pdf file has them all.")
