"""A clearing that is stopped goes on from where it was."""

import pytest
import stated_errors
import xarray as xr
from commands import run
from expected import FEW_SAMPLES, ROUGH_MARKET, expecting

import capacc
from capacc.cluster import graph, journal
from capacc.errors import Stopped

pytestmark = expecting(FEW_SAMPLES, ROUGH_MARKET)


@pytest.mark.integration
def test_it_repeats_no_pass_and_ends_as_if_it_had_not_stopped(tmp_path, monkeypatch):
    monkeypatch.setenv("CAPACC_CACHE", str(tmp_path))
    monkeypatch.setattr(journal, "WORTH_KEEPING_S", 0)
    (tmp_path / "offers.csv").write_text(stated_errors.OFFERS)
    baseline = capacc.simulate(stated_errors.offered(0), 1000)
    gather = graph.gather

    def cleared(stop_after=None):
        passes = []

        def counting(label, *rest):
            if label == "clear":
                if len(passes) == stop_after:
                    raise Stopped(2)
                passes.append(label)
            return gather(label, *rest)

        with monkeypatch.context() as patch:
            patch.setattr(graph, "gather", counting)
            return capacc.clear(baseline, tmp_path / "offers.csv", voll=120), len(passes)

    wanted, passes = cleared()
    assert not list(tmp_path.glob("answers/*"))
    with pytest.raises(Stopped):
        cleared(stop_after=passes - 5)
    max(tmp_path.glob("answers/*/*"), key=lambda file: file.stat().st_mtime_ns).write_bytes(b"torn")
    found, repeated = cleared()
    assert repeated <= 6
    xr.testing.assert_identical(found, wanted)

    with pytest.raises(Stopped):
        cleared(stop_after=3)
    assert list(tmp_path.glob("answers/*"))
    run("cache", "--clean")
    assert not list(tmp_path.glob("answers/*"))
