"""The usual job: bring a system to its target, and accredit it there."""

import xarray as xr

from capacc.accreditation import totals
from capacc.accreditation.accredit import plan, run
from capacc.accreditation.settling import settled
from capacc.baseline.baseline import Baseline
from capacc.baseline.simulate import simulate
from capacc.errors import expect
from capacc.options import Accreditation, takes
from capacc.planning.calibration import calibrate, refined, shifts_of


@takes(Accreditation)
def accredit(baseline: Baseline, options: Accreditation) -> xr.Dataset:
    """Factors over `resource`, with paired standard errors. docs/methods.md has the equations.

    With three or more scenarios, a factor also has `weather_stderr`, the error from
    having these weather years and no others, and its range as one of them is left out. With
    `precision`, the baseline's store grows until every error is that small. With `calibrate`, the
    system is sampled again at the load that meets the target, and the weather errors are those at
    the target. Totals are among the attributes.

    >>> import capacc
    >>> baseline = capacc.simulate(capacc.load("ieee-rts-79"), samples=5_000)
    >>> found = capacc.accredit(baseline, by="class")
    >>> found.attrs["total_nameplate_mw"]
    3405.0
    """
    expect(baseline, Baseline, "simulate")
    options = settled(options)
    if not options.calibrate:
        return run(baseline, options)[0]
    plan(baseline.system, options)
    scale = refined(baseline, calibrate(baseline, options.calibrate), options.precision)
    system = baseline.system.scale_load(float(scale.load_scale))
    found = run(simulate(system, **vars(baseline._sampling)), options, shifts_of(scale))[0]
    error = float(scale.load_scale_stderr / scale.load_scale)
    return found.assign_attrs(totals.at_target(found.attrs, error, totals.PREFIX))
