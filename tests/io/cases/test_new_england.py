"""The synthetic system against the real years, and the real years as input."""

import numpy as np
import pandas as pd
import pytest

import capacc


@pytest.fixture(scope="module")
def raw(data):
    return pd.read_csv(next((data / "new-england").glob("*.csv")))


@pytest.fixture(scope="module")
def both(raw):
    """Real and synthetic hours, with load as a share of its mean."""
    stamps = raw.DATEHOUR.astype(str)
    time = pd.to_datetime(stamps.str[:8]) + pd.to_timedelta(stamps.str[8:].astype(int) - 1, "h")
    real = pd.DataFrame({"load": raw.DEMAND, "sun": raw.SOLAR / 1000, "wind": raw.WIND / 1000})
    system = capacc.load("new-england")
    columns = {
        "load": system.load_mw[:, 0],
        "sun": system.profiles["pv"],
        "wind": system.profiles["land wind"],
    }
    frames = real.set_index(time).query("load > 0"), pd.DataFrame(columns, system.time)
    return [frame.assign(load=frame.load / frame.load.mean()) for frame in frames]


def test_capacity_factors_and_peakiness(both):
    real, ours = both
    assert abs(ours.mean() - real.mean()).max() < 0.02
    assert abs(ours.std() / real.std() - 1).max() < 0.12
    assert ours.load.max() == pytest.approx(real.load.max(), rel=0.08)


def test_seasonal_shapes(both):
    real, ours = (frame.groupby(frame.index.month).mean() for frame in both)
    assert real.corrwith(ours).min() > 0.9
    assert abs(ours - real).max().max() < 0.08


@pytest.mark.parametrize("months", [(12, 1, 2), (6, 7, 8)])
def test_daily_shapes(both, months):
    seasons = [frame[frame.index.month.isin(months)] for frame in both]
    real, ours = (frame.groupby(frame.index.hour).mean() for frame in seasons)
    assert (real.corrwith(ours) > [0.97, 0.97, 0.6]).all()
    assert abs(ours - real).max().max() < 0.1


def test_correlations(both):
    real, ours = both
    assert abs(ours.corr() - real.corr()).max().max() < 0.1
    for column in real:
        assert ours[column].autocorr(24) == pytest.approx(real[column].autocorr(24), abs=0.1)


@pytest.mark.filterwarnings("ignore:The risk rests on little weather")
@pytest.mark.statistical
def test_it_is_labelled_and_calibrated_and_mri_agrees_with_elcc():
    system = capacc.load("new-england")
    assert "synthetic" in system.name
    assert len(system.scenarios) >= 10
    assert system.peak_mw == 30_800
    baseline = capacc.simulate(system, 50_000)
    found = baseline.metrics()
    assert abs(found.lold - 0.1) < 4 * found.lold_stderr
    by_size = sorted(system.resources.values(), key=system.nameplate_mw)
    largest = list({part.class_: part.name for part in by_size}.values())
    mri, elcc = (capacc.accredit(baseline, m, resources=largest).factor for m in ("mri", "elcc"))
    assert len(largest) == 7
    assert abs(mri - elcc).max() < 0.01


@pytest.mark.parametrize("timezone", [None, "America/New_York"])
@pytest.mark.integration
def test_real_years_load_as_six_scenarios_with_their_clock_faults(raw, tmp_path, timezone):
    time = {"time": raw.DATEHOUR}
    pd.DataFrame(time | {"load_mw": raw.DEMAND}).to_csv(tmp_path / "load.csv", index=False)
    pd.DataFrame(time | {"wind": raw.WIND / 1000}).to_csv(tmp_path / "profiles.csv", index=False)
    (tmp_path / "units.csv").write_text("name,class,capacity_mw,profile\nW,Wind,1000,wind\n")
    with pytest.warns(capacc.CapaccWarning) as caught:
        system = capacc.load(tmp_path, timezone=timezone)
    assert [(s.name, s.steps) for s in system.scenarios] == [
        (str(year), 8784 if year == 2016 else 8760) for year in range(2013, 2019)
    ]
    np.testing.assert_array_equal(system.load_mw[:, 0], raw.DEMAND)
    messages = [str(warning.message) for warning in caught]
    assert sum("load zero" in message for message in messages) == (raw.DEMAND == 0).sum() > 0
    assert any("load spike" in m and "17,749 MW at 2013-11-03 01:00" in m for m in messages)
    assert any("split by calendar year into 6" in message for message in messages)
