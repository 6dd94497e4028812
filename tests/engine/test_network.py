"""Regions and lines, against linear programs and enumeration."""

import dataclasses
import itertools

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from systems import STAR, examples, random_system, small, store, unit

import capacc
from capacc import Interface, Line


def least_shortfall(system, margin, lines_up):
    """Variables are each pair's flow, then each region's unserved load."""
    regions, limits = len(system.regions), {}
    for line, up in zip(system.lines, lines_up, strict=True):
        for ends, mw in (
            ((line.from_, line.to), line.capacity_mw),
            ((line.to, line.from_), line.reverse_capacity_mw),
        ):
            limits[ends] = limits.get(ends, 0) + up * (line.capacity_mw if mw is None else mw)
    for cap in system.interfaces:
        for ends in ((cap.from_, cap.to), (cap.to, cap.from_)):
            limits[ends] = min(limits[ends], cap.capacity_mw)
    exports = np.zeros((regions, len(limits)))
    for column, (origin, end) in enumerate(limits):
        exports[[system.regions.index(origin), system.regions.index(end)], column] = 1, -1
    cost = np.r_[np.zeros(len(limits)), np.ones(regions)]
    bounds = [(0, mw) for mw in limits.values()] + [(0, None)] * regions
    return linprog(cost, np.hstack([exports, -np.eye(regions)]), margin, bounds=bounds).fun


@examples(25)
@given(st.integers(0, 10**6), st.integers(2, 12), st.booleans())
def test_each_step_equals_a_linear_program(seed, regions, whole):
    system = random_system(seed, stores=0, regions=regions, whole=whole)
    first = system.lines[0]
    system = system.replace(interfaces=[Interface(from_=first.to, to=first.from_, capacity_mw=3)])
    found = capacc.simulate(system, 1, seed).shortfall.values[0]
    ups = np.transpose([dense.up_states(system, line, seed, 0) for line in system.lines])
    wanted = [
        least_shortfall(system, *step)
        for step in zip(dense.margins(system, seed, 0), ups, strict=True)
    ]
    assert max(wanted) > 0
    np.testing.assert_allclose(found[: len(wanted)], wanted, atol=1e-6)


@pytest.mark.parametrize("stores", [0, 4])
@pytest.mark.parametrize("seed", range(4))
def test_unlimited_lines_equal_the_copper_plate(seed, stores):
    system = random_system(seed, stores=stores, regions=5).scale_load(1.1)
    chain = [
        Line(name=a + b, from_=a, to=b, capacity_mw=np.inf)
        for a, b in itertools.pairwise(system.regions)
    ]
    joined = capacc.simulate(system.replace(lines=chain), 200).outcomes()
    merged = capacc.simulate(system.copper_plate(), 200).outcomes()
    assert merged.eue.mean() > 0
    for metric in ("eue", "lolh", "lold"):
        np.testing.assert_allclose(joined[metric], merged[metric], atol=1e-7)


def test_two_regions_of_the_pras_tests():
    system = small(
        [[8, 9]],
        regions=["A", "B"],
        units=[unit(f"G{r}", 15, region=r, **STAR) for r in "AB"],
        lines=[Line(name="AB", from_="A", to="B", capacity_mw=8, **STAR)],
    )
    baseline = capacc.simulate(system, 1_000_000)
    whole, each = baseline.metrics(), baseline.metrics(by="region")
    assert abs(whole.lolh - 0.19) < 4 * whole.lolh_stderr
    assert abs(whole.eue - 0.647) < 4 * whole.eue_stderr
    assert (abs(each.eue - [0.314, 0.333]) < 4 * each.eue_stderr).all()
    assert each.lolh.sum() > whole.lolh


def test_three_regions_by_enumeration():
    pairs = [("A", "B", 6), ("B", "C", 4), ("C", "A", 3)]
    system = small(
        [[9, 12, 7], [14, 6, 11]],
        regions=list("ABC"),
        units=[
            unit(f"G{r}", mw, region=r, **STAR) for r, mw in zip("ABC", (20, 15, 10), strict=True)
        ],
        lines=[Line(name=a + b, from_=a, to=b, capacity_mw=mw, **STAR) for a, b, mw in pairs],
    )
    eue = lolh = 0
    for states, load in itertools.product(itertools.product((0, 1), repeat=6), system.load_mw):
        chance = np.prod([0.9 if up else 0.1 for up in states])
        short = least_shortfall(system, np.multiply(states[:3], (20, 15, 10)) - load, states[3:])
        eue, lolh = eue + chance * short, lolh + chance * (short > 1e-9)
    found = capacc.simulate(system, 300_000).metrics()
    assert abs(found.eue - eue) < 4 * found.eue_stderr
    assert abs(found.lolh - lolh) < 4 * found.lolh_stderr


