"""`check` knows where the sun is, when people sleep, and how large and how warm things are."""

import numpy as np
import pandas as pd
import pytest
from commands import run, run_json
from expected import HOW_IT_WAS_READ, UNLIKELY_SYSTEM, expecting

import capacc
from capacc.system.physics import surprises

pytestmark = expecting(UNLIKELY_SYSTEM, HOW_IT_WAS_READ)


@pytest.fixture(scope="module")
def rts():
    return capacc.load("rts-gmlc")


def shifted(system, hours):
    return system.replace(profiles={name: np.roll(x, hours) for name, x in system.profiles.items()})


def test_the_built_in_systems_are_no_surprise(rts):
    assert [surprises(s) for s in (rts, *map(capacc.load, ("new-england", "ieee-rts-79")))] == [
        []
    ] * 3


@pytest.mark.parametrize("hours", [-2, 3, 7, 12])
def test_solar_from_another_zone(rts, hours):
    (said,) = surprises(shifted(rts, hours))
    assert "solar output centres elsewhere" in said


def test_real_solar_as_it_is_and_two_hours_early(data):
    system = capacc.load(__file__.replace("test_physics.py", "recipes/new-england.toml"))
    assert surprises(system) == []
    assert "'sun' at 10:30" in surprises(shifted(system, -2))[0]


def test_output_at_night_load_at_night_and_a_fleet_in_kw(rts):
    lit = {name: np.maximum(x, 0.1) for name, x in rts.profiles.items()}
    assert "output at night" in "".join(surprises(rts.replace(profiles=lit)))
    assert "People sleep" in "".join(surprises(rts.replace(load_mw=np.roll(rts.load_mw, 10))))
    for factor in (1e-3, 1e3):
        assert "times the peak load" in "".join(surprises(rts.scale_load(factor)))


@pytest.mark.parametrize(
    ("series", "table", "said"),
    [
        ("C", "C", None),
        ("F", "F", None),
        ("F", "C", "as if in °F"),
        ("C", "F", "as if in °C"),
        ("K", "C", "as if in K"),
    ],
)
def test_temperatures_in_another_unit(series, table, said):
    units = {"C": lambda x: x, "F": lambda x: x * 1.8 + 32, "K": lambda x: x + 273}
    system = capacc.System(
        time=pd.date_range("2030-01-01", periods=9, freq="h"),
        load_mw=np.ones(9),
        units=[capacc.Unit(name="G", class_="Gas", capacity_mw=2, mttr_h=5)],
        temperature={"system": units[series](np.linspace(-15, 33, 9))},
        temperature_outages=[
            capacc.TemperatureOutage(
                class_="Gas", temperature=units[table](x), forced_outage_rate=0.1
            )
            for x in (-20, 35)
        ],
    )
    assert [said in each for each in surprises(system)] == [True] * bool(said)


def test_check_warns_and_draws(tmp_path):
    assert (
        "times the peak load"
        in run_json("check", "ieee-rts-79", "--load-scale", 0.001)["warnings"][0]
    )
    run("check", "ieee-rts-79", "--plot", tmp_path / "a.svg")
    assert "Load in MW: system" in (tmp_path / "a.svg").read_text()
    assert "Give a .png" in run("check", "ieee-rts-79", "--plot", tmp_path / "a.doc", status=2)[1]
