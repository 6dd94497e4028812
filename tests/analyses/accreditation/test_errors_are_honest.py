"""Error bars against the spread over seeds, and against exact values."""

import subprocess
import sys

import dask
import numpy as np
import pytest
from commands import ROOT
from scipy.optimize import brentq
from systems import small, unit

import capacc
from capacc.stats.estimate import Z95

pytestmark = pytest.mark.statistical
NAMES = ["U400_1", "U197_1", "U20_1"]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


def exact_factors(system, name, step=10):
    def eue(changed, more_load=0.0):
        return capacc.convolve(changed.replace(load_mw=changed.load_mw + more_load)).eue.item()

    grown, base = system.scale(name, 1 + step / system.nameplate_mw(name)), eue(system)
    return {
        "ipa": capacc.convolve(system).factor.sel(resource=name).item(),
        "mri": (base - eue(grown)) / (base - eue(system, -step)),
        "elcc": brentq(lambda mw: eue(grown, mw) - base, 0, step, xtol=1e-6) / step,
    }


def test_intervals_cover_the_exact_values_over_200_seeds():
    system = capacc.load("ieee-rts-79")
    exact, eue = [exact_factors(system, name) for name in NAMES], capacc.convolve(system).eue
    covered = {key: [] for key in ("eue", "ipa", "mri", "elcc")}
    for seed in range(200):
        baseline = capacc.simulate(system, 2000, seed, headroom_mw=10, chunk_samples=2000)
        found = baseline.metrics()
        covered["eue"].append([found.eue_low <= eue <= found.eue_high])
        for method in ("ipa", "mri", "elcc"):
            found = capacc.accredit(baseline, method, resources=NAMES)
            covered[method].append(
                abs(found.factor - [e[method] for e in exact]) <= Z95 * found.stderr
            )
    for key, hits in covered.items():
        rates = np.mean(hits, axis=0)
        assert ((rates >= 0.90) & (rates <= 0.99)).all(), (key, rates)


@pytest.fixture(scope="module")
def baselines():
    rng = np.random.default_rng(0)
    units = [
        unit(f"G{i}", mw, mttf_h=45, mttr_h=5, class_="AB"[i % 2])
        for i, mw in enumerate(rng.uniform(10, 40, 8))
    ]
    system = small(rng.uniform(60, 135, 96), units=units)
    return [
        capacc.simulate(system, 2000, seed, headroom_mw=10, chunk_samples=2000)
        for seed in range(60)
    ]


def assert_errors_match_spread(values, errors):
    """With 60 seeds, a spread is itself uncertain by 9%."""
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) / np.std(values, ddof=1) < 1.4


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ipa", "risk": "cvar:0.9"},
        {"method": "mri", "risk": "cvar:0.9"},
        {"method": "mri", "risk": "quantile:0.9"},
        {"method": "efc"},
        {"method": "mri", "metric": "lold"},
        {"method": "elcc", "metric": "lolh", "tolerance": 0.002},
        {"method": "elcc", "by": "class", "resources": "A"},
        {"method": "elcc", "addition": "last-in"},
    ],
    ids=str,
)
def test_factor_errors_match_the_spread_over_seeds(baselines, options):
    found = [capacc.accredit(b, **{"resources": "G0", "step": 3} | options) for b in baselines]
    assert_errors_match_spread([f.factor.item() for f in found], [f.stderr.item() for f in found])


@pytest.mark.parametrize("risk", ["cvar:0.9", "quantile:0.9"])
def test_tail_errors_match_the_spread_over_seeds(baselines, risk):
    found = [baseline.metrics(risk=risk) for baseline in baselines]
    assert_errors_match_spread([f.eue.item() for f in found], [f.eue_stderr.item() for f in found])


@pytest.mark.filterwarnings("ignore:The target .* is for each study period")
def test_calibration_errors_match_the_spread_over_seeds(baselines):
    found = [capacc.calibrate(baseline, "lold=0.5") for baseline in baselines]
    assert_errors_match_spread(
        [f.load_scale.item() for f in found], [f.load_scale_stderr.item() for f in found]
    )


def test_tail_factors_of_reliable_units_are_covered():
    """The workflow fails if a case covers under 90% unwarned. Here the widening alone must do."""
    command = [sys.executable, ROOT / "workflows/intervals.py", "--only", "IPA of"]
    rows = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    assert [float(row.split("|")[4].split("%")[0]) >= 90 for row in rows[2:]] == [True, True]
