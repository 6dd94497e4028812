"""Convolution against enumeration, and sampling against convolution."""

import dataclasses
import itertools

import numpy as np
import pytest
from systems import random_system, small, store, times, unit

import capacc
from capacc import Maintenance, Scenario, System


def test_convolution_equals_enumeration():
    rates, sizes = np.array([0.1, 0.5, 0.8, 0.03, 0.0]), np.array([7.5, 4, 12, 20, 3])
    wind, load = np.array([0.5, 0.25, 1, 0]), np.array([30, 11.5, 60, 0.2])
    units = [
        unit(f"G{i}", mw, forced_outage_rate=q, mttr_h=9)
        for i, (mw, q) in enumerate(zip(sizes, rates, strict=True))
    ]
    units[3] = dataclasses.replace(units[3], profile="wind")
    shapes = np.ones((4, 5))
    shapes[:, 3] = wind
    eue, lolh, mri = 0, 0, np.zeros(5)
    for up in map(np.array, itertools.product((0, 1), repeat=5)):
        chance, short = np.where(up, 1 - rates, rates).prod(), load - shapes @ (up * sizes)
        eue += chance * np.maximum(short, 0).sum() / 2
        lolh += chance * (short > 0).sum() / 2
        mri += chance * up * shapes[short > 0].sum(axis=0) / 2
    found = capacc.convolve(small(load, 0.5, units=units, profiles={"wind": wind}))
    assert (found.eue, found.lolh) == pytest.approx((eue, lolh))
    np.testing.assert_allclose(found.mri, mri)
    np.testing.assert_allclose(found.factor, mri / lolh)


@pytest.mark.filterwarnings("ignore:The risk rests on little weather", "ignore:The share out lags")
@pytest.mark.statistical
def test_three_scenarios_with_varying_rates_and_maintenance():
    """The exact side is a plain recursion over the joint states of all units."""
    rng, lengths, weights = np.random.default_rng(2), [48, 72, 60], np.array([0.5, 0.3, 0.2])
    cold = np.where(rng.random(180) < 0.2, 0.6, 0.04)
    load, sizes = rng.uniform(25, 62, 180), np.array([30, 25, 20])
    system = System(
        time=np.concatenate([times(n, start="2030-02-27") for n in lengths]),
        scenarios=[Scenario(*row) for row in zip("abc", lengths, weights * 7, strict=True)],
        load_mw=load,
        series={"cold": cold},
        units=[
            unit(f"G{i}", mw, forced_outage_rate="cold", mttr_h=4 + i) for i, mw in enumerate(sizes)
        ],
        maintenance=[
            Maintenance(name="G2", start="2030-02-27T06:00", end="2030-02-28T03:00", scenario="b")
        ],
    )
    states, repair = np.array(list(itertools.product((0, 1), repeat=3))), 1 / np.arange(4, 7)
    eue, march = np.zeros(3), 0.0
    for index, first in enumerate(np.cumsum([0, *lengths[:-1]])):
        chances = np.where(states, 1 - cold[first], cold[first]).prod(axis=1)
        for step in range(lengths[index]):
            failure = repair * cold[first + step] / (1 - cold[first + step])
            if step:
                then_up = np.where(states, 1 - failure, repair)[:, None]
                chances = chances @ np.where(states, then_up, 1 - then_up).prod(axis=2)
            offered = states @ (sizes * [1, 1, not (index == 1 and 6 <= step < 27)])
            expected = chances @ np.maximum(load[first + step] - offered, 0)
            eue[index] += expected
            march += weights[index] * expected * (step >= 48)
    assert capacc.convolve(system).eue == pytest.approx(weights @ eue)
    baseline = capacc.simulate(system, 100_000)
    whole, each, seasons = (
        baseline.metrics(),
        baseline.metrics(by="scenario"),
        baseline.metrics(by="season"),
    )
    assert abs(whole.eue - weights @ eue) < 4 * whole.eue_stderr
    assert (abs(each.eue - eue) < 4 * each.eue_stderr).all()
    assert whole.eue_stderr == pytest.approx(baseline.outcomes().eue.std(ddof=1) / 100_000**0.5)
    spring = seasons.sel(season="spring")
    assert abs(spring.eue - march) < 4 * spring.eue_stderr
    assert capacc.simulate(system.season("spring"), 100_000).metrics().eue == pytest.approx(
        spring.eue
    )
    assert capacc.convolve(system.season("3")).eue == pytest.approx(march)


def test_what_convolution_cannot_do_is_refused():
    with pytest.raises(capacc.InputError, match="cannot follow storage"):
        capacc.convolve(small([1], storage=[store("B", 1, 1, mttf_h=9, mttr_h=2)]))
    system = random_system(0, stores=0)
    with pytest.raises(capacc.InputError, match="--resolution"):
        capacc.convolve(system)
    found = capacc.simulate(system, 20_000).metrics()
    assert abs(capacc.convolve(system, resolution_mw=0.01).eue - found.eue) < 4 * found.eue_stderr


def test_the_riskiest_hour_of_a_day_need_not_be_its_peak():
    """The sun covers the peak. In the evening the load needs both units, and at night one."""
    load, sun = np.full(48, 5.0), np.zeros(48)
    load[[12, 36]], load[[19, 43]], sun[[12, 36]] = 30, 15, 1
    units = [unit(name, 10, forced_outage_rate=0.1, mttr_h=5) for name in "AB"]
    found = capacc.convolve(
        small(load, units=[*units, unit("PV", 40, profile="sun")], profiles={"sun": sun})
    )
    assert (found.daily_peak_lole, found.riskiest_hour_lole) == pytest.approx((0, 2 * 0.19))
