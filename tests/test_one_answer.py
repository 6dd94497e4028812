"""One system has one answer, however it is written or asked about. On random years.

Whole periods of the same parts share their outages, so there the answers are equal. Windows of two
systems may be aimed apart, so there they agree within their errors.
"""

import csv
import html
import json
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from commands import run, run_json
from expected import FEW_SAMPLES, FOCUS, LITTLE_WEATHER, ONE_REGION, OUTAGE_RATES, expecting
from systems import random_year, store, unit

import capacc
from capacc import DemandResponse, Interface, Line
from capacc.report import numbers
from capacc.system import demand

pytestmark = expecting(FEW_SAMPLES, LITTLE_WEATHER, FOCUS, ONE_REGION, OUTAGE_RATES)
METRICS, ASKED = ("eue", "lolh", "lold"), ["G0", "Wind", "S0"]
OUTAGES = {"mttf_h": 90, "mttr_h": 9, "region": "R0"}
each_year = pytest.mark.parametrize(
    ("seed", "focus"),
    [
        (1, False),
        *(pytest.param(seed, False, marks=pytest.mark.statistical) for seed in (0, 2, 3, 4)),
        pytest.param(1, True, marks=pytest.mark.statistical),
    ],
)


def year(seed):
    return random_year(seed, 2 + (seed % 3 == 1))


def sampled(system, focus):
    return capacc.simulate(system, 1500 if focus else 40, focus=focus)


def rewritten(system, **changes):
    """Its maintenance is placed again, as it would be had it been written so."""
    placed = {part.name for part in system.units if part.maintenance_weeks}
    given = [window for window in system.maintenance if window.name not in placed]
    return system.replace(maintenance=given, **changes)


def assert_agree(found, wanted, errors, focus):
    """An effect that no sample shows has no error, and must be met exactly."""
    gap, errors = np.abs(np.subtract(found, wanted)), np.nan_to_num(errors)
    np.testing.assert_array_less(gap, 1e-6 + (4 * np.linalg.norm(errors, axis=0) if focus else 0))


def assert_one_answer(first, second, focus):
    assert set(first.maintenance) == set(second.maintenance)
    baselines = [sampled(system, focus) for system in (first, second)]
    metrics = [baseline.metrics() for baseline in baselines]
    assert metrics[0].eue > 0
    for name in METRICS:
        values, errors = ([m[key].item() for m in metrics] for key in (name, f"{name}_stderr"))
        assert_agree(*values, errors, focus)
    factors = [capacc.accredit(b, "mri", step=0.5, resources=ASKED) for b in baselines]
    assert_agree(*(f.factor.values for f in factors), [f.stderr.values for f in factors], focus)


@each_year
def test_the_seasons_sum_to_the_year(seed, focus):
    """So do the falls in risk, and a season's factors are those of `seasons`."""
    seasons = ["11-4", "5-10"]
    system = year(seed).replace(reserve_mw=3.0)
    while min(sampled(system.season(season), False).metrics().eue for season in seasons) == 0:
        system = system.scale_load(1.1)  # A season with no risk would test nothing.
    whole, *parts = (sampled(s, focus) for s in (system, *map(system.season, seasons)))
    metrics = [baseline.metrics() for baseline in (whole, *parts)]
    assert min(each.eue for each in metrics) > 0
    for name in METRICS:
        values, errors = ([m[key].item() for m in metrics] for key in (name, f"{name}_stderr"))
        assert_agree(values[0], sum(values[1:]), errors, focus)
    asked = {"method": "mri", "step": 0.5, "resources": ASKED}
    both = capacc.accredit(whole, seasons=seasons, **asked)
    alone = [capacc.accredit(part, **asked) for part in parts]
    errors = [each.mri_stderr.values for each in (both, *alone)]
    assert_agree(both.mri.values, sum(each.mri.values for each in alone), errors, focus)
    for season, found in zip(seasons, alone, strict=True):
        here = both.sel(season=season)
        errors = [here.season_stderr.values, found.stderr.values]
        assert_agree(here.season_factor.values, found.factor.values, errors, focus)


