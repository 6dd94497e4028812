"""Tables of factors, and of what they come to."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from capacc.report import wording
from capacc.report.listing import (
    Cell,
    Columns,
    Listing,
    facts_with_weather,
    listing,
    measured,
    number,
)
from capacc.report.risk_tables import weather_columns
from capacc.study.records import Record

SIDE_BY_SIDE = 3
Runs = Mapping[str, Sequence[Record]]


def _name(rows: Sequence[Record]) -> Columns:
    return {"Class" if all(row["name"] == row["class"] for row in rows) else "Resource": "name"}


def _run(label: str, rows: Sequence[Record], is_wide: bool) -> Listing:
    texts, numbers = dict(_name(rows)), dict[str, Cell](MW=number("nameplate_mw"))
    if "Resource" in texts:
        texts["Class"] = "class"
        if is_wide and len({row["region"] for row in rows}) > 1:
            texts["Region"] = "region"
    numbers[f"{label} factor"] = wording.factor
    if is_wide and any("weather_stderr" in row for row in rows):
        numbers["Weather error"] = lambda row: wording.factor_weather(row)[0]
    if any("factor_over_class" in row for row in rows):
        numbers["Over class"] = number("factor_over_class", "z.3f", "")
    return listing(rows, texts, numbers | {"Accredited": number("accredited_mw", "z,.1f")})


def side_by_side(runs: Runs, missing: str = "n/a") -> list[Listing]:
    """A column for each run, with its own MW if those differ, in as many tables as that takes."""
    found = []
    for first in range(0, len(runs), SIDE_BY_SIDE):
        labels, lines = list(runs)[first : first + SIDE_BY_SIDE], dict[str, Record]()
        for label in labels:
            for row in runs[label]:
                lines.setdefault(row["name"], row | {"cells": {}})["cells"][label] = row
        rows, size = list(lines.values()), number("nameplate_mw")
        sizes_differ = any(len(set(map(size, row["cells"].values()))) > 1 for row in rows)
        numbers: dict[str, Cell] = {} if sizes_differ else {"MW": size}
        for label in labels:
            numbers |= {f"{label}: MW": partial(_cell, size, label, "")} if sizes_differ else {}
            numbers[label] = partial(_cell, wording.factor, label, missing)
        found.append(listing(rows, _name(rows), numbers))
    return found


def _cell(cell: Cell, label: str, missing: str, line: Record) -> str:
    return cell(line["cells"][label]) if label in line["cells"] else missing


def factors(runs: Runs, is_wide: bool = False) -> list[Listing]:
    """Runs stand side by side only where they are of the same resources."""
    alike: dict[tuple, dict] = defaultdict(dict)
    for label, rows in runs.items():
        alike[tuple(row["name"] for row in rows)][label] = rows
    found = []
    for some in alike.values():
        if len(some) == 1 or is_wide:
            found.append(_run(*next(iter(some.items())), is_wide))
        found += side_by_side(some) if len(some) > 1 else []
    return found


def weather(label: str, rows: Sequence[Record]) -> Listing:
    numbers = {f"{label} factor": wording.factor, **weather_columns(wording.factor_weather)}
    known = [row for row in rows if "weather_stderr" in row]
    return listing(known, {"Across weather years": "name"}, numbers)


def storages(rows: Sequence[Record]) -> Listing:
    alone = {"Per MW alone": "power_factor", "Per MWh alone": "energy_factor"}
    numbers = {heading: partial(wording.factor, key=key) for heading, key in alone.items()}
    return listing((row for row in rows if "power_factor" in row), {"Storage": "name"}, numbers)


def interactions(runs: Runs) -> Listing:
    mixes = [r | {"run": label} for label, run in runs.items() for r in run if "interaction" in r]
    numbers = {"Beyond its parts": partial(wording.factor, key="interaction")}
    return listing(mixes, {"Portfolio": "name", "Method": "run"}, numbers)


def totals(found: Record) -> Listing:
    figures = {
        "Nameplate (MW)": ("nameplate_mw", number("nameplate_mw")),
        "Accredited (MW)": ("accredited_mw", measured("accredited_mw")),
        "Accredited over nameplate": ("accredited_share", measured("accredited_share")),
    }
    if found["reserve_margin"] is not None:
        figures["Peak load (MW)"] = "peak_mw", number("peak_mw")
        for mw, key in (
            ("nameplate", "reserve_margin"),
            ("accredited MW", "accredited_reserve_margin"),
        ):
            figures[f"Reserve margin in {mw}"] = key, partial(wording.per_cent, key)
    return facts_with_weather(f"Totals by {found['method'].upper()}", figures, found)


def why(rows: Sequence[Record]) -> Listing:
    """Causes that take nothing from any of them are left out."""
    known = [row for row in rows if "why_output" in row]
    numbers = {
        heading: number(key, "z.3f")
        for key, heading in wording.CAUSES.items()
        if any(row.get(key) for row in known)
    }
    return listing(known, {"Lost to": "name"}, numbers | {"Factor": number("factor", "z.3f")})


def season_shares(case: Record) -> Listing:
    texts: Columns = {"Season": "season", "Months": "months"}
    texts = {**texts, "Risk": lambda row: wording.NAMES[row["metric"]]}
    share = {"Its share": partial(wording.per_cent, "risk_share")}
    return listing(case.get("season_shares", ()), texts, share)


def seasons(label: str, rows: Sequence[Record]) -> list[Listing]:
    """The factors of one run in each season, if it has any."""
    runs = {
        f"{season} {label}": [
            row | {"factor": row["season_factor"][season], "stderr": row["season_stderr"][season]}
            for row in rows
        ]
        for season in rows[0].get("season_factor", ())
    }
    return side_by_side(runs)


def locations(rows: Sequence[Record]) -> Listing:
    runs = wording.runs([row | {"by": ""} for row in rows])
    places = [row | {"run": label} for label, run in runs.items() for row in run]
    texts = {"Place": "name", "One more MW of": "class", "Method": "run"}
    return listing(places, texts, {"Fall in risk": measured("mri"), "Factor": wording.factor})


def surface(points: Sequence[Record]) -> list[Listing]:
    """The total at each point, and then the factors of each thing that is added."""
    names = list(points[0]["added_mw"])

    def flat(name: str, point: Record) -> Record:
        return {key: x[name] if isinstance(x, dict) else x for key, x in point.items()}

    def of(name: str, cell: Cell) -> Cell:
        return lambda point: cell(flat(name, point))

    def tranche(row: Record) -> str:
        return "" if row["tranche"] is None else wording.factor(row, "tranche")

    added = {f"{name} MW": of(name, number("added_mw", ",.6g")) for name in names}
    total: dict[str, Cell] = {
        "ELCC (MW)": lambda point: wording.with_error(point["elcc_mw"], point["stderr"])
    }
    each: list[dict[str, Cell]] = [
        {
            f"Last tranche of {name}": of(name, tranche),
            f"Next MW of {name}": of(name, partial(wording.factor, key="marginal")),
        }
        for name in names
    ]
    tables = [total | each[0]] if len(names) == 1 else [total, *each]
    if "weather_stderr" in points[0]:
        errors: dict[str, Cell] = {"Weather error of ELCC": partial(wording.weather_error, key="")}
        for name in names:
            errors[f"Of the next MW of {name}"] = of(
                name, partial(wording.weather_error, key="marginal")
            )
        tables.append(errors)
    return [listing(points, {}, added | numbers) for numbers in tables]


def tranches(rows: Sequence[Record]) -> Listing:
    """Of things that are added separately, in one year or in several."""
    texts = {"Year": "year"} if any("year" in row for row in rows) else {}
    numbers: dict[str, Cell] = {
        "MW": number("added_mw", ",.6g"),
        "ELCC (MW)": lambda row: wording.with_error(row["elcc_mw"], row["stderr"]),
    }
    if any("weather_stderr" in row for row in rows):
        numbers["Weather error"] = partial(wording.weather_error, key="")
    numbers["Last tranche"] = partial(wording.factor, key="tranche")
    if not texts:
        numbers["Next MW"] = partial(wording.factor, key="marginal")
    return listing([row for row in rows if row["added_mw"]], texts | {"Added": "name"}, numbers)
