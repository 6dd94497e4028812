"""Programmes of demand response, energy budgets, fuel tanks and the sizes of events."""

import dense
import numpy as np
import pytest
from expected import EMPTY_START, JUMPS, OF_A_RANDOM_SYSTEM, expecting
from hypothesis import given
from hypothesis import strategies as st
from systems import examples, random_system, small, store, times, unit

import capacc
from capacc import DemandResponse, InputError, Maintenance, System

pytestmark = expecting(JUMPS, EMPTY_START)


def programme(name="P", **columns):
    return DemandResponse(name=name, class_="DR", power_mw=10, **columns)


def short_by(mw, **parts):
    """A certain system that lacks these MW in each hour before the parts act."""
    return capacc.simulate(small(100 + np.asarray(mw), units=[unit("G", 100)], **parts), 2)


@pytest.mark.parametrize(
    ("columns", "calls", "hours"),
    [
        ({}, 6, 21),
        ({"max_calls": 2}, 2, 4),
        ({"max_calls": 0}, 0, 0),
        ({"max_call_h": 1}, 3, 3),
        ({"max_call_h": 3, "available_hours": "18-24"}, 3, 9),
        ({"available_hours": "7-8, 22:30-2"}, 6, 6),
        ({"available_months": "summer 12"}, 0, 0),
        ({"energy_mwh": 12}, 6, 9),
    ],
)
def test_calls_by_hand(columns, calls, hours):
    """Each of three days is 4 MW short from 7:00 to 9:00, and from 19:00 to its end."""
    day = 4.0 * np.isin(np.arange(24), [7, 8, 19, 20, 21, 22, 23]) - 1 * (np.arange(24) < 7)
    baseline = short_by(np.tile(day, 3), demand_response=[programme(**columns)])
    found = baseline.calls().squeeze()
    assert (found.calls, found.hours, found.energy_mwh) == pytest.approx((calls, hours, 4 * hours))
    assert baseline.metrics().eue == pytest.approx(4 * (21 - hours))


def test_no_limited_call_is_spent_while_a_free_programme_can_serve():
    parts = [programme("A", max_calls=1), programme("B")]
    found = short_by([5, 0, 15], demand_response=parts).calls()
    np.testing.assert_allclose(found.energy_mwh, [5, 15])


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(15)
@given(st.integers(0, 10**6), st.sampled_from([False, True, "forgiven"]), st.sampled_from([1, 2]))
def test_calls_and_events_equal_the_dense_simulation(seed, response, regions):
    system = random_system(seed, 1, response=response, regions=regions, features=True)
    system = system.add(programme("Z", region="R0", available_hours="6-20"))
    baseline, dt = capacc.simulate(system, 3, seed), system.step_h
    runs = [dense.operate(system, seed, sample) for sample in range(3)]
    used = np.vstack([np.pad(mw, ((1, 0), (0, 0))) for _, mw in runs]) > 1e-7
    found = baseline.calls().sel(resource=[part.name for part in system.demand_response])
    np.testing.assert_allclose(found.hours, used.sum(axis=0) * dt / 3)
    np.testing.assert_allclose(found.calls, (used[1:] & ~used[:-1]).sum(axis=0) / 3)

    short = np.concatenate([[0, *mw.sum(axis=1)] for mw, _ in runs])
    events = [run[1:] for run in np.split(short, np.flatnonzero(short == 0)) if run.any()]
    sizes = {
        "energy_mwh": np.array([run.sum() * dt for run in events]),
        "depth_mw": np.array([run.max() for run in events]),
        "duration_h": np.array([run.size * dt for run in events]),
    }
    means, table = baseline.metrics(), baseline.events().to_dataframe()
    assert set(table.measure) == (set(sizes) if events else set())
    for row in table.itertuples():
        reached = sizes[row.measure] >= row.at_least - 1e-9
        assert (row.share, row.per_period) == pytest.approx((reached.mean(), reached.sum() / 3))
    if events:
        found = [means.event_energy, means.event_depth, means.event_duration]
        np.testing.assert_allclose(found, [size.mean() for size in sizes.values()], atol=1e-6)


