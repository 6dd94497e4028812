"""PyPSA networks, against PyPSA's own totals and its own optimiser."""

import numpy as np
import pandas as pd
import pytest
from grids import loaded

import capacc
from capacc import InputError

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def offline():
    with pypsa.option_context("general.allow_network_requests", False):
        yield


@pytest.mark.parametrize(
    ("name", "regions"), [("model-energy", 1), ("storage-hvdc", 6), ("scigrid-de", 1)]
)
def test_capacity_and_load_totals_equal_pypsas(data, name, regions):
    system, said = loaded(data / f"pypsa/{name}.nc")
    n = pypsa.Network(data / f"pypsa/{name}.nc")
    assert len(system.regions) == regions
    np.testing.assert_allclose(
        system.load_mw.sum(axis=1), n.get_switchable_as_dense("Load", "p_set").sum(axis=1)
    )
    assert sum(unit.capacity_mw for unit in system.units) == pytest.approx(n.generators.p_nom.sum())
    assert sum(map(system.nameplate_mw, system.storage)) == pytest.approx(
        n.storage_units.p_nom.sum()
    )
    assert sum(s.energy_mwh for s in system.storage) == pytest.approx(
        n.storage_units.p_nom @ n.storage_units.max_hours
    )
    assert "no outage figures" in said
    assert ("stand for lost load" in said) == (name == "model-energy")
    assert ("co2_limit" in said) == (name == "storage-hvdc")


@pytest.fixture(scope="module")
def solved():
    """Solar, hydrogen and a weak line, with lost load so dear that only the last hour has any."""
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=4, freq="h"))
    n.add("Bus", ["A", "B"], country=["X", "X"])
    n.add("Bus", ["H2", "Heat"], carrier=["H2", "heat"])
    n.add("Load", ["B load", "Warmth"], bus=["B", "Heat"], p_set=[0, 0])
    n.loads_t.p_set["B load"] = [10.0, 10, 10, 60]
    n.add(
        "Generator",
        "Sun",
        bus="A",
        carrier="solar",
        p_nom_extendable=True,
        p_nom_max=40,
        capital_cost=1,
        p_max_pu=[1, 1, 0.5, 0],
    )
    n.add("Generator", "Lost", bus="B", carrier="load", p_nom=99, marginal_cost=1e4)
    n.add("Line", "AB", bus0="A", bus1="B", s_nom=50, s_max_pu=0.7, x=0.1)
    n.add("Store", "Cave", bus="H2", e_nom=500)
    n.add("Link", "In", bus0="B", bus1="H2", p_nom=20, efficiency=0.8)
    n.add("Link", "Out", bus0="H2", bus1="B", p_nom=100, efficiency=0.5)
    n.add(
        "StorageUnit",
        "Cell",
        bus="A",
        p_nom=5,
        max_hours=2,
        efficiency_store=0.9,
        efficiency_dispatch=0.9,
    )
    n.optimize(log_to_console=False)
    return n


def test_a_solved_network_is_as_short_as_pypsa_found_it(solved, tmp_path):
    system, said = loaded(solved)
    assert system.resources["Sun"].capacity_mw == 40
    assert "Warmth" in said
    short = capacc.simulate(system, 1).metrics().eue.item()
    # With no foresight the small store takes a little more than it can give back.
    assert (
        solved.generators_t.p["Lost"].sum()
        <= short + 1e-6
        < solved.generators_t.p["Lost"].sum() + 2
    )
    solved.export_to_netcdf(tmp_path / "n.nc")
    (tmp_path / "system.toml").write_text(
        'network = "n.nc"\nbus_regions = "country"\n'
        "[classes]\nsolar = { forced_outage_rate = 0.1, mttr_h = 5 }"
    )
    system, _ = loaded(tmp_path)
    assert (system.regions, system.resources["Sun"].forced_outage_rate) == (("X",), 0.1)
    classes = pd.DataFrame({"class": ["*"], "forced_outage_rate": [0.2], "mttr_h": [9]})
    system, _ = loaded(solved, classes=classes, bus_regions={"A": "N", "B": "S"})
    assert (system.lines[0].capacity_mw, system.resources["Cave"].mttr_h) == (35, 9)
    with pytest.raises(InputError, match="no column 'zone'"):
        loaded(solved, bus_regions="zone")


def test_a_file_that_is_no_network(tmp_path):
    (tmp_path / "n.nc").write_text("hello")
    with pytest.raises(InputError, match="as a PyPSA network"):
        capacc.load(tmp_path / "n.nc")
