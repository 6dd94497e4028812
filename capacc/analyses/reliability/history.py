"""Which days and hours of the history hold the risk."""

import numpy as np
import xarray as xr

from capacc.engine.evaluate import shadow_prices
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.model.shapes import history_rows
from capacc.errors import InputError, in_full
from capacc.results.table import Table
from capacc.samples.samples import Samples
from capacc.stats.estimate import least_stderr
from capacc.stats.metrics import FEW_SHORTFALLS
from capacc.stats.sums import Sums
from capacc.system import System, bins
from capacc.system.demand import load_shares
from capacc.system.description import at_home, home_regions
from capacc.system.history import History

FEW_DAYS = 5
"""Half the risk on this many days is about one storm or one heat wave."""

DAYS_AMONG = 4
"""That is news only if they are at most one in this many of the days that can be drawn."""


def history_of(system: System) -> History:
    if system.history is None:
        raise InputError(f"{system.name} has no table history, so it draws no historical days.")
    return system.history


def by_day(samples: Samples) -> Table:
    """Return each historical day's bin and its share of the unserved energy, in order of date."""
    history = history_of(samples.system)
    found = bins.bins_of(samples.system)
    by_group_mwh = samples.tallies.by_history_mwh
    with_total = np.column_stack([by_group_mwh.sum(axis=1), by_group_mwh])
    means = Sums.of_groups(with_total, samples.as_stored.count).mean()
    shares = means[1:] / means[0]
    # A share of 0 or 1 shows no spread, though one more shortfall could have fallen elsewhere.
    least = least_stderr(samples.model.is_random, samples.effective_shortfalls)
    shares = shares.with_least_error(np.where(shares.plain_stderr > 0, 0.0, least))
    labels = {
        "date": history.dates.astype(str).astype(object),
        "bin": np.array(found.names, object)[found.of_history],
    }
    table = Table("history_days").with_labels("date", labels)
    return Table(table.name, table.with_columns("date", {"risk_share": shares}).dataset)


def concentration(samples: Samples) -> list[str]:
    """Say so if a few historical days hold most of the risk, as the factors then rest on those."""
    history = samples.system.history
    if history is None or samples.short_samples < FEW_SHORTFALLS:
        return []
    mwh = samples.tallies.by_history_mwh.sum(axis=0)
    worst = np.argsort(-mwh, kind="stable")[:FEW_DAYS]
    held = np.cumsum(mwh[worst]) / mwh.sum()
    count = int(np.argmax(held > 0.5)) + 1
    if not held[-1] > 0.5 or samples.model.chains.days.members.size < DAYS_AMONG * count:
        return []
    return [
        f"The risk rests on few historical days: {held[count - 1]:.0%} of all unserved energy "
        f"falls on draws of {in_full(map(str, history.dates[worst[:count]]))}. No error bar "
        "covers that. To see what the figures owe to a day, change its weight in history_days."
    ]


def _prices(model: Model, _: range, episodes: Episodes) -> np.ndarray:
    """Sum the shadow prices by (row of the history, region)."""
    rows = history_rows(episodes.out)
    count = len(model.shapes.arrays.drawn)
    return np.column_stack([np.bincount(rows, x, count) for x in shadow_prices(model, episodes).T])


def by_hour(samples: Samples) -> xr.Dataset:
    """Return each historical hour's share of what a perfect MW is worth, in all and by region.

    A unit's marginal factor is the sum of its availability times the weights of its region, if it
    has no other outages. `weight` is for a MW that is spread by load share, and sums to 1.
    """
    system = samples.system
    history = history_of(system)
    prices = samples.reduce("history hours", _prices, remember=True)
    spread = prices @ load_shares(system)
    total = spread.sum() or np.nan
    return xr.Dataset(
        {
            "weight": ("time", spread / total),
            "region_weight": (("time", "region"), at_home(system, prices) / total),
        },
        {"time": history.time, "region": home_regions(system)},
    )


def hours_that_matter(hours: xr.Dataset) -> Table:
    """Return a row for each historical hour that has a weight, with a column for each region."""
    weighty = hours.isel(time=(hours.region_weight.fillna(0) != 0).any("region").values)
    columns = {"weight": weighty.weight.values}
    if weighty.region.size > 1:
        by_region = zip(weighty.region.values, weighty.region_weight.values.T, strict=True)
        columns |= {f"weight:{region}": weights for region, weights in by_region}
    table = Table("history_hours").with_labels("time", {"time": weighty.time.values})
    return table.with_columns("time", columns)
