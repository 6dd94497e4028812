"""Two levels of past, against exact pasts and against systems that are built with an easy one."""

import json
from functools import cache

import numpy as np
import pytest
import xarray as xr
from expected import FOCUS, OF_A_RANDOM_SYSTEM, expecting
from hypothesis import assume, given
from hypothesis import strategies as st
from systems import examples, focused, random_system, small, store
from two_risks import DAY, HOUR, KINDS, budget, bump, calls, compare_pasts, fleet, tank

import capacc
from capacc import DemandResponse
from capacc.engine.evaluate import Question, evaluate
from capacc.engine.kernels.layout import SPAN
from capacc.engine.model.model import MODELS, model_of
from capacc.engine.perturbation import NOTHING, as_batch, firm, more_of, need_of
from capacc.engine.runs import sample_of
from capacc.samples.drawing import pasts
from capacc.samples.drawing.proposals import chances_of
from capacc.samples.drawing.samplers import Windows
from capacc.samples.focus import aiming, levels, pilot, short_days

SYSTEMS = (
    st.integers(0, 10**6),
    st.sampled_from([False, True, "forgiven"]),
    st.sampled_from([1, 1, 3]),
    st.sampled_from([False, "smooth", True]),
)
COUNT = 120
STATISTICAL = pytest.mark.statistical


def by_window(system, aim, seed):
    """Return the weighted EUE of each window under two changes, and its slopes along two ways."""
    model = model_of(system)
    ways = [firm(model, "R0"), more_of(model, [*system.resources][-1])]
    changes = [NOTHING, ways[1] * 1.5]
    questions = Question(as_batch(changes)), Question(as_batch(ways), slope="pathwise")
    need = need_of(model, [*changes, firm(model) * -1], 1.0)
    values = np.zeros((2, COUNT, 2))
    for _, episodes in Windows(seed, aim, 0, False).episodes(model, range(COUNT), need):
        for found, question in zip(values, questions, strict=True):
            for positions, some in evaluate(model, episodes, question):
                np.add.at(found, sample_of(episodes.sample[positions]), some)
    return np.hstack(values)


def with_chance(aim, chance):
    return aim._replace(lead=3, exact_chance=np.full(aim.cells.size, chance))


def only_on(aim, cell):
    cells = aim.cells.copy()
    cells["cumulative"] = np.arange(cells.size) >= cell
    return aim._replace(cells=cells)


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(40)
@given(*SYSTEMS)
def test_a_window_is_its_easy_run_and_at_times_a_correction(seed, response, regions, features):
    """The easy run is the exact one of a system that has power to spare until the window."""
    system = random_system(seed, None, False, response, regions, False, features)
    system = system.replace(reserve_mw=0)  # Or a change of load would move it between regions.
    model = model_of(system)
    aim = aiming.Aiming(model).rough_aim()
    aim = only_on(aim, aim.cells.size - 1)
    origin = model.scenarios["origin"][-1]
    begin = origin + max(aim.cells["first"][-1] - 3 - origin, 0) // SPAN * SPAN
    assume(begin > origin)
    load_mw = system.load_mw.copy()
    load_mw[origin:begin] = -1000
    relieved = system.replace(load_mw=load_mw)
    assume(model_of(relieved).fleet.storage_specs.tobytes() == model.fleet.storage_specs.tobytes())

    exact = by_window(system, with_chance(aim, 1), seed)
    easy = by_window(relieved, with_chance(aim, 1), seed)
    is_corrected = pasts.is_run_exactly(seed, np.arange(COUNT), np.full(COUNT, 1 / 4))
    wanted = easy + 4 * (exact - easy) * is_corrected[:, None]
    found = by_window(system, with_chance(aim, 1 / 4), seed)
    assert is_corrected.sum() == pytest.approx(COUNT / 4, abs=2)
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-3)


@pytest.fixture
def always_two_levels(monkeypatch):
    """Even on a small system, and even though its past matters a great deal."""
    monkeypatch.setattr(short_days, "EASY_LEAD_H", 4)
    monkeypatch.setattr(aiming, "MOST_FITS", 0)
    monkeypatch.setattr(pilot, "_with_two_levels", lambda _, aim: with_chance(aim, 1 / 4))
    monkeypatch.setattr(levels, "corrected_enough", lambda _model, aim, *_: aim)
    MODELS.clear()
    yield
    MODELS.clear()


