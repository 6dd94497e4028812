"""A trace balances in every step, keeps every limit, and gives its sample's own unserved energy."""

import dense
import numpy as np
import openpyxl
import pandas as pd
import pytest
from commands import run, run_json
from expected import NOT_A_YEAR, OF_A_RANDOM_SYSTEM, expecting
from hypothesis import given
from hypothesis import strategies as st
from systems import examples, focused, random_system, small, store, unit, with_neighbours

import capacc
from capacc import InputError, Line

pytestmark = expecting(*OF_A_RANDOM_SYSTEM, NOT_A_YEAR)
DUST = 1e-5


def crossing(seed, regions, response, neighbours):
    system = random_system(seed, 2, response=response, regions=regions, features=True)
    return with_neighbours(system, seed) if neighbours and regions > 1 else system


def assert_balanced(system, trace):
    """No power is made or lost, and none is shed at home while its region has some to spare."""
    supply_mw = trace.output_mw.sum("resource") + trace.shortfall_mw.sum("region")
    np.testing.assert_allclose(
        supply_mw - trace.surplus_mw.sum("region"), trace.load_mw.sum("region"), atol=DUST
    )
    assert trace.surplus_mw.sel(region=trace.is_home).min() > -DUST
    if not any(part.window_h for part in system.demand_response):  # Else a debt may go unpaid.
        assert np.minimum(trace.surplus_mw, trace.shortfall_mw).max() < DUST


def assert_within_limits(system, trace, seed, sample):
    rows = dense.rows_of(system, seed, sample)
    limits = dense.transfer_limits(system, seed, sample)
    for name in trace.interface.values:
        a, b = map(system.regions.index, name.split(" - "))
        flow_mw = trace.flow_mw.sel(interface=name).values
        assert (flow_mw < limits[:, a, b] + DUST).all()
        assert (-flow_mw < limits[:, b, a] + DUST).all()
    assert (trace.output_mw < trace.available_mw + DUST).all()
    for part in system.storage:
        own = trace.sel(resource=part.name)
        power_mw = dense.values(system, part.power_mw)[rows]
        inflow_mw = dense.values(system, part.inflow_mw, 0)[rows]
        up = dense.up_states(system, part, seed, sample)
        shares = dense.profile_of(system, part, seed, sample)
        assert (own.available_mw < (power_mw + inflow_mw * shares) * up + DUST).all()
        assert (
            -own.output_mw < dense.values(system, part.charge_mw, part.power_mw)[rows] * up + DUST
        ).all()
        assert own.stored_mwh.min() > -DUST
        assert own.stored_mwh.max() < dense.values(system, part.energy_mwh).max() + DUST


