"""PyPSA networks, against PyPSA's own totals and its own optimiser."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from expected import EMPTY_START, NOT_USED, PYPSA, expecting
from grids import loaded

import capacc
from capacc import InputError
from capacc.io import sources
from capacc.options import Reading
from capacc.system import identity

pypsa = pytest.importorskip("pypsa")
pytestmark = expecting(EMPTY_START, NOT_USED, PYPSA)
FILES = Path(__file__).with_name("inputs") / "files/pypsa"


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
    plants = n.generators.query("carrier != 'load shedding'")
    assert sum(unit.capacity_mw for unit in system.units) == pytest.approx(plants.p_nom.sum())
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


def eue(system):
    return capacc.simulate(system, 1).metrics().eue.item()


def fleet_mw(system):
    return sum(map(system.nameplate_mw, system.resources))


def network(snapshots=None):
    n = pypsa.Network()
    n.set_snapshots(
        pd.date_range("2030-01-01", periods=4, freq="h") if snapshots is None else snapshots
    )
    n.add("Bus", "b")
    n.add("Load", "l", bus="b", p_set=150)
    n.add("Generator", "A", bus="b", p_nom=100, carrier="gas")
    return n


def test_what_was_misread_or_refused():
    assert fleet_mw(loaded(FILES / "build_year.nc", study_date="2030-06-01")[0]) == 100
    system, said = loaded(FILES / "build_year.nc")
    assert (fleet_mw(system), "'build_year' (of Old, Future)" in said) == (300, True)
    with pytest.raises(InputError, match="Give --study-date"):
        system.year(2030)
    assert [s.name for s in loaded(FILES / "two_years.nc")[0].scenarios] == ["2029", "2030"]
    assert loaded(FILES / "two_years.nc", dates="2030-02-01..2030-02-02")[0].time.size == 48
    for name, shed_mwh in (("maintainable", 600), ("p_set", 1440)):
        system = loaded(FILES / f"{name}.nc")[0]
        assert (eue(system), fleet_mw(system)) == (pytest.approx(shed_mwh), 200)
    for name in ("bus2", "bus2_twin"):
        assert fleet_mw(loaded(FILES / f"{name}.nc")[0]) == 200
    system = loaded(FILES / "own_rates.nc", classes=FILES / "classes.csv")[0]
    assert [(u.forced_outage_rate, u.mttr_h) for u in system.units] == [(0.05, 24), (0.2, 24)]
    assert eue(loaded(FILES / "one_period.nc")[0]) == 50 * 48


def random_network(seed):
    """One whose least unserved energy needs no foresight: a tree of buses, or one lone store."""
    rng, steps = np.random.default_rng(seed), 8
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=steps, freq="h"))
    buses = [f"b{i}" for i in range(1 if seed % 2 else rng.integers(2, 5))]
    n.add("Bus", [*buses, "fuel", "heat"], carrier=["AC"] * len(buses) + ["gas", "heat"])
    n.add("Generator", ["well", "vent"], bus=["fuel", "heat"], p_nom=1e4, p_min_pu=[0, -1])
    for at, bus in enumerate(buses):
        n.add("Load", bus, bus=bus, p_set=rng.uniform(40, 160, steps))
        n.add("Generator", f"{bus} shed", bus=bus, carrier="load", p_nom=1e4, marginal_cost=1)
        sign = rng.choice([1, 1e-3])
        sun = {"p_nom": 90 / sign, "sign": sign, "p_max_pu": rng.random(steps)}
        n.add("Generator", f"{bus} sun", bus=bus, **sun)
        n.add("Generator", f"{bus} off", bus=bus, p_nom=50, active=False)
        fixed = np.where(rng.random(steps) < 0.6, rng.uniform(0, 20, steps), np.nan)
        n.add(
            "Generator", f"{bus} set", bus=bus, carrier="refurbished nuclear", p_nom=35, p_set=fixed
        )
        ports = dict(zip(("bus1", "bus2"), rng.permutation([bus, "heat"]).tolist(), strict=True))
        shares = {"efficiency": rng.uniform(0.2, 0.5), "efficiency2": rng.uniform(0.2, 0.5, steps)}
        n.add("Link", f"{bus} chp", bus0="fuel", p_nom=40, **ports, **shares)
        ends = {"bus0": bus, "bus1": buses[rng.integers(max(at, 1))]}
        if at and (kind := rng.integers(3)) == 0:
            n.add("Line", bus, **ends, s_nom=15, s_max_pu=rng.random(steps), x=0.1)
        elif at and kind == 1:
            n.add("Link", bus, **ends, p_nom=15, p_min_pu=-rng.random())
        elif at:
            n.add("Transformer", bus, **ends, type="25 MVA 110/20 kV", s_max_pu=0.4)
    sign = rng.choice([1, 0.5])
    if seed % 4 == 1:
        sizes = {"p_nom": 20, "max_hours": 2, "state_of_charge_initial": 10, "sign": sign}
        n.add(
            "StorageUnit", "cell", bus="b0", **sizes, efficiency_store=0.9, efficiency_dispatch=0.8
        )
    elif seed % 4 == 3:
        n.add("Bus", "H2", carrier="H2")
        n.add("Store", "cave", bus="H2", e_nom=60, e_initial=30, e_min_pu=0.2, sign=sign)
        n.add("Link", "in", bus0="b0", bus1="H2", p_nom=15, efficiency=0.7)
        n.add("Link", "out", bus0="H2", bus1="b0", p_nom=40, efficiency=0.6)
    return n


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.statistical) for seed in range(1, 40))]
)
def test_unserved_energy_equals_the_optimisers(seed):
    n = random_network(seed)
    system = loaded(n)[0]
    assert n.optimize(log_to_console=False)[0] == "ok"
    shed_mwh = n.generators_t.p.filter(like="shed").sum().sum()
    assert shed_mwh > 0
    assert eue(system) == pytest.approx(shed_mwh, rel=1e-6)


def with_every_kind():
    n = network()
    n.add("Bus", "c")
    n.add("StorageUnit", "A", bus="b", p_nom=10)
    n.add("Store", "S", bus="b", e_nom=10)
    n.add("Link", "A", bus0="b", bus1="c", p_nom=10)
    for kind in ("Line", "Transformer"):
        n.add(kind, "A", bus0="b", bus1="c", s_nom=10)
    return n


@pytest.mark.integration
@pytest.mark.parametrize(
    "kind", ["Generator", "Load", "StorageUnit", "Store", "Link", "Line", "Transformer"]
)
def test_each_attribute_in_pypsas_tables_changes_the_system_or_is_named(kind):
    n = with_every_kind()
    plain, component = loaded(n)[0], n.components[kind]
    static, inputs = component.static, component.defaults.query("status.str.startswith('Input')")
    silent = []
    for attribute in inputs.index[inputs.typ.isin([float, int, bool])]:
        before = static[attribute].copy()
        static[attribute] = {float: 0.5, int: 7, bool: not before.iloc[0]}[inputs.typ[attribute]]
        system = loaded(n)[0]
        static[attribute] = before
        is_same = identity.hashes(system) == identity.hashes(plain)
        if is_same and system.notes == plain.notes:
            silent.append(attribute)
    assert silent == []


def test_what_is_not_modelled_is_named():
    n = with_every_kind()
    n.stores_t.e_min_pu["S"] = [0, 0.5, 0.5, 0]
    n.generators.loc["A", ["maintainable", "maintenance_duration"]] = True, 2
    n.add("Store", "Upside down", bus="b", e_nom=5, sign=-1)
    n.add("Generator", "Dear", bus="b", p_nom=5, marginal_cost=9000)
    n.add("Generator", "Old", bus="b", p_nom=5, carrier="refurbished nuclear")
    system, said = loaded(n, ignore_year=True)
    for words in (
        "'e_min_pu' (of S)",
        "'maintainable' (of A)",
        "Upside down",
        "Dear",
        "ignore_year",
    ):
        assert words in said
    assert [(u.name, u.profile) for u in system.units] == [(x, None) for x in ("A", "Dear", "Old")]


def test_scenarios_periods_and_a_year_without_29_february(tmp_path):
    n = network()
    n.generators_t.p_max_pu["A"] = [1, 1, 1, 0.5]
    n.set_scenarios({"mild": 0.75, "cold": 0.25})
    n.loads.loc[("cold", "l"), "p_set"] = 200
    n.export_to_netcdf(tmp_path / "n.nc")
    system, said = loaded(tmp_path / "n.nc")
    assert "not used" not in said
    found = {s.name: (s.weight, eue(system.scenario(s.name))) for s in system.scenarios}
    assert found == {"mild": (0.75, 250), "cold": (0.25, 450)}
    n.generators.loc[("cold", "A"), "p_nom"] = 7
    with pytest.raises(InputError, match="p_nom of 'A' differs between"):
        loaded(n)

    n = network()
    n.set_investment_periods([2030, 2040])
    n.add("Generator", "New", bus="b", p_nom=30, build_year=2035, lifetime=20)
    with pytest.raises(InputError, match="--study-date 2030"):
        loaded(n)
    assert [fleet_mw(loaded(n, study_date=year)[0]) for year in (2030, 2040)] == [100, 130]

    days = pd.date_range("2032-02-28", periods=72, freq="h")
    assert eue(loaded(network(days[days.day != 29]))[0]) == 50 * 48
    with pytest.raises(InputError, match="not evenly spaced"):
        loaded(network(days.delete([5, 6])))


@pytest.mark.integration
def test_a_folder_of_csv_files_with_reading_options(tmp_path):
    n = network()
    n.loads_t.p_set["l"] = [100.0, 120, 140, 180]
    n.export_to_csv_folder(tmp_path / "grid")
    (tmp_path / "grid/extra.csv").write_text("a\n1\n")
    system, said = loaded(tmp_path / "grid", timezone="Europe/Berlin", stamp_zone="UTC", step_h=2)
    assert (system.load_mw[:, 0].tolist(), str(system.time[0])[11:16]) == ([110, 160], "01:00")
    assert "the file 'extra.csv' is not used" in said
    (tmp_path / "system.toml").write_text('network = "grid"')
    assert loaded(tmp_path)[0].peak_mw == 180
    for source in (tmp_path, tmp_path / "grid"):
        assert tmp_path / "grid/buses.csv" in sources.files_of(source, Reading())
