"""The roulette of light windows, against windows that are all run and against convolution."""

from functools import cache

import numpy as np
import pytest
from expected import FOCUS, OF_A_RANDOM_SYSTEM, expecting
from hypothesis import given
from hypothesis import strategies as st
from systems import examples, focused, random_system, small, store, unit
from two_risks import DAY, HOUR, bump

import capacc
from capacc.engine.evaluate import Question, evaluate
from capacc.engine.model.model import MODELS, model_of
from capacc.engine.perturbation import NOTHING, as_batch, firm, more_of, need_of
from capacc.engine.runs import sample_of
from capacc.samples.drawing import roulette
from capacc.samples.drawing.samplers import Windows
from capacc.samples.focus import aiming, pilot

COUNT = 120


def by_window(model, aim, seed):
    """Return each window's weight, and its weighted EUE and slopes."""
    ways = [firm(model, "R0"), more_of(model, [*model.system.resources][-1])]
    questions = Question(as_batch([NOTHING, ways[1]])), Question(as_batch(ways), slope="pathwise")
    need = need_of(model, [ways[1], firm(model) * -1], 1.0)
    sampler = Windows(seed, aim, 0, False)
    values = np.zeros((2, COUNT, 2))
    for _, episodes in sampler.episodes(model, range(COUNT), need):
        for found, question in zip(values, questions, strict=True):
            for positions, some in evaluate(model, episodes, question):
                np.add.at(found, sample_of(episodes.sample[positions]), some)
    _, arrays = sampler.to_store(model, range(COUNT), need)
    return arrays["weight"], np.hstack(values)


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(20)
@given(
    st.integers(0, 10**6),
    st.sampled_from([False, True, "forgiven"]),
    st.sampled_from([1, 3]),
    st.sampled_from([False, True]),
    st.sampled_from([1, 1 / 4]),
)
def test_the_roulette_changes_only_the_weights(seed, response, regions, features, exact_chance):
    model = model_of(random_system(seed, None, False, response, regions, False, features))
    aim = aiming.Aiming(model).rough_aim()
    aim = aim._replace(lead=3, exact_chance=np.full(aim.cells.size, exact_chance))
    weight, values = by_window(model, aim, seed)
    least = 1.5 * float(np.median(weight))

    played, found = by_window(model, aim._replace(least_weight=least), seed)
    is_light = weight < least
    assert (played[~is_light] == weight[~is_light]).all()
    assert set(played[is_light]) <= {0, least}
    np.testing.assert_allclose(found, values * (played / weight)[:, None], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", [0, 7, 2**63 + 1])
def test_a_light_window_keeps_its_weight_on_average(seed):
    count = 100_000
    weight = np.random.default_rng(1).uniform(0, 0.3, count)
    played = roulette.played(seed, np.arange(count), weight, 0.25)
    for some in (weight < 0.05, weight < 0.25, np.arange(count) % 256 < 128):
        stderr = (played - weight)[some].std() / np.sqrt(some.sum())
        assert played[some].mean() == pytest.approx(weight[some].mean(), abs=4 * stderr)


@cache
def few_large_units(with_storage):
    sizes_mw = [400] * 5 + [110] * 10
    units = [
        unit(f"G{i}", mw, class_=f"{mw} MW", forced_outage_rate=0.05, mttr_h=40)
        for i, mw in enumerate(sizes_mw)
    ]
    shape = (0.75 + 0.25 * bump(HOUR % 24, 17, 4)) * (0.7 + 0.3 * bump(DAY, 200, 30))
    batteries = [store(f"B{i}", 30, 60 * i, initial_charge=1) for i in range(1, 5)]
    return small(2050 * shape, units=units, storage=batteries * with_storage)


@pytest.fixture
def always_roulette(monkeypatch):
    monkeypatch.setattr(pilot, "_least_weight", lambda _, run: float(np.median(run.weight)))
    MODELS.clear()
    yield
    MODELS.clear()


@expecting(FOCUS)
@pytest.mark.usefixtures("always_roulette")
def test_figures_match_convolution_and_every_view_shows_the_windows_that_lost(tmp_path):
    system = few_large_units(with_storage=False)
    baseline = focused(system, 8000, store=tmp_path)
    outcomes = baseline.outcomes()
    lost = (outcomes.weight == 0).values
    assert lost.mean() > 0.2

    found, exact = baseline.metrics(), capacc.convolve(system)
    for name in ("eue", "lolh"):
        assert abs(found[name] - exact[name]) < 4 * found[f"{name}_stderr"]
    assert float(found.eue) == pytest.approx(float((outcomes.eue * outcomes.weight).mean()))
    assert baseline.shortfall.sum("hour").values == pytest.approx(outcomes.eue.values)
    worst_lost = int((outcomes.eue * lost).argmax("sample"))
    assert outcomes.eue[worst_lost] > 0
    assert baseline.trace(worst_lost).unserved_mwh == pytest.approx(float(outcomes.eue[worst_lost]))
    assert baseline.margin[worst_lost].min() < 0

    reopened = capacc.open_baseline(tmp_path)._samples.grow(9000)
    assert reopened.head(8000).moments.mean == pytest.approx(baseline._samples.moments.mean)
    assert reopened.sampler.aim.least_weight == baseline._samples.sampler.aim.least_weight


@expecting(FOCUS)
def test_it_is_played_only_where_light_windows_take_much_of_the_time():
    def least_weight(system):
        return aiming.Aiming(model_of(system)).pilot.aim.least_weight

    assert least_weight(few_large_units(with_storage=True)) > 0
    assert least_weight(capacc.load("rts-gmlc")) == 0
