"""What the factors come to: for the fleet, and for each unit beside its class."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from capacc.accreditation.directions import Direction
from capacc.accreditation.marginal import Credit, Method
from capacc.accreditation.results import stderr_of
from capacc.baseline.baseline import Baseline
from capacc.risk.noise import weather_stderr
from capacc.system import System, calendar

PREFIX = "total_"


def of(
    baseline: Baseline,
    method: Method,
    rows: Sequence[Direction],
    total: Direction,
    mean: Credit,
    load_shifts: np.ndarray,
) -> dict[str, float]:
    """As attributes. A reserve margin is given only if the rows are the whole fleet.

    `load_shifts` are the shares by which a calibrated load moves as each year is left out.
    """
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
    if mean.noise.shifts.size:
        factors, scales = (
            mean.factor + mean.noise.shifts,
            1 + load_shifts if load_shifts.size else 1,
        )
        left_out = {"accredited_mw": factors * nameplate_mw, "accredited_share": factors}
        left_out["accredited_reserve_margin"] = factors * per_peak / scales
        if load_shifts.size:
            left_out["peak_mw"] = peak_mw * (1 + load_shifts)
            left_out["reserve_margin"] = per_peak / (1 + load_shifts)
        found |= {f"{key}_weather_stderr": weather_stderr(x) for key, x in left_out.items()}
    return {PREFIX + key: float(value) for key, value in found.items()}


def at_target(found: Mapping[str, Any], scale_error: float, prefix: str = "") -> dict[str, float]:
    """The errors of the totals, where calibration has set the load to within this share of it.

    Accredited MW are taken to move in proportion to the load, which they roughly do.
    """
    errors = {}
    for name in (
        "accredited_mw",
        "accredited_share",
        "reserve_margin",
        "accredited_reserve_margin",
    ):
        if (value := found.get(prefix + name)) is not None:
            own, size = found.get(f"{prefix}{name}_stderr", 0), value + name.endswith("margin")
            if own is not None:
                errors[f"{prefix}{name}_stderr"] = math.hypot(own, size * scale_error)
    return errors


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
