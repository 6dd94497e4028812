"""Maintenance that is placed from weeks a year."""

import warnings

import numpy as np
import pytest
import reference
from systems import small, times, unit

import capacc
from capacc import CapaccWarning, InputError, Line, Scenario, System
from capacc.system import assumptions, operation, summary

WEEK = 168


def weeks_out(system, name):
    return np.flatnonzero(~operation.in_service(system, name)) / WEEK


def test_the_plan_for_the_rts_is_no_riskier_than_the_published_one():
    system = reference.with_maintenance_weeks()
    assert capacc.convolve(system).lolh < 17.91157
    for part in system.units:
        weeks = weeks_out(system, part.name)
        assert (weeks.size, np.ptp(weeks)) == pytest.approx(
            (part.maintenance_weeks * WEEK, part.maintenance_weeks - 1 / WEEK)
        )
    again = system.replace(units=system.units[::-1], maintenance=[])
    assert set(again.maintenance) == set(system.maintenance)
    weeks = summary.summarise(system)["weeks"]
    assert [week["week"] for week in weeks] == list(range(1, 53))
    assert sum(w["maintenance_mw"] for w in weeks) == sum(
        part.capacity_mw * part.maintenance_weeks for part in system.units
    )
    assert weeks[50]["reserve_mw"] == pytest.approx(3405 - 2850)


def test_windows_stay_fixed_as_the_system_changes_and_a_candidate_gets_its_own():
    system = reference.with_maintenance_weeks()
    assert system.scale_load(0.5).scale("U400_1", 0.1).maintenance == system.maintenance
    new = [unit(f"New {i}", 60, mttf_h=900, mttr_h=50, maintenance_weeks=20) for i in (1, 2)]
    baseline, built = capacc.simulate(system, 300), system.add(new[1])
    assert built.maintenance[:-1] == system.maintenance
    with pytest.warns(CapaccWarning, match="large for this system"):
        found = capacc.accredit(baseline, "mri", resources=new, step=60)
    saved = baseline.metrics().eue - capacc.simulate(built, 300).metrics().eue
    assert found.mri[1] * 60 == pytest.approx(saved)


def test_every_weather_year_has_the_same_weeks():
    load = np.repeat([[90, 50, 80, 60], [90, 85, 80, 40]], WEEK, axis=1).ravel()
    system = System(
        time=np.r_[times(4 * WEEK, start="2019-01-01"), times(4 * WEEK, start="2020-01-01")],
        scenarios=[Scenario("2019", 4 * WEEK), Scenario("2020", 4 * WEEK)],
        load_mw=load,
        units=[unit("A", 30, maintenance_weeks=0.5), unit("B", 70)],
    )
    np.testing.assert_allclose(weeks_out(system, "A")[[0, 83, 84]], [3, 3.5 - 1 / WEEK, 7])
    assert any("all maintenance_weeks are placed" in x for x in assumptions.cautions(system))


def test_each_year_of_a_long_period_gets_its_weeks():
    system = small(np.full(730, 5), 24, units=[unit("A", 9, maintenance_weeks=3), unit("B", 9)])
    out = ~operation.in_service(system, "A")
    assert (out[:364].sum(), out[364:].sum()) == (21, 21)
    assert not assumptions.cautions(system)


def test_a_region_with_weak_ties_is_levelled_by_itself():
    load = np.repeat([[15, 500], [2, 900]], WEEK, axis=0)
    units = [unit("A", 10, region="N", maintenance_weeks=1), unit("B", 10, region="N")]
    system = small(
        load,
        regions=["N", "S"],
        units=[*units, unit("C", 2000, region="S")],
        lines=[Line(name="L", from_="S", to="N", capacity_mw=1)],
    )
    assert weeks_out(system, "A")[0] == 1


def test_a_schedule_that_leaves_a_week_short_gets_a_warning():
    with pytest.warns(CapaccWarning, match="short by 5 MW"):
        small(np.full(2 * WEEK, 15), units=[unit("A", 10, maintenance_weeks=2), unit("B", 10)])


@pytest.mark.parametrize(
    ("weeks", "message"), [(3, "in a study period of 2 whole weeks"), (53, "from 0 to 52")]
)
def test_a_schedule_that_cannot_be_placed(weeks, message):
    with pytest.raises(InputError, match=message):
        small(np.full(2 * WEEK, 15), units=[unit("A", 10, maintenance_weeks=weeks), unit("B", 10)])


HOUR = np.arange(8760)


def bump(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2))


def like_units(load_mw, count=40, **more):
    columns = {"forced_outage_rate": 0.05, "mttr_h": 24, "maintenance_weeks": 4, "class_": "Gas"}
    units = [unit(f"G{i}", 100, **columns) for i in range(count)]
    return small(load_mw * (0.8 + 0.2 * bump(HOUR % 24, 17, 3)), units=units, **more)


def test_work_keeps_clear_of_a_cold_snap():
    """A plan by hand, in spring and autumn, has an EUE of 41.4. Mean outage rates would give 67."""
    day = HOUR // 24
    celsius = 12 + 18 * np.cos((day - 200) / 365 * 2 * np.pi) - 14 * bump(day, 20, 6)
    rates = [
        capacc.TemperatureOutage(class_="Gas", temperature=degrees, forced_outage_rate=rate)
        for degrees, rate in ((-20, 0.2), (0, 0.03), (35, 0.06))
    ]
    load_mw = 3400 * (0.68 + 0.32 * bump(day, 200, 25) + 0.1 * bump(day, 20, 25))
    system = like_units(load_mw, temperature={"system": celsius}, temperature_outages=rates)
    assert capacc.convolve(system).eue <= 41.4


def test_two_well_tied_regions_behind_one_weak_line_are_levelled_together():
    load = np.repeat([[8, 8, 500], [1, 1, 900]], WEEK, axis=0)
    units = [unit("A", 10, region="N", maintenance_weeks=1), unit("B", 10, region="O")]
    system = small(
        load,
        regions=["N", "O", "S"],
        units=[*units, unit("C", 2000, region="S")],
        lines=[Line(name=r, from_=r, to="N", capacity_mw=mw) for r, mw in (("S", 1), ("O", 5000))],
    )
    assert weeks_out(system, "A")[0] == 1


def test_like_units_that_the_plan_sets_apart_get_a_warning():
    """With a level load, 39 units fill the year three at a time, and none is set apart."""
    system = like_units(np.full(8760, 3100), 39)
    uneven = system.replace(load_mw=system.load_mw * (1 + 0.12 * bump(HOUR[:, None], 4000, 200)))
    with pytest.warns(CapaccWarning, match="differ only in where their maintenance_weeks"):
        exact = capacc.convolve(uneven).factor
    assert np.ptp(exact.values) > 0.1
    with pytest.warns(CapaccWarning, match="differ only in where their maintenance_weeks"):
        capacc.accredit(capacc.simulate(uneven, 1000))
    with warnings.catch_warnings(action="error"):
        assert np.ptp(capacc.convolve(system).factor.values) < 0.1