@examples(100)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.booleans())
def test_a_trace_is_true_to_a_dense_simulation(seed, regions, response, neighbours):
    system = crossing(seed, regions, response, neighbours)
    baseline = capacc.simulate(system, 6, seed=seed)
    eue = baseline.outcomes().eue.values
    for sample in {0, int(eue.argmax())}:
        trace = baseline.trace(sample)
        assert_balanced(system, trace)
        assert_within_limits(system, trace, seed, sample)
        assert trace.unserved_mwh == pytest.approx(eue[sample], abs=DUST)
        short_mw, used_mw = dense.operate(system, seed, sample)
        np.testing.assert_allclose(trace.shortfall_mw * trace.counted, short_mw, atol=1e-4)
        units_mw = trace.output_mw.sel(resource=trace["kind"] == "units").sum("resource")
        margin_mw = dense.margins(system, seed, sample).sum(axis=1)
        np.testing.assert_allclose(units_mw - trace.load_mw.sum("region"), margin_mw, atol=1e-4)
        for part, mw in zip(system.demand_response, used_mw.T, strict=True):
            if part.window_h is None:
                np.testing.assert_allclose(trace.output_mw.sel(resource=part.name), mw, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_window_is_traced_from_the_start_of_its_period(seed):
    system = crossing(seed, 1 + seed, seed % 2, seed == 2)
    baseline = focused(system, 300)
    outcomes = baseline.outcomes()
    for sample in np.argsort(-outcomes.eue.values)[:3].tolist():
        trace = baseline.trace(sample)
        assert_balanced(system, trace)
        assert trace.unserved_mwh == pytest.approx(outcomes.eue[sample].item(), abs=DUST)
        assert trace.time[0] == system.time[0]


def two_regions():
    """B lacks 10, 25 and 0 MW by itself. Its line takes 20, and its battery holds 3 MWh."""
    return small(
        np.array([[50.0, 40], [50, 55], [50, 20]]),
        regions=["A", "B"],
        units=[unit("G", 100, region="A"), unit("H", 30, region="B")],
        storage=[store("S", 10, 3, region="B", initial_charge=1)],
        lines=[Line(name="L", from_="A", to="B", capacity_mw=20)],
    )


def test_a_small_trace_by_hand():
    baseline = capacc.simulate(two_regions(), 4)
    trace = baseline.trace(0)
    assert trace.flow_mw.sel(interface="A - B").values.tolist() == [10, 20, 0]
    assert trace.output_mw.sel(resource="S").values.tolist() == [0, 3, -3]
    assert trace.stored_mwh.sel(resource="S").values.tolist() == [3, 0, 3]
    assert trace.shortfall_mw.values.tolist() == [[0, 0], [0, 2], [0, 0]]
    assert trace.surplus_mw.values.tolist() == [[40, 0], [30, 0], [50, 7]]
    with pytest.raises(InputError, match="from 0 to 3"):
        baseline.trace(4)


def test_the_command_writes_tables_and_a_plot(tmp_path):
    capacc.save(two_regions(), tmp_path / "s")
    printed = run("trace", tmp_path / "s", "--samples", 4, "--sample", 2, "--out", tmp_path / "o")[
        0
    ]
    assert "Sample 2, of the weather year base, leaves 2.000 MWh unserved in one step" in printed
    assert pd.read_csv(tmp_path / "o/trace_output.csv")["output_mw:S"].tolist() == [0, 3, -3]
    assert pd.read_csv(tmp_path / "o/trace_flows.csv")["flow_mw:A - B"].tolist() == [10, 20, 0]
    assert (tmp_path / "o/figures/trace.png").read_bytes().startswith(b"\x89PNG")
    run("trace", tmp_path / "s", "--samples", 4, "--out", tmp_path / "o.xlsx")
    assert openpyxl.load_workbook(tmp_path / "o.xlsx").active.title == "trace_regions"
    refusal = run("trace", tmp_path / "s", "--samples", 4, "--load-scale", 0.5, status=2)[1]
    assert "none is the worst" in refusal


def test_the_worst_samples_are_traced():
    eue = capacc.simulate(capacc.load("ieee-rts-79"), 200).outcomes().eue.values
    traces = run_json("trace", "ieee-rts-79", "--samples", 200, "--worst", 2)["traces"]
    assert [each["unserved_mwh"] for each in traces] == pytest.approx(np.sort(eue)[:-3:-1])


@pytest.mark.parametrize("seed", [1, 2])
def test_regions_and_flows_are_the_means_of_the_traces(seed):
    system = crossing(seed, 3, seed % 2, seed == 2).scale_load(1.1)
    baseline = capacc.simulate(system, 60)
    traces = [baseline.trace(sample) for sample in range(60)]
    short_mw = [(each.shortfall_mw * each.counted).sel(region=each.is_home) for each in traces]
    eue = np.array([mw.sum("time") * system.step_h for mw in short_mw])
    assert eue.any()
    np.testing.assert_allclose(baseline.outcomes(by="region").eue, eue, atol=DUST)

    hourly = baseline.hourly()
    first = [mw for mw, x in zip(short_mw, traces, strict=True) if x.scenario == hourly.scenario[0]]
    steps = system.scenarios[0].steps
    np.testing.assert_allclose(hourly.region_unserved_mw[:steps], np.mean(first, 0), atol=DUST)
    chances = np.mean(np.array(first) > 0, axis=0)
    np.testing.assert_allclose(hourly.region_shortfall_probability[:steps], chances)

    tails = baseline.metrics(by="region", risk="cvar:0.9")
    np.testing.assert_allclose(tails.eue, np.sort(eue, axis=0)[-6:].mean(axis=0), atol=DUST)

    flows_mw = [
        x.flow_mw.values[mw.values.any(axis=1)] for x, mw in zip(traces, short_mw, strict=True)
    ]
    np.testing.assert_allclose(
        baseline.flows().flow_mw, np.vstack(flows_mw).mean(axis=0), atol=DUST
    )


def test_the_use_of_a_line_by_hand():
    flows = capacc.simulate(two_regions(), 4).flows().squeeze()
    assert (flows.flow_mw, flows.utilisation, flows.full_share) == (20, 1, 1)