def test_rationed_calls_make_ipa_smooth_jumps_and_the_rest_keep_it_pathwise():
    system = random_system(2, stores=2, features="smooth").add(programme("Z", region="R0"))
    baseline = capacc.simulate(system, 300)
    ipa, mri = capacc.accredit(baseline, "ipa"), capacc.accredit(baseline, "mri", step=1e-4)
    assert ipa.derivative == "pathwise"
    np.testing.assert_allclose(ipa.factor, mri.factor, atol=1e-3)
    rationed = capacc.simulate(system.add(programme("Y", region="R0", max_calls=1)), 300)
    assert capacc.accredit(rationed, "ipa").derivative == "pathwise with jumps"


def test_a_monthly_budget_is_renewed_though_the_plant_is_out_then():
    hydro = store("Hydro", 10, "water", budget="month", min_output_mw=1)
    time = times(24 * 59, start="2030-01-01")
    system = System(
        time=time,
        load_mw=np.full(time.size, 10),
        storage=[hydro],
        series={"water": np.where(time < np.datetime64("2030-02-01"), 2000, 1000)},
        maintenance=[Maintenance(name="Hydro", start="2030-02-01", end="2030-02-02")],
    )
    short = capacc.simulate(system, 1).shortfall.values[0]
    served = np.add.reduceat(10 - short, [0, 744])
    np.testing.assert_allclose(served, [2000, 1000 - 24])
    assert (short[-1], short[744]) == (9, 10)


@pytest.mark.parametrize(("budget", "served"), [("day", 1400), ("week", 200), ("month", 1400 / 31)])
def test_part_of_a_period_has_part_of_a_budget(budget, served):
    baseline = short_by(np.full(24 * 14, 10), storage=[store("Hydro", 10, 100, budget=budget)])
    assert baseline.metrics().eue == pytest.approx(3360 - served)


def test_a_tank_refills_at_its_rate_and_never_from_the_grid():
    tank = store("Oil", 10, 30, refill_mw=1, initial_charge=1)
    found = short_by([10] * 5 + [-50] * 4 + [10], storage=[tank]).shortfall.values[0]
    np.testing.assert_allclose(found, [0, 0, 0, 7, 9, 0, 0, 0, 0, 5])


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (programme(max_calls=1.5), "whole number"),
        (programme(max_call_h=0.5), "less than a step"),
        (programme(available_hours="noon"), "not a range of hours"),
        (programme(available_hours="9-25"), "not a range of hours"),
        (programme(available_months="13"), "Unknown season"),
        (programme(payback_mw=3), "with none nothing is repaid"),
        (store("H", 5, 48, budget="year"), "not day, week or month"),
        (store("H", 5, 48, min_output_mw=1), "comes out of a budget"),
        (store("H", 5, 48, budget="day", min_output_mw=3), "24 MWh more than the day's budget"),
        (store("H", 5, 480, budget="day", min_output_mw=6), "above power_mw"),
        (store("H", 5, 48, budget="day", refill_mw=1), "takes none"),
    ],
)
def test_bad_input(part, message):
    with pytest.raises(InputError, match=message):
        small(np.ones(24)).add(part)


@pytest.mark.statistical
def test_ipa_with_limited_calls_spans_enough_jumps():
    """These loads and unit sizes lie on a lattice, so over a few kW the mean EUE is a staircase."""
    programme = capacc.DemandResponse(
        name="DR", class_="DR", power_mw=200, max_calls=2, max_call_h=4
    )
    system, names = capacc.load("ieee-rts-79").add(programme), ["U400_1", "U197_1"]
    baseline = capacc.simulate(system, 200_000)
    ipa = capacc.accredit(baseline, "ipa", resources=names)
    mri = capacc.accredit(baseline, "mri", resources=names, step=10)
    assert (abs(ipa.factor - mri.factor) < 4 * np.hypot(ipa.stderr, mri.stderr)).all()
    assert (ipa.stderr < 0.004).all()
