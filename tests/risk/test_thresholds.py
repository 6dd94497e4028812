"""The firm MW that end each shortfall, against replays of the system with those MW added."""

import numpy as np
import pytest
from systems import random_system

from capacc.engine import perturbation
from capacc.engine.evaluate import Question, evaluate, shifted
from capacc.engine.model.model import model_of
from capacc.engine.perturbation import as_batch
from capacc.risk.thresholds import Band, find_thresholds, narrowed_to
from capacc.samples.drawing.samplers import Periods
from capacc.system.demand import load_shares


def drawn(seed):
    """Return the model of a small system with every kind of part, a band, and episodes for it."""
    kinds = {"regions": 1 + seed % 2, "response": seed > 3, "features": seed % 4 > 1}
    model = model_of(random_system(seed, 2, season=seed == 3, **kinds).scale_load(1.05))
    band = Band(-0.06 * model.size_mw, 0.09 * model.size_mw)
    shares = load_shares(model.system)
    need = model.need(0.07 * model.size_mw)
    ((_, episodes),) = Periods(seed).episodes(model, range(192), need)
    return model, narrowed_to(model, seed, episodes, shares, band), shares, band


@pytest.mark.parametrize("metric", ["lold", "lolh"])
@pytest.mark.parametrize("seed", range(8))
def test_thresholds_give_the_count_anywhere_in_the_band(seed, metric):
    model, episodes, shares, band = drawn(seed)
    found = find_thresholds(model, episodes, metric, shares, band)
    sizes_mw = np.r_[0, np.random.default_rng(seed).uniform(*band, 20)]
    batch = as_batch([perturbation.firm(model) * mw for mw in sizes_mw])
    counts = np.concatenate([x for _, x in evaluate(model, episodes, Question(batch, metric))])
    told = np.transpose(
        [
            found.above + np.bincount(found.position, found.amount * (found.mw > mw), len(counts))
            for mw in sizes_mw
        ]
    )
    assert found.mw.size >= 10
    np.testing.assert_allclose(told[:, 0], counts[:, 0])
    # Only demand response can make a period change twice between two sizes that are tried.
    assert np.mean(~np.isclose(told, counts)) <= (0.01 if model.has_jumps else 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_rate_is_how_far_a_threshold_moves_for_one_more_mw(seed):
    model, episodes, shares, band = drawn(seed)
    ways = [perturbation.more_of(model, name) for name in model.system.resources]
    increment_mw = 1e-3
    changed = [shifted(model, episodes, as_batch([way * increment_mw]).terms) for way in ways]
    for mw in find_thresholds(model, episodes, "lold", shares, band).mw[:8]:
        near = Band(mw - 5 * increment_mw, mw + 5 * increment_mw)  # It places them finely.
        before = find_thresholds(model, episodes, "lold", shares, near, as_batch(ways))
        after_mw = np.transpose([find_thresholds(*x, "lold", shares, near).mw for x in changed])
        falls = (before.mw[:, None] - after_mw) / increment_mw
        assert falls.size
        np.testing.assert_allclose(before.rates, falls, atol=0.01)
