"""External regions with every other feature by chance, against a dense simulation."""

import itertools

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import examples, per_sample, random_system, small, store, unit, with_neighbours

import capacc
from capacc import Line
from capacc.analyses.accreditation.directions import interfaces
from capacc.engine.perturbation import NOTHING, firm, firm_in, more_load, more_of
from capacc.system.description import home_resources, is_home

SEEDS = st.integers(0, 10**6)
RESPONSES = st.sampled_from([False, True, "forgiven"])
REGIONS = st.integers(2, 4)
pytestmark = pytest.mark.filterwarnings(
    "ignore:Some temperatures are outside", "ignore:Few of the", "ignore:These storage units start"
)


@examples(60)
@given(SEEDS, st.booleans(), RESPONSES, REGIONS, st.booleans(), st.sampled_from([0.8, 1.1]))
def test_each_home_regions_shortfall_equals_dense_simulation(
    seed, whole, response, regions, features, scale
):
    system = random_system(seed, 5, whole, response, regions, features=features).scale_load(scale)
    system = with_neighbours(system, seed).scale_load(1.1 / scale)
    found = capacc.simulate(system, 3, seed).metrics(by="region")
    short = np.vstack([dense.unserved(system, seed, sample) for sample in range(3)])
    short = short[:, is_home(system)]
    np.testing.assert_allclose(found.eue, short.sum(axis=0) * system.step_h / 3, atol=1e-6)
    np.testing.assert_allclose(found.lolh, (short > 0).sum(axis=0) * system.step_h / 3)


@examples(30)
@given(SEEDS, RESPONSES, st.integers(2, 3), st.booleans())
def test_perturbations_equal_the_system_built_and_run_again(seed, response, regions, features):
    system = random_system(seed, 4, False, response, regions, features=features)
    system = with_neighbours(system, seed)
    samples = capacc.simulate(system, 3, seed)._samples
    model = samples.model
    neighbour = int(is_home(system).argmin())
    name = list(home_resources(system))[-1]
    cases = [
        (more_load(model) * 0.15, system.scale_load(1.15), 0),
        (more_of(model, name) * system.nameplate_mw(name), system.scale(name, 2), 0),
        (firm_in(neighbour) * -7, system, -7 * np.eye(regions)[neighbour]),
    ]
    found = per_sample(samples, [case[0] for case in cases])
    wanted = [dense.outcomes(changed, seed, 3, mw)["eue"] for _, changed, mw in cases]
    np.testing.assert_allclose(found, np.transpose(wanted), atol=1e-6)


@examples(60)
@given(SEEDS, st.booleans(), RESPONSES, REGIONS, st.booleans())
def test_slopes_equal_small_differences(seed, whole, response, regions, features):
    is_smooth = whole or response is not True  # Whole numbers would put jumps at the very point.
    system = random_system(
        seed, 5, whole, response and (not is_smooth or "forgiven"), regions,
        features=features and (not is_smooth or "smooth"),
    )  # fmt: skip
    system = with_neighbours(system, seed).scale_load(1.125)
    samples = capacc.simulate(system, 8, seed)._samples
    model = samples.model
    ways = [firm(model), *(more_of(model, name) for name in home_resources(system))]
    ways += [each.per_mw for each in interfaces(model)]
    outcomes = per_sample(samples, [NOTHING, *(way * 3e-6 for way in ways)])
    slopes = per_sample(samples, ways, slope="pathwise")
    np.testing.assert_allclose(slopes, (outcomes[:, 1:] - outcomes[:, :1]) / 3e-6, atol=1e-3)


def tied(load_mw, storage=(), chain=("Home", "Next")):
    """Each region has a perfect 100 MW, and a line of 50 MW to the next in the chain."""
    return small(
        load_mw,
        regions=chain,
        units=[unit(name, 100, region=name) for name in chain],
        storage=storage,
        lines=[
            Line(name=a + b, from_=a, to=b, capacity_mw=50) for a, b in itertools.pairwise(chain)
        ],
        external_regions=chain[1:],
    )


def unserved_mwh(system):
    return float(capacc.simulate(system, 1).metrics().eue)


def test_a_neighbour_charges_first_and_never_discharges_for_home():
    battery = store("B", 10, 10, region="Next")
    # It has 30 MW over, of which the battery takes 10 in the first hour.
    assert unserved_mwh(tied([[130, 70], [130, 70], [130, 100]], [battery])) == 10 + 0 + 30


def test_a_neighbour_never_draws_on_home():
    battery = store("B", 20, 20, region="Home", initial_charge=1)
    assert unserved_mwh(tied([[100, 150], [120, 100]], [battery])) == 0


@pytest.mark.parametrize(("next_mw", "short_mwh"), [(100, 0), (120, 10), (200, 30)])
def test_spare_power_passes_through_a_neighbour_that_first_takes_what_it_lacks(next_mw, short_mwh):
    system = tied([[130, next_mw, 60]], chain=("Home", "Next", "Far"))
    assert unserved_mwh(system) == short_mwh
