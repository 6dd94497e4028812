"""The causes of a factor, against exact values and against systems that lack each cause."""

import dataclasses

import numpy as np
import pytest
from expected import EMPTY_START, FEW_SAMPLES, HISTORY, NOT_MARGINAL, OUTAGE_RATES, expecting
from systems import random_system, small, store, unit

import capacc
from capacc import DemandResponse, Line, Portfolio
from capacc.analyses.accreditation.why import PARTS

pytestmark = expecting(HISTORY, FEW_SAMPLES, NOT_MARGINAL, EMPTY_START, OUTAGE_RATES)


def causes(found, name):
    return {part: found[f"why_{part}"].sel(resource=name).item() for part in PARTS}


def test_a_large_unit_loses_more_than_its_outage_rate(rts79):
    found, exact = capacc.accredit(rts79, why=True), capacc.convolve(rts79.system)
    for name, part in rts79.system.resources.items():
        rate, here = part.mttr_h / (part.mttr_h + part.mttf_h), found.sel(resource=name)
        assert here.why_outage_rate == pytest.approx(rate)
        assert here.why_output == here.why_energy_limit == here.why_place == 0
        wanted = 1 - rate - exact.factor.sel(resource=name)
        assert abs(here.why_own_outage - wanted) < 4 * here.stderr


def test_each_cause_by_itself():
    """Two hours are short in the east, whatever the west has."""
    system = small(
        np.array([[0.0, 10], [100, 10], [100, 10]]),
        regions=["East", "West"],
        units=[
            unit("Firm", 50, region="East"),
            unit("Far", 80, region="West"),
            unit("Sun", 10, region="East", profile="sun"),
        ],
        storage=[store("Short", 10, 5, region="East", initial_charge=1)],
        lines=[Line(name="L", from_="East", to="West", capacity_mw=5)],
        profiles={"sun": np.array([1, 0.5, 0.1])},
    )
    found = capacc.accredit(capacc.simulate(system, 16), why=True, reference="East")
    nothing = dict.fromkeys(PARTS, 0)
    assert causes(found, "Firm") == nothing
    assert causes(found, "Far") == pytest.approx(nothing | {"place": 1})
    assert causes(found, "Sun") == pytest.approx(nothing | {"output": 0.7})
    assert causes(found, "Short") == pytest.approx(nothing | {"energy_limit": 0.75})


@pytest.mark.parametrize("seed", range(6))
def test_each_cause_is_what_a_candidate_built_without_it_gains(seed):
    """Each candidate is the one before with one more cause. They all meet the same prices."""
    system = random_system(seed, 3, regions=2, features="smooth" if seed % 2 else False)
    hour = system.time.astype("datetime64[m]").astype(int) % 1440 / 60
    on_call = (hour >= 12) & (hour < 20)
    system = system.replace(profiles={**system.profiles, "day": on_call, "less": 0.8 * on_call})
    real = DemandResponse(
        name="Real",
        class_="DR",
        power_mw=2,
        region="R1",
        available_hours="12-20",
        forced_outage_rate=0.2,
        mttr_h=8,
        before_storage=seed % 3 == 0,
    )
    limited = dataclasses.replace(real, energy_mwh=0.5, window_h=4, interest=-1)
    baseline = capacc.simulate(system.scale_load(1.15), 200)

    def accredited(part):
        return capacc.accredit(baseline, resources=part, reference="R0", why=True)

    built = {
        "output": unit("Real", 2, region="R0", profile="day"),
        "outage_rate": unit("Real", 2, region="R0", profile="less"),
        "place": unit("Real", 2, region="R1", profile="less"),
        "own_outage": unit("Real", 2, region="R1", profile="day", forced_outage_rate=0.2, mttr_h=8),
        "order": real,
        "energy_limit": limited,
    }
    factors = [1, *(accredited(part).factor.item() for part in built.values())]
    wanted = dict(zip(built, -np.diff(factors), strict=True))
    assert min(abs(wanted[cause]) for cause in ("output", "place", "energy_limit")) > 1e-3
    assert causes(accredited(limited), "Real") == pytest.approx(wanted, abs=1e-5)
    assert causes(accredited(real), "Real") == pytest.approx(wanted | {"energy_limit": 0}, abs=1e-5)


def test_a_programme_with_no_limit_loses_to_its_order_alone():
    """The battery covers the first hour, and is then empty. Called first, a MW would spare it."""
    last = DemandResponse(name="DR", class_="DR", power_mw=1)
    for programme, lost in ((last, 0.5), (dataclasses.replace(last, before_storage=True), 0)):
        battery = store("B", 20, 10, initial_charge=1)
        system = small([8, 20], storage=[battery], demand_response=[programme])
        found = capacc.accredit(capacc.simulate(system, 16), why=True)
        assert causes(found, "DR") == pytest.approx(dict.fromkeys(PARTS, 0) | {"order": lost})


def test_what_another_method_adds_is_its_own_cause():
    baseline = capacc.simulate(
        random_system(4, 2, regions=2, features="smooth").scale_load(1.1), 64
    )
    mix = Portfolio("Mix", {"Wind": 1, store("New", 2, 4, region="R0", mttf_h=9, mttr_h=3): 2})
    options = {"resources": ["Thermal", mix], "by": "class", "why": True}
    slope, step = (
        capacc.accredit(baseline, **options),
        capacc.accredit(baseline, "mri", step=4, **options),
    )
    assert "why_method" not in slope
    np.testing.assert_allclose(step.why_method, slope.factor - step.factor, atol=1e-5)
    assert (abs(step.why_method) > 1e-3).all()


@pytest.mark.parametrize("seed", range(4))
def test_what_its_own_outages_take_is_what_a_twin_with_other_outages_keeps(seed):
    """A twin's outages are independent of the shortfalls, so it loses only its outage rate."""
    system = random_system(seed, 1, regions=1 + seed % 2, features="smooth" if seed > 1 else False)
    twin = dataclasses.replace(system.resources["G1"], name="Twin")
    found = capacc.accredit(capacc.simulate(system, 3000), resources=["G1", twin], why=True)
    real, copy = found.sel(resource="G1"), found.sel(resource="Twin")
    assert abs(copy.why_own_outage) < 4 * copy.stderr < real.why_own_outage
    assert real.why_outage_rate == copy.why_outage_rate


def test_a_store_that_never_runs_out_loses_what_a_unit_does():
    outages = {"forced_outage_rate": 0.2, "mttr_h": 2}
    others = [unit(f"G{i}", 20, **outages) for i in range(4)]
    as_unit = small([75.0] * 6, units=[*others, unit("X", 30, **outages)])
    as_store = as_unit.retire("X").add(store("X", 30, 1e4, initial_charge=1, **outages))
    found = [capacc.accredit(capacc.simulate(s, 400), why=True) for s in (as_unit, as_store)]
    assert causes(found[1], "X") == pytest.approx(causes(found[0], "X"), abs=1e-9)
    assert causes(found[1], "X")["own_outage"] > 0.1
