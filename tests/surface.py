"""All that a program can depend on, as a flat list. Run as a script, it prints the list.

surface.txt is what it printed for the releases at 93df265, d630ef8 and 30f0158, together.
"""

import inspect
import json
import sys
import tempfile
from pathlib import Path

import openpyxl
import pandas as pd
import typer.main
from commands import run, run_json

import capacc
from capacc.cli.commands import app
from capacc.system.parts import TABLES, columns

RELEASED = Path(__file__).parent / "released/1"
PLANNED = RELEASED.with_name("3")
STUDY = """
system = "%s"
samples = 32
target = "lold=1"
target_rse = 0.9
max_samples = 64
title = "All keys"
read = { timezone = "UTC", date_order = "dmy", decimal = "point", stamps = "beginning" }
sweep = { samples = 32, seed = 1, load_scale = 1, season = "1-12", scenario = "%s" }
curve = { target = "eue=20", step = 1, span = 1, price = 1, reference = "%s" }
[[variant]]
name = "V"
calibrate = "eue=30"
[[accredit]]
method = ["ipa", "mri", "elcc"]
tolerance = 0.1
[changes]
retire = []
scale = {}
add = []
copper_plate = false
storage_policy = "priority"
"""


def arguments(name, function):
    """Where an argument may go by position, that position is part of the surface."""
    for at, each in enumerate(inspect.signature(function).parameters.values()):
        place = f" at {at}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({each.name}{place})"
        if isinstance(each.default, str | int | float):
            yield f"{name}({each.name}={each.default!r})"


