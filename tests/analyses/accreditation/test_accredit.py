"""Methods, directions and risk measures, against reruns of changed systems."""

import math

import numpy as np
import pytest
from systems import small, store, unit

import capacc
from capacc import CapaccWarning, InputError, Portfolio
from capacc.stats import roots
from capacc.stats.estimate import BATCHES
from capacc.stats.roots import SOLVERS

SAMPLES = 4000
# The system is small beside the usual step, and its period is short.
pytestmark = pytest.mark.filterwarnings(
    "ignore:A step of .* is large", "ignore:The target .* is for each", "ignore:The accredited MW"
)


@pytest.fixture(scope="module")
def system():
    hours, rng = np.arange(240), np.random.default_rng(1)
    units = [unit(f"G{i}", 20 + 7 * i, mttf_h=90, mttr_h=10) for i in range(6)]
    units += [unit(f"PV{i}", 15 * i, profile="sun", class_="Solar") for i in (1, 2)]
    return small(
        150 + 40 * np.sin((hours - 9) * np.pi / 12) + rng.normal(0, 4, 240),
        units=units,
        storage=[store("B", 12, 30, round_trip_efficiency=0.81)],
        profiles={"sun": np.maximum(np.sin((hours - 6) * np.pi / 12), 0)},
    )


@pytest.fixture(scope="module")
def baseline(system):
    return capacc.simulate(system, SAMPLES)


def rerun(system, firm_mw=0.0, metric="eue"):
    changed = system.replace(load_mw=system.load_mw - firm_mw)
    return capacc.simulate(changed, SAMPLES).outcomes()[metric].values


def grown(system, name, mw):
    return system.scale(name, 1 + mw / system.nameplate_mw(name))


def factor(baseline, method, resources, **options):
    return capacc.accredit(baseline, method, resources=resources, **options).factor.item()


@pytest.mark.parametrize("name", ["G5", "PV1", "B"])
def test_mri_and_its_paired_error_equal_reruns(system, baseline, name):
    base, up, down = (rerun(grown(system, name, mw)) for mw in (0, 5, -5))
    perfect = base - rerun(system, 5)
    ratio = (base - up).mean() / perfect.mean()
    found = capacc.accredit(baseline, "mri", resources=name, step=5).squeeze()
    assert found.factor == pytest.approx(ratio)
    kept = np.arange(SAMPLES) % BATCHES != np.arange(BATCHES)[:, None]
    left_out = kept @ (base - up) / (kept @ perfect)
    assert found.stderr == pytest.approx(np.sqrt((BATCHES - 1) * left_out.var()), rel=1e-3)
    by_sample = (base - up - ratio * perfect).std(ddof=1) / SAMPLES**0.5 / perfect.mean()
    assert found.stderr == pytest.approx(by_sample, rel=3 / np.sqrt(2 * BATCHES))
    assert found.accredited_mw == pytest.approx(ratio * system.nameplate_mw(name))
    central = (down - up).mean() / (rerun(system, -5) - rerun(system, 5)).mean()
    assert factor(baseline, "mri", name, step=5, difference="central") == pytest.approx(central)


