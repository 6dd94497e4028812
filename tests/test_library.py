"""The Python interface takes what users would pass, and explains what it cannot take."""

import numpy as np
import pandas as pd
import pytest
from systems import small, unit

import capacc
from capacc import CapaccWarning, InputError, Interface, Line, Maintenance, Portfolio


def test_every_kind_of_part_can_be_added():
    system = small(np.tile([0, 8], (3, 1)), regions=["A", "B"], units=[unit("G", 10, region="A")])

    def eue(*parts):
        return capacc.simulate(system.add(*parts), 1).metrics().eue

    line = Line(name="L", from_="A", to="B", capacity_mw=7)
    assert eue() == 24
    assert eue(line) == 3
    assert eue(line, Interface(from_="A", to="B", capacity_mw=5)) == 9
    assert eue(line, Maintenance(name="G", start="2030-01-01", end="2030-01-01T01:00")) == 10
    with pytest.raises(InputError, match="one by one"):
        system.add([line])


@pytest.mark.parametrize("wrap", [pd.DatetimeIndex, pd.Series])
def test_zoned_times_keep_their_local_clock(wrap):
    time = pd.date_range("2030-11-03", periods=25, freq="h", tz="America/New_York")
    system = capacc.System(time=wrap(time), load_mw=np.ones(25), units=[unit("G", 0.5)])
    assert system.utc_offset_min.tolist() == [-240] * 2 + [-300] * 23
    found = capacc.simulate(system, 1).metrics()
    assert (found.lolh, found.lold) == (25, 1)


def test_a_period_index_gives_the_times():
    load = pd.Series([1.0, 2.0], pd.period_range("2030-01-01", periods=2, freq="h"))
    units = {"name": ["G"], "class": ["Gas"], "capacity_mw": [3]}
    assert capacc.from_tables(units=units, load=load).time[1] == np.datetime64("2030-01-01T01")


def test_a_class_in_a_portfolio_grows_by_capacity(rts79):
    mix = Portfolio("P", pd.Series({"Oil steam": 20}))
    whole = capacc.accredit(rts79, "mri", resources="Oil steam", by="class", joint=True)
    found = capacc.accredit(rts79, "mri", resources=mix)
    assert found.factor.item() == pytest.approx(whole.factor.item())
    assert found.nameplate_mw.item() == pytest.approx(20)


def test_resources_can_be_picked_from_an_earlier_result(rts79):
    first = capacc.accredit(rts79)
    again = capacc.accredit(rts79, resources=first.resource[first.factor < 0.5])
    assert set(again["class"].values) == {"Nuclear", "Coal"}


def test_a_candidate_with_no_repair_time_gets_the_warning(rts79):
    with pytest.warns(CapaccWarning, match="No mttr_h or mttf_h for New"):
        capacc.accredit(rts79, resources=unit("New", 5, forced_outage_rate=0.1))


def test_a_target_that_few_samples_reach_gets_a_warning(rts79):
    with pytest.warns(CapaccWarning, match="samples have a shortfall at eue=1, so"):
        capacc.calibrate(rts79.head(500), "eue=1")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: capacc.simulate("rts-gmlc"), "Expected a System"),
        (lambda b: capacc.convolve(b), "Expected a System"),
        (lambda b: capacc.calibrate(b.system), "Expected a Baseline"),
        (lambda b: capacc.plots.factors(b), "Expected a Dataset"),
        (lambda b: capacc.simulate(b.system, 1, store="s3://bucket/b.zarr"), "not a URL"),
        (lambda b: capacc.load(b.store), "open_baseline"),
        (lambda b: b.head(10.5), "whole number"),
        (lambda b: b.worst_events(-1), "whole number"),
        (lambda b: Portfolio("P", ["A"]), "MW by member"),
    ],
)
def test_mistakes_get_the_remedy(rts79, call, message):
    with pytest.raises(InputError, match=message):
        call(rts79)


def test_a_question_is_put_to_the_baseline_itself_and_nothing_else_is_done(rts79, monkeypatch):
    def unasked(*_, **__):
        pytest.fail("The library did what only a command does.")

    monkeypatch.setattr("capacc.study.supply.baseline_for", unasked)
    monkeypatch.setattr("capacc.study.assessment.figures", unasked)
    few = rts79.head(3000)
    scale = capacc.calibrate(few, "eue=900").load_scale.item()
    at_target = capacc.accredit(few, by="class", calibrate="eue=900")
    by_hand = capacc.accredit(capacc.simulate(few.system.scale_load(scale), 3000), by="class")
    np.testing.assert_allclose(at_target.factor, by_hand.factor)
    assert (at_target.samples, at_target.binding) == (3000, "eue=900")

    monkeypatch.setattr("capacc.study.supply.simulate", unasked)
    assert capacc.curve(few, span=0).eue.item() == pytest.approx(few.metrics().eue.item())
