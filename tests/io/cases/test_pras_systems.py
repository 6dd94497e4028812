"""The small systems of PRAS's own tests, and the differences that docs/pras.md states."""

import itertools

import numpy as np
import pytest
from systems import STAR, small, store, unit

import capacc
from capacc import DemandResponse, Line

SAMPLES = 1_000_000
pytestmark = pytest.mark.filterwarnings("ignore:These storage units start empty")


def fleet(*units):
    """From (region, MW or MW by step, whether it fails)."""
    parts, profiles = [], {}
    for index, (region, mw, fails) in enumerate(units):
        name, more = f"G{index}", {"region": region} | (STAR if fails else {})
        if np.ndim(mw):
            profiles[name], more["profile"] = np.divide(mw, max(mw)), name
        parts.append(unit(name, float(np.max(mw)), **more))
    return {"units": parts, "profiles": profiles}


def network(regions, mw, **outages):
    pairs = itertools.combinations(regions, 2)
    lines = [Line(name=a + b, from_=a, to=b, capacity_mw=mw, **outages) for a, b in pairs]
    return {"regions": list(regions), "lines": lines}


def response(name, power_mw, energy_mwh, window_h, **more):
    sizes = {"power_mw": power_mw, "energy_mwh": energy_mwh, "window_h": window_h}
    return DemandResponse(name=name, class_="DR", **sizes, **more)


THREE_UNITS = small([25, 28, 27, 24], **fleet(*[(None, 10, True)] * 3, (None, [5, 6, 7, 8], False)))
RESPONSE = small(
    [56, 58, 60, 61, 59, 53],
    **fleet((None, 57, True)),
    demand_response=[response("DR", 10, 10, 2, **STAR)],
)
VARYING_UNITS = small(
    list(range(28, 34)),
    **fleet(
        (None, [10, 10, 10, 15, 15, 15], True),
        (None, [20, 20, 20, 25, 25, 25], True),
        (None, [7, 8, 9, 9, 8, 7], False),
    ),
)
ONE_STORE = small([8, 9], **fleet((None, 10, True)), storage=[store("S", 10, 10, **STAR)])
TWO_REGIONS = small([[8, 9]], **fleet(("A", 15, True), ("B", 15, True)), **network("AB", 8, **STAR))
STORE_BEHIND_A_LINE = small(
    [[8, 6], [9, 7]],
    **fleet(("A", 25, True)),
    **network("AB", 15, **STAR),
    storage=[store("S", 10, 10, region="B", **STAR)],
)
THREE_REGIONS = small(
    np.transpose([[19, 20, 21, 20], [20, 21, 21, 22], [22, 21, 23, 22]]),
    **fleet(
        *[("A", 10, True), ("A", [4, 3, 2, 3], False)],
        *[("B", 10, True), ("B", 10, True), ("B", [6, 5, 3, 4], False)],
        *[("C", [10, 10, 15, 10], True), ("C", [20, 20, 25, 20], True), ("C", [2, 1, 2, 1], False)],
    ),
    **network("ABC", 8),
)
THREE_RESPONSES = small(
    np.transpose([[19, 20, 25, 26, 24, 25], [20, 21, 30, 27, 23, 24], [22, 26, 27, 25, 23, 24]]),
    **fleet(
        *[("A", 10, True), ("A", [4, 3, 2, 3, 4, 3], True)],
        *[("B", 10, True), ("B", 10, True), ("B", [6, 5, 3, 4, 3, 2], True)],
        *[("C", [10, 10, 15, 10, 10, 10], True), ("C", [20, 20, 25, 20, 22, 24], True)],
        ("C", [2, 1, 2, 1, 2, 2], True),
    ),
    **network("ABC", 100, **STAR),
    demand_response=[
        response(f"DR {region}", mw, 2 * mw, 4, region=region, **STAR)
        for region, mw in zip("ABC", (5, 4, 3), strict=True)
    ],
)


def assert_agrees(found, metric, expected, its_stderr=0.0):
    error = np.hypot(found[f"{metric}_stderr"], its_stderr)
    np.testing.assert_array_less(abs(found[metric] - expected), 4 * error)


MATCHING = {
    "three units": (THREE_UNITS, 0.355, 1.59),
    "one store": (ONE_STORE, 0.2, 1.5542),
    "demand response": (RESPONSE, 2.117, 42.08),
    "demand response and a store": (RESPONSE.add(store("S", 5, 5, **STAR)), 2.007, 42.11),
    "varying units": (VARYING_UNITS, 0.96, 7.11),
    "two regions": (TWO_REGIONS, 0.19, 0.647),
    "a store behind a line": (STORE_BEHIND_A_LINE, 0.320951, 3.179289),
    "three regions": (THREE_REGIONS, 1.3756, 12.12885),
}
QUICK = ("three units", "one store")


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.statistical) for x in MATCHING]
)
def test_the_systems_that_match(name):
    system, lolh, eue = MATCHING[name]
    found = capacc.simulate(system, SAMPLES).metrics()
    assert_agrees(found, "lolh", lolh)
    assert_agrees(found, "eue", eue)


