"""Maintenance that is placed from weeks a year."""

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


@pytest.mark.parametrize(
    ("weeks", "message"),
    [(3, "in a study period of 2 whole weeks"), (2, "short by 5 MW"), (53, "from 0 to 52")],
)
def test_a_schedule_that_cannot_be_placed(weeks, message):
    with pytest.raises(InputError, match=message):
        small(np.full(2 * WEEK, 15), units=[unit("A", 10, maintenance_weeks=weeks), unit("B", 10)])
