"""Standards of several criteria, the metrics that only they take, and tranches by themselves."""

import numpy as np
import pytest
from commands import run
from expected import FEW_SAMPLES, expecting
from plans import by_hand
from scipy.optimize import brentq
from systems import random_year, store, unit

import capacc
from capacc import InputError
from capacc.analyses.planning.standards import with_firm

SAMPLES = 2000
quiet = expecting(FEW_SAMPLES)


@pytest.fixture(scope="module")
def baseline():
    return capacc.simulate(by_hand(2030), SAMPLES)


def test_neue_is_met_at_the_scaled_loads_own_energy(baseline):
    def exact_ppm(scale):
        system = baseline.system.scale_load(scale)
        return 1e6 * capacc.convolve(system).eue.item() / (system.load_mw.sum() * 24 / 3)

    found = capacc.calibrate(baseline, "neue=900")
    wanted = brentq(lambda scale: exact_ppm(scale) - 900, 0.8, 1.4, xtol=1e-5)
    assert wanted > 1.1 and abs(found.load_scale - wanted) < 4 * found.load_scale_stderr
    rerun = capacc.simulate(baseline.system.scale_load(found.load_scale.item()), SAMPLES).metrics()
    assert rerun.neue.item() == pytest.approx(found.achieved.item(), rel=1e-6)
    assert found.achieved.item() == pytest.approx(900, rel=2e-3) and found.unit == "ppm"


@quiet
@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.statistical)])
def test_the_chance_of_a_short_period_is_that_of_the_system_rebuilt(seed):
    """With every feature, and many episodes in one period."""
    system, samples = random_year(seed, 2), 40
    found = capacc.calibrate(
        capacc.simulate(system, samples), "shortfall_probability=0.3", adjust="firm"
    )
    chances = [
        (capacc.simulate(with_firm(system, mw), samples).outcomes().eue > 0).mean().item()
        for mw in found.firm_mw.item() + np.array([1e-6, -0.05])
    ]
    assert chances[0] == pytest.approx(found.achieved.item()) and chances[0] <= 0.3 + 1e-9
    assert chances[1] > 0.3 - 1e-9


@pytest.mark.parametrize(
    ("adjust", "key", "pick"), [("load", "load_scale", min), ("firm", "firm_mw", max)]
)
@pytest.mark.parametrize(
    ("target", "binding"), [("lold=0.5,neue=20", "neue=20"), ("lold=0.1,neue=200", "lold=0.1")]
)
def test_the_strictest_criterion_binds(baseline, target, binding, adjust, key, pick):
    baseline = baseline.head(600)
    alone = [capacc.calibrate(baseline, x, adjust=adjust)[key].item() for x in target.split(",")]
    found = capacc.calibrate(baseline, target, adjust=adjust)
    assert (found[key].item(), found.binding) == (pick(alone), binding)
    assert found[f"criterion_{key}"].values.tolist() == alone


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("lold=0.1,lold=0.2", "twice"),
        ("lold=0.1,lole=2", "Which do you mean"),
        ("lold=0.1,", "will not do"),
        ("neue=0", "above 0"),
        ("shortfall_probability=5", "below 1"),
        ("nue=2", "neue"),
    ],
)
def test_bad_targets(baseline, target, words):
    with pytest.raises(InputError, match=words):
        capacc.calibrate(baseline, target)


def test_a_chance_is_refused_of_windows_and_of_a_tail():
    asked = "calibrate", "ieee-rts-79", "--target", "shortfall_probability=0.1"
    assert "whole" in run(*asked, "--focus", status=2)[1]
    assert "is a chance" in run(*asked, "--risk", "cvar:0.9", status=2)[1]


@quiet
def test_any_number_of_tranches_equal_their_own_surfaces(baseline):
    baseline, perfect = baseline.head(400), unit("P", 1, class_="Perfect")
    add = {"Gas": "0:40:20", "Coal": [30], store("B", 1, 48): "0:20:20", perfect: [10, 20]}
    found = capacc.surface(baseline, add, separately=True)
    for name, each in (("Gas", {"Gas": "0:40:20"}), ("B", {store("B", 1, 48): "0:20:20"})):
        own, alone = found.isel(point=found.resource == name), capacc.surface(baseline, each)
        np.testing.assert_allclose(own.elcc_mw, alone.elcc_mw, atol=0.2)
    np.testing.assert_allclose(found.elcc_mw[found.resource == "P"], [0, 10, 20], atol=0.1)
    with pytest.raises(InputError, match="never added"):
        capacc.surface(baseline, {"Gas": [5]}, candidates=[perfect], separately=True)


@pytest.mark.statistical
def test_commands_say_which_criterion_binds_and_list_tranches(tmp_path):
    capacc.save(by_hand(2030), tmp_path / "s")
    asked = tmp_path / "s", "--samples", 2000, "--out", tmp_path / "out"
    printed = run("calibrate", *asked, "--target", "lold=0.5,neue=20")[0]
    assert "where neue=20 binds" in printed and "Each criterion alone" in printed
    assert len((tmp_path / "out/criteria.csv").read_text().splitlines()) == 3
    add = "--add", "Gas=0:40:20", "--add", "Coal=0:20:20", "--separately"
    assert "Last tranche" in run("surface", *asked, *add, "--calibrate", "lold=0.5,neue=20")[0]
    page = (tmp_path / "out/report.html").read_text()
    assert "The criterion that binds is <b>neue=20</b>" in page and "more of each is worth" in page
    assert "At that load, the system" not in page  # That is said only where it is off the target.
    assert len((tmp_path / "out/tranches.csv").read_text().splitlines()) == 6