@pytest.mark.parametrize("name", ["three units", "varying units"])
def test_convolution_gives_the_same(name):
    exact = capacc.convolve(MATCHING[name][0])
    assert (exact.lolh, exact.eue) == pytest.approx(MATCHING[name][1:])


def plain_lolh(system, samples, idle_rank, shares):
    """The mean and its error. Demand response is called from the highest rank down, which is the
    steps left of its window, or `idle_rank` while it owes nothing. Equal ranks share by size, or
    else take turns in a random order.

    Every part is out in a tenth of the steps, whatever came before, and no line ever binds.
    """
    rng = np.random.default_rng(0)
    power = np.array([part.power_mw for part in system.demand_response], float)
    debt, left, hours = np.zeros((samples, 3)), np.full((samples, 3), -1), np.zeros(samples)

    def up(*shape):
        return rng.random((samples, *shape)) >= 0.1

    def call(wanted_mw, limit_mw, rank):
        rank = rank if shares else rank + rng.random(rank.shape) / 2
        ahead, level = (
            (limit_mw[:, None] * compare(rank[:, None], rank[..., None])).sum(2)
            for compare in (np.greater, np.equal)
        )
        return limit_mw * np.clip((wanted_mw[:, None] - ahead) / np.maximum(level, 1e-12), 0, 1)

    for t, load in enumerate(system.load_mw):
        margin = np.tile(-load, (samples, 1))
        for part in system.units:
            mw = part.capacity_mw * (system.profiles[part.profile][t] if part.profile else 1)
            margin[:, "ABC".index(part.region)] += mw * up()
        ab, ac, bc = up(3).T
        # Each region's island, by the first region in it.
        island = np.c_[0 * ab, ~(ab | ac & bc), np.where(ac | ab & bc, 0, np.where(bc, 1, 2))]
        left = np.where(debt < 1e-9, -1, np.where(left < 0, 3, left - 1))
        serving, short = up(3), np.zeros(samples, bool)
        for members in (island == first for first in range(3)):
            net, limit = (margin * members).sum(1), power * serving * members
            rank = np.where(left < 0, idle_rank, left)
            borrowed = call(-net, np.minimum(limit, 2 * power - debt), rank)
            debt += borrowed - call(net, np.minimum(limit, debt), -left)
            short |= net + borrowed.sum(1) < -1e-9
        due = (left == 0) | (t == len(system.load_mw) - 1)
        hours += short | (debt * due > 1e-9).any(1)
        debt[due] = 0
    return hours.mean(), hours.std() / np.sqrt(samples)


@pytest.mark.statistical
def test_three_regions_with_demand_response_differ_by_which_one_is_called_first():
    """PRAS calls one that already owes before an idle one, and takes equals one at a time."""
    found = capacc.simulate(THREE_RESPONSES, SAMPLES).metrics()
    assert_agrees(found, "lolh", *plain_lolh(THREE_RESPONSES, 500_000, idle_rank=4, shares=True))
    as_pras, stderr = plain_lolh(THREE_RESPONSES, 500_000, idle_rank=-1, shares=False)
    assert abs(as_pras - 3.2047) < 4 * stderr
    assert 3.2047 - found.lolh > 20 * found.lolh_stderr
    assert_agrees(found, "eue", 53.045)


def test_storage_does_not_discharge_to_repay_demand_response():
    """The store gives 5 of the 8 MW, and keeps 15 MWh with which PRAS would repay the other 3."""
    system = small(
        [90, 90, 90, 90, 108, 100, 100, 100],
        units=[unit("G", 100)],
        storage=[store("S", 5, 20)],
        demand_response=[response("DR", 10, 10, 2)],
    )
    assert capacc.simulate(system, 1).shortfall.values[0].tolist() == [0, 0, 0, 0, 0, 0, 3, 0]


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("is_built", "method", "credit_mw"),
    [(False, "elcc", 7.374), (False, "efc", 8.238), (True, "elcc", 8.238), (True, "efc", 8.238)],
)
def test_the_credits_of_a_fourth_unit(is_built, method, credit_mw):
    fourth = unit("Fourth", 10, **STAR)
    baseline = capacc.simulate(THREE_UNITS.add(fourth) if is_built else THREE_UNITS, 200_000)
    found = capacc.accredit(
        baseline, method, resources="Fourth" if is_built else fourth, addition="last-in"
    )
    assert abs(found.accredited_mw.item() - credit_mw) < 4 * 10 * found.stderr.item() < 0.3
