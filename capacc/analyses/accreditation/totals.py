"""What the factors come to: for the fleet, and for each unit beside its class."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.analyses.accreditation.results import stderr_of
from capacc.samples.sample_set import SampleSet
from capacc.stats.noise import NO_SHIFTS, weather_stderr
from capacc.system import System, calendar

PREFIX = "total_"


class LoadScale(NamedTuple):
    """What a calibration did to the load."""

    scale: float
    error: float | None  # From sampling, as a share of the load.
    shifts: np.ndarray  # The share by which the load moves as each weather year is left out.
    firm_mw: float | None = None  # If it added these instead. The error and shifts are then theirs.


AS_GIVEN = LoadScale(1.0, None, NO_SHIFTS)


def of(
    baseline: SampleSet,
    method: Method,
    rows: Sequence[Direction],
    total: Direction,
    mean: Credit,
    load: LoadScale,
) -> dict[str, float]:
    """As attributes. A reserve margin is given only if the rows are the whole fleet."""
    system, nameplate_mw = baseline.system, total.nameplate_mw
    own = {name for row in rows if not row.is_new for name in row.members}
    has_all = all(name in own or not system.nameplate_mw(name) for name in system.resources)
    peak_mw = float(system.load_mw.sum(axis=1)[calendar.counted(system)].max())
    is_fleet = has_all and not any(r.is_new and r.name in total.members for r in rows)
    per_peak = nameplate_mw / peak_mw if is_fleet and peak_mw > 0 else math.nan
    stderr = stderr_of(baseline, method, total, mean)
    found = {
        "nameplate_mw": nameplate_mw,
        "accredited_mw": mean.factor * nameplate_mw,
        "accredited_mw_stderr": stderr * nameplate_mw,
        "accredited_share": mean.factor,
        "accredited_share_stderr": stderr,
        "peak_mw": peak_mw,
        "reserve_margin": per_peak - 1,
        "accredited_reserve_margin": mean.factor * per_peak - 1,
        "accredited_reserve_margin_stderr": stderr * per_peak,
    }
    if load.firm_mw is not None:
        found["accredited_requirement_mw"] = found["accredited_mw"] + load.firm_mw
        errors = found["accredited_mw_stderr"], math.nan if load.error is None else load.error
        found["accredited_requirement_mw_stderr"] = math.hypot(*errors)
        if mean.noise.shifts.size == load.shifts.size > 0:
            shifts_mw = mean.noise.shifts * nameplate_mw + load.shifts
            found["accredited_requirement_mw_weather_stderr"] = weather_stderr(shifts_mw)
        load = AS_GIVEN
    if load.error is not None:  # Accredited MW move about in proportion to the load.
        for name in (
            "accredited_mw",
            "accredited_share",
            "reserve_margin",
            "accredited_reserve_margin",
        ):
            size, key = found[name] + name.endswith("margin"), f"{name}_stderr"
            found[key] = math.hypot(found.get(key, 0), size * load.error)
    if mean.noise.shifts.size:
        factors, scales = (
            mean.factor + mean.noise.shifts,
            1 + load.shifts if load.shifts.size else 1,
        )
        left_out = {"accredited_mw": factors * nameplate_mw, "accredited_share": factors}
        left_out["accredited_reserve_margin"] = factors * per_peak / scales
        if load.shifts.size:
            left_out["peak_mw"] = peak_mw * (1 + load.shifts)
            left_out["reserve_margin"] = per_peak / (1 + load.shifts)
        found |= {f"{key}_weather_stderr": weather_stderr(x) for key, x in left_out.items()}
    return {PREFIX + key: float(value) for key, value in found.items()}


def with_class_ratios(system: System, units: xr.Dataset, means: xr.Dataset) -> xr.Dataset:
    """Each unit's factor over its class's.

    The error is the most that it could be, whichever way the two factors move together.
    """
    names, classes = units.resource.values, units["class"].values
    is_own = np.array([name in system.resources for name in names])
    there = Counter(part.class_ for part in system.resources.values())
    table = means[["factor", "stderr"]].to_dataframe().reindex(classes)
    mean = table.factor.where(is_own & (table.factor > 0)).to_numpy()
    ratio = units.factor.values / mean
    stderr = (units.stderr.values + np.abs(ratio) * table.stderr.to_numpy()) / mean
    return units.assign(
        factor_over_class=("resource", ratio),
        factor_over_class_stderr=("resource", stderr * [there[name] > 1 for name in classes]),
    )