@pytest.mark.parametrize("metric", ["eue", "lolh", "lold"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_elcc_and_efc_bracket_their_definitions(system, baseline, solver, metric):
    options, larger = (
        {"solver": solver, "metric": metric, "tolerance": 0.01},
        grown(system, "G5", 10),
    )
    elcc, efc = (10 * factor(baseline, method, "G5", **options) for method in ("elcc", "efc"))

    def risk(changed, firm_mw=0.0):
        return rerun(changed, firm_mw, metric).mean()

    assert risk(larger, 0.01 - elcc) <= risk(system) < risk(larger, -0.01 - elcc)
    assert risk(system, efc + 0.01) <= risk(larger) < risk(system, efc - 0.01)


def test_failure_to_converge_is_reported(baseline, monkeypatch):
    monkeypatch.setattr(roots, "MOST_EVALUATIONS", 2)
    with pytest.warns(CapaccWarning, match="did not converge.*G5"):
        assert math.isnan(factor(baseline, "elcc", "G5", solver="bisection"))


def cvar(values, level=0.95):
    return np.sort(values)[round(level * values.size) :].mean()


def test_risk_measures_equal_numpy(system, baseline):
    outcomes = baseline.outcomes()
    for metric in ("eue", "lolh", "lold"):
        values = outcomes[metric].values
        assert baseline.metrics(risk="cvar:0.95")[metric] == pytest.approx(cvar(values))
        assert baseline.metrics(risk="quantile:0.9")[metric] == np.quantile(
            values, 0.9, method="inverted_cdf"
        )
    base, larger = outcomes.eue.values, grown(system, "G5", 10)
    ratio = (cvar(base) - cvar(rerun(larger))) / (cvar(base) - cvar(rerun(system, 10)))
    assert factor(baseline, "mri", "G5", risk="cvar:0.95") == pytest.approx(ratio)
    elcc = 10 * factor(baseline, "elcc", "G5", risk="cvar:0.95")
    assert cvar(rerun(larger, -elcc)) == pytest.approx(cvar(base), rel=1e-4)
    ipa, mri = (capacc.accredit(baseline, m, risk="cvar:0.95", step=0.001) for m in ("ipa", "mri"))
    np.testing.assert_allclose(ipa.factor, mri.factor, atol=0.001)


def test_other_metrics_equal_the_dense_shortfall(system, baseline):
    mw, found, hourly = baseline.shortfall.values, baseline.metrics(), baseline.hourly()
    events = (np.diff((mw > 0).astype(int), prepend=0) == 1).sum()
    assert found.lolf == pytest.approx(events / SAMPLES)
    assert found.event_duration == pytest.approx((mw > 0).sum() / events)
    assert found.neue == pytest.approx(1e6 * mw.sum() / SAMPLES / system.load_mw.sum())
    assert found.shortfall_probability == mw.any(axis=1).mean()
    assert found.eue_rse == pytest.approx(mw.sum(axis=1).std(ddof=1) / SAMPLES**0.5 / found.eue)
    np.testing.assert_allclose(hourly.shortfall_probability, (mw > 0).mean(axis=0))
    worst = baseline.worst_events(1).iloc[0]
    first = np.searchsorted(system.time, worst.start.to_datetime64())
    assert worst.energy_mwh == pytest.approx(
        mw[worst["sample"], first : first + int(worst.duration_h)].sum()
    )


def test_a_shadow_price_is_the_worth_of_a_mwh_in_that_hour(system, baseline):
    hourly = baseline.hourly()
    hour = int((hourly.shadow_price[:, 0] - hourly.shortfall_probability).argmax("step"))
    saved = rerun(system) - rerun(system, 1e-3 * (np.arange(240) == hour)[:, None])
    assert hourly.shadow_price[hour, 0] == pytest.approx(saved.mean() / 1e-3, rel=1e-3)
    assert hourly.shadow_price[hour, 0] > hourly.shortfall_probability[hour]


def test_the_papers_estimator_is_availability_in_short_hours(system, baseline):
    short = (baseline.shortfall > 0).sum("sample").values
    assert factor(baseline, "ipa-paper", "PV1") == pytest.approx(
        short @ system.profiles["sun"] / short.sum()
    )


def test_a_candidate_has_its_own_outages(system, baseline):
    twin = unit("Twin", 55, mttf_h=90, mttr_h=10)
    found = capacc.accredit(baseline, "ipa", resources=[twin, "G5"])
    assert abs(found.factor[0] - 0.9) < 4 * found.stderr[0]
    assert found.factor[1] < 0.5


def test_longer_candidate_stores_earn_more_and_a_shared_connection_less(baseline):
    stores = [store(f"{hours} h", 10, 10 * hours) for hours in (1, 4, 100)]
    assert (capacc.accredit(baseline, "mri", resources=stores).factor.diff("resource") > 0).all()
    hybrids = [
        store(f"H{mw}", 10, 40, inflow_mw=20, profile="sun", injection_mw=mw) for mw in (12, 30)
    ]
    narrow, wide = capacc.accredit(
        baseline, "elcc", resources=hybrids, addition="last-in"
    ).accredited_mw
    assert narrow < min(wide, 12)


def test_classes_and_portfolios(system, baseline):
    each = capacc.accredit(baseline, "mri", resources="Thermal")
    mean = (each.factor * each.nameplate_mw).sum() / each.nameplate_mw.sum()
    assert factor(baseline, "mri", "Thermal", by="class") == pytest.approx(mean)
    base = rerun(system)

    def ratio(changed, mw):
        return (base - rerun(changed)).mean() / (base - rerun(system, mw)).mean()

    together = system.scale("Thermal", 1 + 10 / each.nameplate_mw.sum().item())
    assert factor(baseline, "mri", "Thermal", by="class", joint=True) == pytest.approx(
        ratio(together, 10)
    )
    found = capacc.accredit(
        baseline, "mri", resources=Portfolio("Mix", {"PV1": 6, "B": 4})
    ).squeeze()
    joint = ratio(grown(grown(system, "PV1", 6), "B", 4), 10)
    parts = 0.6 * ratio(grown(system, "PV1", 6), 6) + 0.4 * ratio(grown(system, "B", 4), 4)
    assert (found.factor, found.interaction) == pytest.approx((joint, joint - parts))
    assert found.interaction_stderr > 0


def test_last_in_and_first_in_equal_calibrated_reruns(system, baseline):
    target = f"eue={baseline.metrics().eue.item()!r}"

    def needed_mw(changed):
        return capacc.calibrate(
            capacc.simulate(changed, SAMPLES), target, adjust="firm"
        ).firm_mw.item()

    last = needed_mw(system.retire("Solar"))
    first = needed_mw(system.retire(["Solar", "B"])) - needed_mw(system.retire("B"))
    for addition, mw in (("last-in", last), ("first-in", first)):
        options = {"by": "class", "addition": addition, "step": 1}
        assert 45 * factor(baseline, "elcc", "Solar", **options) == pytest.approx(mw, abs=0.02)
        assert 45 * factor(baseline, "ipa", "Solar", **options) == pytest.approx(mw, rel=0.01)
    whole_store = factor(baseline, "elcc", "B", addition="last-in")
    assert 12 * whole_store == pytest.approx(needed_mw(system.retire("B")), abs=0.1)


def test_steps(baseline):
    def step(**options):
        return capacc.accredit(baseline, "mri", resources="G5", **options).attrs["step_mw"]

    assert [step(step=name) for name in ("pjm", "nyiso", "iso-ne")] == [100, 100, 0.5]
    assert step(step="auto") < step(step="auto", metric="lold")
    with pytest.warns(CapaccWarning, match="lost in sampling noise"):
        capacc.accredit(baseline.head(200), "mri", step=0.2, metric="lold")


def test_target_rse_extends_the_same_store_up_to_the_cap(system, tmp_path):
    found = capacc.simulate(system, 100, store=tmp_path / "s", target_rse=0.01)
    assert found.metrics().eue_rse <= 0.01 < found.head(found.samples // 2).metrics().eue_rse
    assert capacc.open_baseline(tmp_path / "s").samples == found.samples
    with pytest.warns(CapaccWarning, match="cap of 500"):
        assert capacc.simulate(system, 100, target_rse=0.001, max_samples=500).samples == 500


def test_no_shortfall_gives_a_bound_and_no_factors(system):
    baseline = capacc.simulate(system.scale_load(0.01), 1000)
    found = baseline.metrics()
    assert found.eue == 0
    assert np.isnan(found.eue_stderr)
    assert 0.002 < found.shortfall_probability_high < 0.003
    with pytest.raises(InputError, match=r"no shortfall.*--load-scale"):
        capacc.accredit(baseline)
    scale = capacc.calibrate(baseline, "lolh=1").load_scale.item()
    assert capacc.simulate(baseline.system.scale_load(scale), 1000).metrics().lolh == pytest.approx(
        1, abs=0.01
    )


def test_curve(system, baseline):
    found = capacc.curve(baseline, "lold=0.1", span=20, price=8)
    assert found.firm_mw.diff("firm_mw").values == pytest.approx([10] * 4)
    assert found.lold[2] == pytest.approx(0.1, abs=0.002)
    mw = found.firm_mw[0].item()
    assert found.eue[0] == pytest.approx(rerun(system, mw).mean())
    assert found.mri[0] == pytest.approx(
        (rerun(system, mw) - rerun(system, mw + 0.001)).mean() * 1000, rel=1e-3
    )
    np.testing.assert_allclose(found.price, 8 * found.mri / found.mri[2])
    with pytest.raises(InputError, match="No load scale"):
        capacc.calibrate(baseline.head(100), "lold=11")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ipa-paper", "metric": "lolh"}, "lolh is a count"),
        ({"method": "ipa", "metric": "lolh", "risk": "cvar:0.9"}, "lolh is a count"),
        ({"method": "ipa", "risk": "quantile:0.9"}, "quantile"),
        ({"metric": "lole"}, "lolh for hours or lold for days"),
        ({"method": "elc"}, "Did you mean 'elcc'"),
        ({"resources": "G55"}, "Did you mean 'G5'"),
        ({"risk": "cvar:95"}, "between 0 and 1"),
        ({"risk": "cvar:0.99999"}, "at least 200,000 samples"),
        ({"step": -1}, "step"),
        ({"reference": "North"}, "Unknown region"),
        ({"method": "mri", "difference": "central", "step": 20}, "more than there is of B"),
        ({"resources": unit("G1", 5)}, "already a name"),
        ({"resources": unit("New", 5, profile="sunn")}, "Did you mean 'sun'"),
        ({"resources": unit("New", 5, profile=np.ones(240))}, "goes by its name"),
        ({"resources": [unit("New", 5), unit("New", 6)]}, "Two candidates"),
        ({"resources": Portfolio("P", {"G1": -1})}, "more than 0 MW"),
    ],
)
def test_bad_requests(baseline, options, message):
    with pytest.raises(InputError, match=message):
        capacc.accredit(baseline, **options)