def names(name, thing):
    yield name
    if inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        yield from arguments(name, thing)
    if inspect.ismodule(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        for member in getattr(thing, "__all__", dir(thing)):
            if member == "__version__" or not member.startswith("_"):
                yield from names(f"{name}.{member}", getattr(thing, member))


def flags(name, command):
    yield name
    yield from (f"{name} {flag}" for each in command.params for flag in each.opts if "-" in flag)
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {word}", inner)


def keys(name, value):
    yield name
    if isinstance(value, dict):
        for key, inner in value.items():
            if key not in ("files", "versions"):
                yield from keys(f"{name}.{key}", inner)
    for inner in value if isinstance(value, list) else ():
        yield from keys(name, inner)


def sheets(name, file):
    """Yield the name of each sheet of a workbook, and each of its headers."""
    for sheet in openpyxl.load_workbook(file, read_only=True):
        yield f"{name}: {sheet.title}"
        headers = next(sheet.iter_rows(values_only=True), ())
        yield from (f"{name}: {sheet.title}: {header}" for header in headers if header)


def outputs(folder):
    tables, system = RELEASED / "tables", capacc.load(RELEASED / "tables")
    small, region = (tables, "--samples", 32), system.regions[0]
    (folder / "s.toml").write_text(STUDY % (tables, system.scenarios[0].name, region))
    mix = ",".join(f"{name}=1" for name in list(system.resources)[:2])
    later, first = (RELEASED.with_name("2") / "tables", "--samples", 32), system.units[0].name
    offers = pd.DataFrame({"name": [first], "price": [10]})
    offers.to_csv(folder / "o.csv", index=False)
    plan = (PLANNED / "plan", "--samples", 400, "--no-focus")
    market = ("--offers", PLANNED / "offers.csv", "--zones", PLANNED / "zones.csv")
    standard = ("--target", "eue=60,lolh=9")
    written = {
        "assess": (*small, "--hourly", "--risk", "cvar:0.5"),
        "accredit": (
            *small,
            "--method",
            "ipa",
            "--method",
            "efc",
            "--portfolio",
            mix,
            "--resource",
            system.storage[0].name,
        ),
        "calibrate": (*small, "--target", "eue=30"),
        "curve": (*small, "--price", 1, "--span", 10),
        "assess --events": (*later, "--events"),
        "assess --focus": ("ieee-rts-79", "--samples", 500, "--focus"),
        "accredit --why": (*later, "--why", "--seasons", "a=1-12", "--calibrate", "eue=60"),
        "accredit --precision": ("ieee-rts-79", "--precision", 0.1, "--by", "class"),
        "accredit --addition": (*small, "--by", "class", "--addition", "path"),
        "surface": (*small, "--no-focus", "--add", f"{first}=0:2:2"),
        "clear": (
            tables,
            "--samples",
            160,
            "--no-focus",
            "--voll",
            50,
            "--offers",
            folder / "o.csv",
        ),
        "exact": ("ieee-rts-79",),
        "run": (folder / "s.toml",),
        "run variants": (PLANNED / "study.toml",),
        "outlook": (*plan, *standard, "--precision", 0.2, "--add", "Gas=0:20:10"),
        "clear --zones": (*plan, "--year", 2030, "--target", "eue=300", *market),
        "calibrate weather": (*plan, "--year", 2030, *standard),
        "curve weather": (*plan, "--year", 2030, *standard, "--price", 1, "--span", 10),
        "surface weather": (*plan, "--year", 2030, "--add", "Gas=0:20:10"),
        "accredit weather": (*plan, "--year", 2030, "--calibrate", "eue=60", "--seasons", "a=7"),
    }
    for command, given in written.items():
        printed = run_json(command.split()[0], *given, "--out", folder / command)
        yield from keys(f"{command} --json", printed)
        for file in (folder / command).glob("[!.]*"):
            name = f"{command} --out {file.name}"
            yield name
            if file.suffix == ".csv":
                yield from (f"{name}: {c}" for c in file.read_text().split("\n")[0].split(","))
            elif file.stem in ("provenance", "study"):
                yield from keys(name, json.loads(file.read_text()))
        run(command.split()[0], *given, "--out", folder / f"{command}.xlsx")
        yield from sheets(f"{command} --out .xlsx", folder / f"{command}.xlsx")
    yield from keys("check --json", run_json("check", tables))
    yield from keys("convert --json", run_json("convert", tables, folder / "copy"))
    baseline = capacc.simulate(system, 32)
    planned = capacc.load(PLANNED / "plan")
    years = capacc.simulate(planned.year(2030), 400)
    tables = {"offers": PLANNED / "offers.csv", "zones": PLANNED / "zones.csv"}
    for name, dataset in {
        "metrics": baseline.metrics(by="region"),
        "outcomes": baseline.outcomes(),
        "hourly": baseline.hourly(),
        "ipa": capacc.accredit(baseline),
        "elcc": capacc.accredit(baseline, "elcc", step=1),
        "whole": capacc.accredit(
            baseline, "mri", resources=system.units[0].name, addition="last-in"
        ),
        "calibrate": capacc.calibrate(baseline, "eue=30"),
        "curve": capacc.curve(baseline, "eue=30", price=1, span=10),
        "events": baseline.events(),
        "calls": baseline.calls(),
        "why": capacc.accredit(baseline, why=True, seasons="a=1-12"),
        "surface": capacc.surface(baseline, {first: [0, 2]}),
        "clear": capacc.clear(capacc.simulate(system, 160), offers, voll=50),
        "windows": capacc.simulate(capacc.load("ieee-rts-79"), 50, focus=True).outcomes(),
        "outlook": capacc.outlook(
            planned, target="eue=60", precision=0.2, add={"Gas": [10]}, samples=400, focus=False
        ),
        "zones": capacc.clear(years, target="eue=300", **tables),
        "metrics weather": years.metrics(),
        "accredit weather": capacc.accredit(years, calibrate="eue=60", seasons="a=7"),
        "calibrate weather": capacc.calibrate(years, "eue=60,lolh=9"),
        "curve weather": capacc.curve(years, "eue=60", price=1, span=10),
        "surface weather": capacc.surface(years, {"Gas": [0, 10]}),
        "tranches": capacc.surface(years, {"Gas": [10]}, separately=True),
        "convolve": capacc.convolve(capacc.load("ieee-rts-79")),
    }.items():
        yield from (f"dataset {name}.{key}" for key in (*dataset.variables, *dataset.attrs))
    yield from (f"worst_events.{column}" for column in baseline.worst_events())


def surface():
    with tempfile.TemporaryDirectory() as folder:
        found = {*names("capacc", capacc), *outputs(Path(folder))}
    found |= set(flags("capacc", typer.main.get_command(app)))
    return found | {f"table {name}.{c}" for name, kind in TABLES.items() for c in columns(kind)}


if __name__ == "__main__":
    sys.stdout.write("".join(f"{line}\n" for line in sorted(surface())))
