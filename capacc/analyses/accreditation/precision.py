"""Add samples until every factor is as precise as was asked."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from capacc.analyses.accreditation.at_target import AtTarget
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Method
from capacc.analyses.accreditation.results import Credits
from capacc.messages import ESTIMATE
from capacc.samples.sample_set import SampleSet
from capacc.samples.simulate import grown_until
from capacc.system.description import maintenance_of

MOST_FROM_LOAD = 0.8  # The share of a precision that the error of a calibration may take up.


class Attempt(NamedTuple):
    """Factors, and the warnings that they call for if they turn out to be the last."""

    baseline: SampleSet
    tables: list[xr.Dataset]
    rows: list[list[Direction]]  # Of each table.
    warn: Callable[[], None]


def pooled(method: Method, rows: Sequence[Direction], found: Credits) -> Credits:
    """Resources that are alike in all but name have one true factor, so each gets their mean."""
    system, alike = method.estimator.model.system, defaultdict(list)
    for row in rows:
        if list(row.members) == [row.name]:
            part = system.resources[row.name]
            windows = frozenset(
                replace(w, name="") for w in maintenance_of(system).get(row.name, ())
            )
            is_ranked = system.storage_policy == "priority" and hasattr(part, "priority")
            if not is_ranked:  # There the name breaks ties.
                alike[replace(part, name=""), windows, row.is_new].append(row.name)
    groups = [
        [(kind, name) for name in names]
        for names in alike.values()
        for kind in ("factor", "power_factor", "energy_factor")
        if len(names) > 1 and (kind, names[0]) in found
    ]
    means = method.combine([[(1 / len(keys), found[key]) for key in keys] for keys in groups])
    shared: Credits = {}
    for keys, mean in zip(groups, means, strict=True):
        mri, mri_stderr = np.mean([(found[key].mri, found[key].mri_stderr) for key in keys], axis=0)
        same = {"factor": mean.factor, "noise": mean.noise, "mri": mri, "mri_stderr": mri_stderr}
        shared |= {key: replace(found[key], **same) for key in keys}
    return shared


def reach(
    baseline: SampleSet,
    precision: float,
    attempt: Callable[[SampleSet], Attempt],
    at_target: AtTarget,
) -> Attempt:
    """A resource with no factor holds nothing up. Nor does an error that samples cannot lower."""

    def measure(baseline: SampleSet) -> tuple[float, str, Attempt]:
        found = attempt(baseline)
        errors = found.tables[0].stderr.fillna(0)
        allowed = max(at_target.largest / (MOST_FROM_LOAD * precision), 1)
        return float(errors.max()) / allowed, errors.idxmax().item(), found

    found = grown_until(baseline, precision, measure)
    if at_target.largest > MOST_FROM_LOAD * precision and found.tables[0].stderr.max() > precision:
        ESTIMATE.warn(
            f"Some factors move so much with the load that its calibration alone leaves them an "
            f"error of {at_target.largest:.2g}. For less, ask for a finer --precision."
        )
    return found
