"""Spells of chains whose rates vary, against their laws worked out step by step."""

import numba
import numpy as np
import pytest
from systems import small, unit

from capacc import Scenario, TemperatureOutage
from capacc.engine.kernels.varying import varying_end, varying_start
from capacc.engine.model.model import Model
from capacc.system import outages

STEPS, ORIGIN = 700, 333


@numba.njit
def spell(chains, index, state, at, limits, u):
    stream = chains.streams[index]
    start = varying_start(chains, stream, state, at, limits[0], u)
    return start, varying_end(chains, stream, state, at, limits[1], u)


def system_of(rng):
    """Its rates fall faster than repairs allow, and rise faster than failures can."""
    gas = {"class_": "Gas", "partial_outage_rate": 0.05, "partial_derate": 0.5}
    return small(
        np.ones(STEPS),
        scenarios=[Scenario("A", ORIGIN), Scenario("B", STEPS - ORIGIN)],
        units=[
            unit("Slow", 1, mttr_h=90, partial_mttr_h=20, **gas),
            unit("Quick", 1, mttr_h=0.7, partial_mttr_h=3, **gas),
            unit("Series", 1, mttf_h="up", mttr_h="down"),
        ],
        series={"up": rng.uniform(50, 900, STEPS), "down": rng.uniform(2, 60, STEPS)},
        temperature={
            "system": np.sin(np.arange(STEPS) / 30) * 12 - 40 * (rng.random(STEPS) < 0.01)
        },
        temperature_outages=[
            TemperatureOutage(class_="Gas", temperature=degrees, forced_outage_rate=rate)
            for degrees, rate in ((-60, 0.9), (-12, 0.1), (8, 0.02), (12, 0))
        ],
    )


def test_a_spell_reaches_as_far_as_its_chance_stays_above_the_variate():
    rng = np.random.default_rng(0)
    model = Model(system := system_of(rng))
    bits = model.chains.streams["bit"].tolist()
    for partial, bit_of in ((False, model.bits.out), (True, model.bits.reduced)):
        for name, bit in bit_of.items():
            leaving = outages.transitions(system, system.resources[name], partial)
            share = outages.chance_down(system, system.resources[name], partial)
            for _ in range(400):
                first, at, last = np.sort(rng.integers(ORIGIN, STEPS, 3)).tolist()
                state, u = int(rng.random() < 0.5 and share[at] > 0), rng.random()
                stays, chance = 1 - leaving[state], share if state else 1 - share
                onward = np.cumprod(stays[at + 1 : last + 1])
                back = np.cumprod(stays[at:first:-1]) * chance[first:at][::-1] / chance[at]
                wanted = at - np.count_nonzero(back >= u), at + 1 + np.count_nonzero(onward >= u)
                found = spell(model.chains, bits.index(bit), state, at, (first, last + 1), u)
                assert found == wanted


def test_units_of_a_class_at_a_station_share_one_series():
    system = system_of(np.random.default_rng(0))
    more = [unit(f"G{i}", 1, class_="Gas", mttr_h=10 + i) for i in range(50)]
    rows = Model(system.add(*more)).chains.series
    assert rows == pytest.approx(Model(system).chains.series)
