"""Credits as a dataset, with their settings."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from capacc.analyses.accreditation import steps
from capacc.analyses.accreditation.directions import Direction
from capacc.analyses.accreditation.marginal import Credit, Method
from capacc.analyses.accreditation.settling import SHARED
from capacc.options import Accreditation
from capacc.samples.sample_set import SampleSet
from capacc.stats.noise import Weather, least_stderr

Credits = dict[tuple[str, str], Credit]
"""By the variable that each goes to, and the name of its row."""

MARGINAL = "marginal factor times nameplate"
EXTRAS = ("power_factor", "energy_factor", "interaction")


def settings(method: Method, options: Accreditation) -> dict[str, Any]:
    found: dict[str, Any] = {
        name: getattr(options, name) for name in ("method", "metric", "risk", "by", "addition")
    }
    found |= {"joint": int(options.joint), "reference": options.reference or "load share"}
    found |= {"precision": options.precision} if options.precision else {}
    is_marginal, model = options.addition == "marginal", method.estimator.model
    whole = "share of the worth of all" if options.addition in SHARED else "worth of the whole"
    found["accredited_as"] = MARGINAL if is_marginal else whole
    if method.name in ("elcc", "efc") or not is_marginal:
        found |= {"solver": method.solver, "tolerance_mw": method.tolerance}
    if method.name == "mri":
        found["difference"] = "central" if method.central else "forward"
    if not method.is_pathwise:
        asked_mw = (
            method.step_mw if is_marginal else steps.parse_step(options.step) or Accreditation.step
        )
        return found | {"step_mw": asked_mw}
    if method.name == "ipa-paper" or not model.has_jumps:
        return found | {"derivative": "pathwise"}
    if not method.estimator.takes_paired_step:
        width_mw = round(sum(method.estimator.evaluator.smoothing.widest_mw), 9)
        return found | {"derivative": "pathwise with jumps", "step_mw": width_mw}
    return found | {"derivative": "paired step", "step_mw": model.paired_step_mw}


def stderr_of(baseline: SampleSet, method: Method, row: Direction, credit: Credit) -> float:
    """The samples' own error, but no less than the kind of sample that was not drawn could make it.

    A typical shortfall moves a factor by up to the ceiling, over the count of shortfalls.
    """
    model, noise = method.estimator.model, credit.noise
    if math.isnan(credit.factor):
        return math.nan
    if not model.is_random or row.per_mw == method.firm:
        return noise.stderr if noise.stderr > 1e-12 else 0.0
    hits = min(baseline.effective_shortfalls, method.estimator.risk.support(baseline.samples))
    if hits < 2 or math.isnan(noise.stderr):
        return math.nan
    # A variance is a difference of large sums, so an error this small is only their rounding.
    if noise.plain_stderr < 1e-5 * max(abs(credit.factor), 1) / math.sqrt(hits):
        noise = noise._replace(plain_stderr=0.0, effective_size=0.0)
    least = noise.scarcity and noise.scarcity * method.ceiling / hits
    if can_fail := [share for name, share in row.shares.items() if name in model.failing]:
        # A reliable unit may never have been seen out in a shortfall.
        hits = min(hits, baseline.equal_shortfalls)
        least = max(least, least_stderr(max(can_fail) * abs(credit.factor), hits))
    return max(noise.stderr, least)


def tabulate(
    baseline: SampleSet,
    method: Method,
    rows: Sequence[Direction],
    found: Credits,
    kind: str,
    settings: dict[str, Any],
) -> xr.Dataset:
    def column(values: Iterable[Any], dtype: type = float, **attributes: str) -> tuple:
        array: np.ndarray = np.array(list(values), dtype)
        return "resource", array + 0.0 if dtype is float else array, attributes  # No -0.0.

    pairs = [(row, found[kind, row.name]) for row in rows]
    variables = {
        "factor": column((c.factor for _, c in pairs), long_name="accredited MW per MW"),
        "stderr": column(stderr_of(baseline, method, *pair) for pair in pairs),
        "nameplate_mw": column((row.nameplate_mw for row in rows), units="MW"),
        "accredited_mw": column(
            (c.factor * row.nameplate_mw for row, c in pairs),
            units="MW",
            long_name=settings["accredited_as"],
        ),
        "evaluations": column((c.evaluations for _, c in pairs), int),
    }
    if any(c.noise.shifts.size for _, c in pairs):
        weather = [Weather.of(c.factor + c.noise.shifts) for _, c in pairs]
        variables |= zip(Weather._fields, map(column, zip(*weather, strict=True)), strict=True)
    if not all(math.isnan(c.mri) for _, c in pairs):
        variables["mri"] = column((c.mri for _, c in pairs), long_name="fall in risk per MW")
        is_random = method.estimator.model.is_random
        variables["mri_stderr"] = column(
            math.nan if is_random and not c.mri else c.mri_stderr for _, c in pairs
        )
    for extra in EXTRAS:
        some = [found.get((extra, row.name)) for row in rows]
        if any(some):
            variables[extra] = column(c.factor if c else math.nan for c in some)
            variables[f"{extra}_stderr"] = column(c.noise.stderr if c else math.nan for c in some)
    coords = {
        "resource": column((row.name for row in rows), object),
        "class": column((row.class_ for row in rows), object),
        "region": column((row.region for row in rows), object),
    }
    return xr.Dataset(variables, coords, baseline.attributes(method.estimator.evaluator) | settings)
