"""What the factors come to: for the whole system, and for each unit beside its class."""

import math
from collections.abc import Sequence

import numpy as np

from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Method
from capacc.analyses.accreditation.results import with_floors
from capacc.results.table import Table
from capacc.stats.estimate import Estimate, Figure, where
from capacc.system import System, calendar

PREFIX = "total_"


def of(
    method: Method, rows: Sequence[Direction], total: Direction, mean: Estimate
) -> dict[str, Figure]:
    """Return the totals of some rows, whose weighted `mean` factor is that of `total`.

    The reserve margins are NaN unless the rows are the whole system.
    """
    samples = method.risk.samples
    system = samples.system
    share = with_floors(method, [total], mean.reshape(1))[0]
    accredited_mw = share * total.nameplate_mw

    own = {name for row in rows if not row.is_new for name in row.members}
    has_all = all(name in own or not system.nameplate_mw(name) for name in system.resources)
    has_new = any(row.is_new and row.name in total.members for row in rows)
    highest_mw = float(system.load_mw.sum(axis=1)[calendar.counted(system)].max())
    peak_mw = highest_mw * samples.load_ratio
    has_margin = has_all and not has_new and highest_mw > 0
    per_peak = (1 if has_margin else math.nan) / (peak_mw if highest_mw > 0 else 1)

    found: dict[str, Figure] = {
        "nameplate_mw": total.nameplate_mw,
        "accredited_mw": accredited_mw,
        "accredited_share": share,
        "peak_mw": peak_mw,
        "reserve_margin": total.nameplate_mw * per_peak - 1,
        "accredited_reserve_margin": accredited_mw * per_peak - 1,
    }
    for drift in samples.all_drifts:
        if drift.kind == "firm":
            found["accredited_requirement_mw"] = accredited_mw + drift.amount
    return {PREFIX + key: figure for key, figure in found.items()}


def with_class_ratios(system: System, units: Table, classes: Table) -> Table:
    """Add each unit's factor over that of its class."""
    place = {name: index for index, name in enumerate(classes.dataset.resource.values)}
    own_classes = units.dataset["class"].values
    means = classes.estimates["factor"][[place.get(name, 0) for name in own_classes]]
    is_own = [name in system.resources for name in units.dataset.resource.values]
    has_mean = np.array(is_own) & np.isin(own_classes, list(place)) & (means.value > 0)
    ratios = where(has_mean, units.estimates["factor"] / means, math.nan)
    all_classes = [part.class_ for part in system.resources.values()]
    names, counts = np.unique(all_classes, return_counts=True)
    is_alone = np.isin(own_classes, names[counts == 1])
    ratios = where(is_alone, ratios.value, ratios)
    return units.with_columns("resource", {"factor_over_class": ratios.without_weather()})