@each_year
def test_a_limit_as_a_line_equals_it_as_an_interface(seed, focus):
    system = year(seed)
    limits = ("from_", "to", "capacity_mw", "reverse_capacity_mw")
    interfaces = [Interface(**{key: getattr(x, key) for key in limits}) for x in system.lines]
    lines = [replace(line, capacity_mw=500, reverse_capacity_mw=None) for line in system.lines]
    assert_one_answer(system, rewritten(system, lines=lines, interfaces=interfaces), focus)


@each_year
def test_a_region_split_by_an_unlimited_line_equals_the_one(seed, focus):
    system = year(seed)
    moved = [name for name, part in system.resources.items() if part.region == "R0"][::2]
    tables = {
        table: [replace(p, region="Half") if p.name in moved else p for p in getattr(system, table)]
        for table in ("units", "storage", "demand_response")
    }
    first_mw = system.load_mw[:, 0]
    split = rewritten(
        system,
        regions=["Half", *system.regions],
        load_mw=np.c_[0.3 * first_mw, 0.7 * first_mw, system.load_mw[:, 1:]],
        lines=[*system.lines, Line(name="Bus", from_="R0", to="Half", capacity_mw=np.inf)],
        temperature=system.temperature and {**system.temperature, "Half": system.temperature["R0"]},
        **tables,
    )
    assert_one_answer(system, split, focus)


@each_year
def test_a_plant_that_cannot_run_dry_equals_a_unit(seed, focus):
    system = year(seed).replace(plants_charge_storage=True)
    plant = [
        store("X", 7, 7 * 24, budget="day", **OUTAGES),
        store("X", 7, 7 * 744, budget="month", **OUTAGES),
        store("X", 7, 14, refill_mw=7, **OUTAGES),
        store("X", 7, 1e9, refill_mw=0, initial_charge=1, **OUTAGES),
    ][seed % 4]
    as_unit = rewritten(system, units=[*system.units, unit("X", 7, **OUTAGES)])
    as_plant = rewritten(system, storage=[*system.storage, replace(plant, class_="Hydro")])
    assert_one_answer(as_unit, as_plant, focus)


@each_year
def test_an_unlimited_programme_called_first_equals_a_unit_if_nothing_charges(seed, focus):
    system = year(seed)
    system = system.replace(
        plants_charge_storage=False,
        storage=[replace(part, charge_mw=0, initial_charge=1) for part in system.storage],
        demand_response=[part for part in system.demand_response if part.window_h is None],
    )
    first = DemandResponse(name="X", class_="X", power_mw=7, before_storage=True, **OUTAGES)
    others = [replace(part, before_storage=False) for part in system.demand_response]
    as_unit = rewritten(
        system, units=[*system.units, unit("X", 7, **OUTAGES)], demand_response=others
    )
    assert_one_answer(as_unit, rewritten(system, demand_response=[*others, first]), focus)


def reordered(system):
    tables = ("regions", "units", "storage", "demand_response", "lines")
    backward = {table: getattr(system, table)[::-1] for table in tables}
    return system, rewritten(system, load_mw=system.load_mw[:, ::-1], **backward)


def turned_round(system):
    lines = [
        replace(
            line,
            from_=line.to,
            to=line.from_,
            capacity_mw=line.reverse_capacity_mw,
            reverse_capacity_mw=line.capacity_mw,
        )
        for line in system.lines
    ]
    return system, rewritten(system, lines=lines)


def without_limits(system):
    ties = [Line(name=r, from_="R0", to=r, capacity_mw=np.inf) for r in system.regions[1:]]
    system = system.scale_load(1.3)
    return rewritten(system, lines=ties), rewritten(system.copper_plate())


def reserve_as_load(system):
    system = system.replace(load_levels=(), load_uncertainty=0.0, reserve_mw=0.0, reserve_share=0.0)
    more_mw = 0.04 * system.load_mw + 3 * demand.load_shares(system)
    held = rewritten(system, reserve_mw=3.0, reserve_share=0.04)
    return held, rewritten(system, load_mw=system.load_mw + more_mw)


def constants_as_series(system):
    """A hybrid that follows a history takes no series, so it keeps its number."""
    drawn = system.history.names if system.history else ()
    parts = [part for part in system.storage if part.profile not in drawn]
    series = {part.name: np.full(system.time.size, part.power_mw) for part in parts}
    storage = [replace(p, power_mw=p.name) if p in parts else p for p in system.storage]
    return system, rewritten(system, storage=storage, series={**system.series, **series})


