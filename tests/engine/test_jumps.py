"""IPA where demand response makes unserved energy jump."""

import numpy as np
import pytest
from expected import JUMPS, expecting
from jumping import NAMES, PROGRAMMES, coverage, factors_of, slopes, system_with
from systems import small, unit

import capacc
from capacc import CapaccWarning, DemandResponse


def gaps(baseline, slope):
    """From a central difference on the same samples, in errors: a firm MW's, then the factors'."""
    ours, central = slopes(baseline, slope=slope), slopes(baseline, 1.0)
    (a, a_each), (b, b_each) = factors_of(ours), factors_of(central)
    firm = ours[:, 0] - central[:, 0]
    stderr = np.c_[firm, a_each - b_each].std(axis=0) / np.sqrt(firm.size)
    return np.abs(np.r_[firm.mean(), a - b]) / stderr


@pytest.mark.parametrize("kind", PROGRAMMES)
@pytest.mark.parametrize("samples", [30_000, pytest.param(150_000, marks=pytest.mark.statistical)])
def test_ipa_equals_a_central_difference_and_the_pathwise_slope_does_not(kind, samples):
    baseline = capacc.simulate(system_with(kind), samples)
    assert gaps(baseline, "exact").max() < 4
    assert gaps(baseline, "pathwise").max() > 5


@expecting(JUMPS)  # A warned interval must cover too.
@pytest.mark.statistical
@pytest.mark.parametrize("kind", ["calls", "debts"])
def test_intervals_cover_the_central_difference(kind):
    assert coverage(kind, 100, 2000, 600_000).min() >= 0.9


def test_prices_curves_and_surfaces_have_the_jumps_too():
    baseline = capacc.simulate(system_with("calls"), 3000)
    found, firm = capacc.accredit(baseline, resources=NAMES), -slopes(baseline)[:, 0].mean()
    assert found.derivative == "pathwise with jumps"
    assert firm != pytest.approx(-slopes(baseline, slope="pathwise")[:, 0].mean(), rel=0.02)
    assert baseline.hourly().shadow_price.sum() == pytest.approx(firm)
    assert capacc.curve(baseline, span=0, step=1).mri.item() == pytest.approx(firm)
    at_zero = capacc.surface(baseline, {"B": [0, 20]}).marginal[0, 0]
    assert at_zero == pytest.approx(found.factor.sel(resource="B"))


@pytest.mark.filterwarnings("ignore:The factor of .* rests on few samples")
def test_a_tail_still_takes_a_paired_step():
    baseline = capacc.simulate(system_with("calls"), 3000)
    with pytest.warns(CapaccWarning, match="paired step"):
        ipa = capacc.accredit(baseline, risk="cvar:0.9", resources=NAMES)
    mri = capacc.accredit(baseline, "mri", risk="cvar:0.9", resources=NAMES, step=ipa.step_mw)
    np.testing.assert_allclose(ipa.factor, mri.factor, atol=1e-9)


def test_jumps_that_do_not_average_out_get_a_warning():
    """With one size of outage, the first hour's deficit is always 1 MW, and spends the call."""
    system = small(
        [91, 108, 108],
        units=[unit("G", 90), unit("Small", 10, forced_outage_rate=0.5, mttr_h=1e6)],
        demand_response=[DemandResponse(name="P", class_="DR", power_mw=9, max_call_h=2)],
        profiles={"early": np.array([1.0, 0, 0])},
    ).add(unit("Sun", 0.1, profile="early"))
    with pytest.warns(CapaccWarning, match="the jumps do not average out"):
        capacc.accredit(capacc.simulate(system, 2000), resources="Sun")