@expecting(*OF_A_RANDOM_SYSTEM)
@pytest.mark.usefixtures("always_two_levels")
@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=STATISTICAL) for x in (1, 2))])
def test_every_view_of_two_levels_is_of_the_same_corrected_windows(seed, tmp_path):
    system = random_system(seed, 2, response=True, regions=1 + seed, features=True)
    baseline = focused(system, 3000, store=tmp_path, chunk_samples=256)
    assert pasts.has_two_levels(baseline._samples.sampler.aim)
    assert json.loads((tmp_path / "zarr.json").read_text())["attributes"]["capacc_format"] == 4
    found, outcomes = baseline.metrics(), baseline.outcomes()
    each = outcomes.eue * outcomes.weight
    assert found.eue == pytest.approx(each.mean())
    assert found.eue_stderr == pytest.approx(each.std(ddof=1) / 3000**0.5)
    assert baseline.shortfall.sum("hour").values * system.step_h == pytest.approx(outcomes.eue)

    factors = capacc.accredit(baseline, by="class")
    drawn_again = focused(system, 3000, chunk_samples=700, headroom_mw=500)
    xr.testing.assert_allclose(capacc.accredit(drawn_again, by="class"), factors, atol=1e-4)
    extended = focused(system, 4000, store=tmp_path)
    assert extended.outcomes().isel(sample=slice(3000)).equals(outcomes)

    periods = capacc.simulate(system, 3000, 5)
    for name, wanted in (
        ("eue", periods.metrics()),
        ("factor", capacc.accredit(periods, by="class")),
    ):
        ours = found if name == "eue" else factors
        error = "eue_stderr" if name == "eue" else "stderr"
        assert (abs(ours[name] - wanted[name]) <= 4 * np.hypot(ours[error], wanted[error])).all()


@cache
def summer_and_winter(second_risk):
    """A summer peak that the past has no part in, and perhaps a winter risk that it makes."""
    units = fleet(np.random.default_rng(1), 30, 100)
    mw = sum(part.capacity_mw for part in units)
    load_mw = 0.96 * mw * (0.7 + 0.3 * bump(HOUR % 24, 17, 3)) * (0.6 + 0.4 * bump(DAY, 200, 10))
    programme = DemandResponse(name="DR", class_="DR", power_mw=200, max_calls=12, max_call_h=6)
    lake = store("Lake", 400, 16_000, budget="month")
    if second_risk == "budget":
        load_mw = np.maximum(load_mw, 0.935 * mw * (DAY < 31))
    if second_risk == "calls":  # The morning peaks of spring spend them, before those of November.
        mornings = (HOUR % 24 == 8) * np.where(DAY < 100, 1.06, 0.95 * (abs(DAY - 320) < 10))
        load_mw = np.maximum(load_mw, mornings * 0.95 * mw)
    return small(load_mw, units=units, storage=[lake], demand_response=[programme])


@expecting(FOCUS)
@pytest.mark.statistical
@pytest.mark.parametrize(("second_risk", "day"), [(None, None), ("budget", 29), ("calls", 320)])
def test_the_check_gives_exact_pasts_to_the_days_on_which_the_past_matters(
    second_risk, day, monkeypatch
):
    monkeypatch.setattr(pilot, "LEAST_SPEED_UP", 1e-3)  # January's exact pasts are short.
    found = aiming.Aiming(model_of(summer_and_winter(second_risk)))
    assert pasts.has_two_levels(found.pilot.aim)
    aim = found.verdict(20_000).windows.aim
    if day is None:
        assert aim.exact_chance @ chances_of(aim) < 2 * levels.LEAST_CHANCE
    else:
        assert aim.exact_chance[day] >= 1 / 2
        careless = aim._replace(exact_chance=np.full(365, 1e-6))
        assert not found.check(Windows(0, careless, 0, False), 20_000).passes


@pytest.mark.statistical
@pytest.mark.parametrize("kind", [budget, tank, calls])
def test_two_levels_agree_with_exact_pasts_where_the_past_makes_a_risk(kind):
    found = compare_pasts(KINDS.index(kind), periods=60_000)
    assert found.has_two_levels
    assert np.abs(found.paired_gaps).max(initial=0) < 4.5
    assert np.abs(found.gaps).max() < 4.5