def store_in_halves(system):
    system = system.replace(storage_policy="time-to-go")  # By priority, one half would go first.
    whole = store("X", 6, 20, round_trip_efficiency=0.8, region="R0")
    halves = [replace(whole, name=name, power_mw=3, energy_mwh=10) for name in ("X1", "X2")]
    return [rewritten(system, storage=[*system.storage, *more]) for more in ([whole], halves)]


WAYS = [
    reordered,
    turned_round,
    without_limits,
    reserve_as_load,
    constants_as_series,
    store_in_halves,
]


@pytest.mark.statistical
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("seed", "focus"), [(s, s == 1) for s in (1, 2, 3, 4)])
def test_other_ways_to_write_one_system(seed, focus, way):
    assert_one_answer(*way(year(seed)), focus)


@each_year
def test_a_resource_asked_for_alone_has_the_row_that_it_has_among_all(seed, focus):
    baseline = sampled(year(seed), focus)
    assert baseline.focus == focus
    for asked in ({"method": "ipa", "why": True}, {"method": "mri", "step": 0.2}):
        among = capacc.accredit(baseline, **asked)
        for name in ("G0", "S0"):
            alone = capacc.accredit(baseline, resources=name, **asked).sel(resource=name)
            for key, wanted in among.sel(resource=name).items():
                found = alone.get(key, np.nan)
                np.testing.assert_allclose(found, wanted, atol=1e-6, err_msg=f"{key} of {name}")
    by_class = capacc.accredit(baseline, by="class").factor.sel(resource="Thermal").item()
    assert capacc.accredit(baseline, by="class", resources="G0").factor == pytest.approx(by_class)


@pytest.mark.parametrize(
    ("seed", "focus"),
    [(1, False), *(pytest.param(s, s == 1, marks=pytest.mark.statistical) for s in (1, 2))],
)
def test_every_way_to_ask_and_every_output_agree(seed, focus, tmp_path):
    system, samples = year(seed), 1500 if focus else 40
    baseline = capacc.simulate(system.season("1-7"), samples, focus=focus, store=tmp_path / "z")
    wanted = capacc.accredit(baseline).sel(resource=ASKED)
    means = capacc.accredit(baseline, by="class").factor
    capacc.save(system, tmp_path / "s")
    (tmp_path / "study.toml").write_text(
        f'system = "s"\nsamples = {samples}\nfocus = {str(focus).lower()}\n'
        f'[changes]\nseason = "1-7"\n[[accredit]]\nresources = {json.dumps(ASKED)}\n'
    )
    (study,) = capacc.run_study(tmp_path / "study.toml", tmp_path / "out")["cases"]
    named = [word for name in ASKED for word in ("--resource", name)]
    command = ["accredit", tmp_path / "s", "--season", "1-7", "--samples", samples, *named]
    printed = run(*command, *["--focus"] * focus, "--out", tmp_path / "out.xlsx")[0]
    stored = run_json("accredit", tmp_path / "z", *named)
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")

    def tables(name):
        keys = {words: key for table, key, words, *_ in book["columns"].values if table == name}
        headings, *rows = book[name].values
        header = [keys[words] for words in headings]
        with open(tmp_path / f"out/{name}.csv", newline="") as file:
            written = list(csv.DictReader(file))
        return study[name], stored[name], written, [dict(zip(header, r, strict=True)) for r in rows]

    for rows in tables("resources"):
        for key in ("factor", "stderr", "weather_stderr", "accredited_mw", "factor_over_class"):
            assert [float(row[key]) for row in rows] == pytest.approx(wanted[key].values, abs=1e-6)
    for rows in tables("classes"):
        found = {row["name"]: float(row["factor"]) for row in rows}
        assert found == pytest.approx({name: means.loc[name].item() for name in found}, abs=1e-6)
    page, eue = html.unescape((tmp_path / "out/report.html").read_text()), baseline.metrics()
    shown = [*map(numbers.factor, study["resources"])]
    for words in (*shown, numbers.with_error(eue.eue.item(), eue.eue_stderr.item())):
        assert words in printed
        assert words in page.replace("\N{NO-BREAK SPACE}", " ")
