"""What the factors come to: for the whole system, and for each unit beside its class."""

import math
from collections.abc import Sequence

import numpy as np

from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Method
from capacc.analyses.accreditation.results import with_floors
from capacc.analyses.reliability.peaks import median_peak_mw
from capacc.results.table import Table
from capacc.stats.estimate import Estimate, Figure, where
from capacc.system import System, calendar, service
from capacc.system.description import home_load_mw, home_resources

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
    has_all = all(name in own or not system.nameplate_mw(name) for name in home_resources(system))
    is_whole = has_all and not any(row.is_new and row.name in total.members for row in rows)
    nameplate_mw = service.installed_mw(system) if is_whole else total.nameplate_mw
    highest_mw = float(home_load_mw(system)[calendar.counted(system)].max())
    peak_mw = highest_mw * samples.load_ratio
    median_mw = median_peak_mw(samples)

    def margin(mw: Figure, over_mw: Figure) -> Figure:
        return mw / over_mw - 1 if is_whole and float(over_mw) > 0 else mw * math.nan

    found: dict[str, Figure] = {
        "nameplate_mw": nameplate_mw,
        "accredited_mw": accredited_mw,
        "accredited_share": share * (total.nameplate_mw / nameplate_mw if nameplate_mw else 1),
        "median_peak_mw": median_mw,
        "planning_reserve_margin": margin(nameplate_mw, median_mw),
        "accredited_planning_reserve_margin": margin(accredited_mw, median_mw),
        "peak_mw": peak_mw,
        "reserve_margin": margin(nameplate_mw, peak_mw),
        "accredited_reserve_margin": margin(accredited_mw, peak_mw),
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
    all_classes = [part.class_ for part in home_resources(system).values()]
    names, counts = np.unique(all_classes, return_counts=True)
    is_alone = np.isin(own_classes, names[counts == 1])
    ratios = where(is_alone, ratios.value, ratios)
    return units.with_columns("resource", {"factor_over_class": ratios.without_weather()})
