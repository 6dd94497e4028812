"""Published and exact figures."""

import numpy as np
import pytest
from scipy.integrate import simpson
from systems import store

import capacc
from capacc import Portfolio

# An independent dense simulation of 10^6 samples: the EUE factor, its error, then LOLH and LOLD.
FACTORS = {
    "107_CC_1": (0.8443, 0.0006, 0.869, 0.878),
    "113_CT_1": (0.9589, 0.0003, 0.959, 0.965),
    "115_STEAM_3": (0.9163, 0.0004, 0.926, 0.927),
    "121_NUCLEAR_1": (0.4805, 0.0009, 0.535, 0.558),
    "101_CT_1": (0.8892, 0.0005, 0.889, 0.888),
    "322_HYDRO_1": (0.7580, 0.0001, 0.756, 0.776),
    "122_WIND_1": (0.0870, 0.0001, 0.092, 0.112),
    "215_PV_1": (0.1621, 0.0002, 0.152, 0.113),
    "313_STORAGE_1": (0.8081, 0.0003, 0.926, 1.000),
}
EUE, EUE_ERROR, LOLH, LOLD = np.transpose(list(FACTORS.values()))


def assert_within_errors(value, stderr, expected, its_stderr=0.0):
    np.testing.assert_array_less(np.abs(value - expected), 4 * np.hypot(stderr, its_stderr))


def assert_metrics(baseline, **expected):
    found = baseline.metrics()
    for name, value in expected.items():
        assert_within_errors(
            found[name].item(), found[f"{name}_stderr"].item(), *np.atleast_1d(value)
        )


@pytest.fixture(scope="module")
def rts():
    return capacc.simulate(capacc.load("rts-gmlc"), samples=1_000_000, seed=1)


@pytest.mark.statistical
def test_rts_gmlc_baseline(rts):
    system = rts.system
    assert (len(system.units), len(system.storage), system.time.size) == (153, 1, 8784)
    assert system.peak_mw == pytest.approx(9502.5, abs=0.05)
    assert system.nameplate_mw("215_PV_1") == pytest.approx(115, abs=0.5)
    assert_metrics(rts, eue=(394.5, 1.0), lolh=(2.109, 0.004), lold=(0.848, 0.001))


@pytest.mark.statistical
def test_rts_gmlc_factors_by_every_method(rts):
    mri, elcc, ipa = (capacc.accredit(rts, method) for method in ("mri", "elcc", "ipa"))
    nine = mri.sel(resource=list(FACTORS))
    assert_within_errors(nine.factor.values, nine.stderr.values, EUE, EUE_ERROR)
    assert mri.sizes["resource"] == 154
    assert abs(elcc.factor - mri.factor).max() < 0.015
    assert elcc.evaluations.mean() <= 3.7
    assert abs(ipa.factor - capacc.accredit(rts, "mri", step=0.01).factor).max() < 0.002
    with pytest.warns(capacc.CapaccWarning, match="generators only.*313_STORAGE_1"):
        paper = capacc.accredit(rts, "ipa-paper")
    assert paper.sizes["resource"] == 153
    assert abs(paper.factor - mri.factor).max() < 0.03


@pytest.mark.statistical
@pytest.mark.parametrize(("metric", "expected"), [("lolh", LOLH), ("lold", LOLD)])
def test_rts_gmlc_counting_factors(rts, metric, expected):
    found = capacc.accredit(rts, "mri", metric=metric, resources=FACTORS)
    assert_within_errors(
        found.factor.values, found.stderr.values, expected, np.maximum(found.stderr.values, 0.001)
    )


@pytest.mark.statistical
def test_calibrating_rts_gmlc_returns_its_own_load(rts):
    found = capacc.calibrate(rts.head(200_000), "eue=394.2")
    assert found.load_scale == pytest.approx(1, abs=0.001)
    assert found.achieved == pytest.approx(394.2, rel=1e-4)


@pytest.mark.statistical
def test_the_credit_of_500_mw_of_solar_is_the_integral_of_its_marginal_factor(rts):
    """Each factor is from a system built with that much solar, and loaded to the first risk."""
    baseline, factors = rts.head(20_000), []
    solar = Portfolio("Solar", {"215_PV_1": 500})
    direct = capacc.accredit(baseline, "ipa", resources=solar, addition="last-in")
    target, size_mw = f"eue={baseline.metrics().eue.item()}", rts.system.nameplate_mw("215_PV_1")
    for mw in np.linspace(0, 500, 5):
        built = rts.system.scale("215_PV_1", 1 + mw / size_mw)
        firm = capacc.calibrate(capacc.simulate(built, 20_000), target, adjust="firm").firm_mw
        loaded = capacc.simulate(built.replace(load_mw=built.load_mw - firm.item()), 20_000)
        factors.append(capacc.accredit(loaded, "ipa", resources="215_PV_1").factor.item())
    assert direct.factor < 0.8 * FACTORS["215_PV_1"][0]
    assert simpson(factors, dx=125) == pytest.approx(direct.accredited_mw.item(), rel=0.01)


@pytest.mark.statistical
def test_ipa_with_ten_unlike_lossy_stores(rts79):
    system, rng = rts79.system.scale_load(1.15), np.random.default_rng(0)
    sizes = rng.dirichlet(np.full(10, 3)) * 0.2 * system.peak_mw
    stores = [
        store(
            f"S{i}",
            mw,
            mw * hours,
            round_trip_efficiency=rng.uniform(0.6, 0.95),
            mttf_h=900,
            mttr_h=30,
        )
        for i, (mw, hours) in enumerate(zip(sizes, [1, 1.5, 2, 2, 3, 4, 4, 6, 8, 12], strict=True))
    ]
    baseline = capacc.simulate(system.add(*stores), 3000)
    ipa, mri = capacc.accredit(baseline, "ipa"), capacc.accredit(baseline, "mri", step=0.01)
    assert abs(ipa.factor - mri.factor).max() < 0.002
    assert ipa.factor.sel(resource="S0") < 0.6 * ipa.factor.sel(resource="S9")


@pytest.mark.statistical
def test_ieee_rts_79_exact_and_sampled(rts79):
    exact = capacc.convolve(rts79.system)
    assert exact.lolh == pytest.approx(9.39418, abs=5e-6)
    assert exact.eue == pytest.approx(1176.3, abs=0.05)
    assert exact.daily_peak_lole == pytest.approx(1.36886, abs=5e-6)
    baseline = capacc.simulate(rts79.system, 200_000)
    assert_metrics(baseline, eue=1176.3, lolh=9.39418)
    assert baseline.metrics().lold > 1.36886
    ipa = capacc.accredit(baseline, "ipa")
    assert_within_errors(ipa.factor.values, ipa.stderr.values, exact.factor.values)