def test_shortfall_stays_in_regions_that_are_short_and_is_shared_pro_rata():
    lines = [Line(name=r, from_="Hub", to=r, capacity_mw=50) for r in "AB"]
    system = small(
        [[10, 10, 30]], regions=["Hub", "A", "B"], units=[unit("G", 30, region="Hub")], lines=lines
    )
    assert capacc.simulate(system, 1).metrics(by="region").eue.values.tolist() == [0, 5, 15]


def test_a_store_behind_a_line_gives_what_the_line_carries_and_the_local_one_the_rest():
    stores = [
        store("Far", 10, 100, region="A", initial_charge=1),
        store("Near", 10, 10, region="B", initial_charge=1),
    ]
    line = Line(name="AB", from_="A", to="B", capacity_mw=4)
    system = small([[0, 9], [0, 12]], regions=["A", "B"], storage=stores, lines=[line])
    assert capacc.simulate(system, 1).shortfall.values[0] == pytest.approx([0, 3])


def test_a_region_with_no_lines_is_an_island():
    system = small([[5, 5]], regions=["A", "B"], units=[unit("G", 100, region="A")])
    assert capacc.simulate(system, 1).metrics(by="region").eue.values.tolist() == [0, 5]


@pytest.fixture(scope="module")
def congested():
    fleet = [
        unit(f"G{r}{i}", 20, region=r, mttf_h=90, mttr_h=10)
        for r in ("Far", "City")
        for i in range(4)
    ]
    twin = unit("Twin Far", 5, region="Far", mttf_h=95, mttr_h=5)
    load = np.column_stack([np.linspace(20, 50, 48), np.linspace(50, 90, 48)])
    system = small(
        load,
        regions=["Far", "City"],
        units=[*fleet, twin, dataclasses.replace(twin, name="Twin City", region="City")],
        storage=[store("B", 4, 10, region="City", round_trip_efficiency=0.85)],
        lines=[Line(name="Tie", from_="Far", to="City", capacity_mw=15)],
    )
    return capacc.simulate(system, 20_000)


def test_a_unit_behind_congestion_earns_less_and_ipa_agrees_with_mri(congested):
    ipa = capacc.accredit(congested, "ipa", reference="City")
    mri = capacc.accredit(congested, "mri", step=0.01, reference="City")
    assert ipa.factor.sel(resource="Twin Far") < 0.6 * ipa.factor.sel(resource="Twin City")
    assert abs(ipa.factor - mri.factor).max() < 0.002
    assert ipa.attrs["reference"] == "City"
    assert ipa.attrs["derivative"] == "pathwise"


def test_elcc_can_exceed_one_when_the_reference_is_spread(congested):
    mri, elcc = (
        capacc.accredit(congested, m, step=0.5, resources="Twin City") for m in ("mri", "elcc")
    )
    assert elcc.attrs["reference"] == "load share"
    assert elcc.factor > 1
    assert abs(elcc.factor - mri.factor) < 0.02


def test_a_region_with_no_shortfall_seen_has_an_error_on_the_scale_of_one_that_has():
    """The safe region has 99% of the load, so a MW in the other is worth 100 of the reference."""
    system = small(
        np.tile([99.0, 1.0], (10, 1)),
        regions=["Safe", "Short"],
        units=[unit("A", 200, region="Safe"), unit("B", 2, region="Short", mttf_h=95, mttr_h=5)],
    )
    baseline = capacc.simulate(system, 1000)
    hits = np.count_nonzero(baseline.outcomes().eue)
    found = capacc.accredit(baseline, "ipa", by="region")
    assert found.factor.values == pytest.approx([0, 100])
    assert found.stderr.values == pytest.approx([100 / hits] * 2)
    assert found.mri_stderr.isnull().values.tolist() == [True, False]


def test_mri_of_regions_and_interfaces_equal_reruns(congested):
    system, eue = congested.system, congested.metrics().eue

    def saved(changed):
        return float(eue - capacc.simulate(changed, congested.samples).metrics().eue)

    regions = capacc.accredit(congested, "mri", by="region", step=1)
    for name in system.regions:
        assert regions.mri.sel(resource=name) == pytest.approx(
            saved(system.add(unit("F", 1, region=name)))
        )
    wider = system.replace(lines=[dataclasses.replace(system.lines[0], capacity_mw=16)])
    assert capacc.accredit(congested, "mri", by="interface", step=1).mri.item() == pytest.approx(
        saved(wider)
    )
