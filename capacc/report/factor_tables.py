"""Tables of factors, and of what they come to."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from capacc.report import numbers, wording
from capacc.report.display import Cell, Layout, facts_with_weather, measured, number, tabulate
from capacc.report.risk_tables import HEADINGS, weather_columns
from capacc.results.records import Record
from capacc.results.table import Table

SIDE_BY_SIDE = 3
"""So many factors with their errors fit beside a name in 80 columns."""

Runs = Mapping[str, Sequence[Record]]
"""The rows of each run, by its label. A run is one way of working out factors, or one case."""


def _name_column(rows: Sequence[Record]) -> dict[str, str]:
    are_classes = all(row["name"] == row["class"] for row in rows)
    return {"Class" if are_classes else "Resource": "name"}


def _one_run(label: str, rows: Sequence[Record], is_wide: bool) -> Table:
    """Tabulate the factors of one run. A wide table has room for regions and weather errors."""
    labels = _name_column(rows)
    if "Resource" in labels:
        labels["Class"] = "class"
        if is_wide and len({row["region"] for row in rows}) > 1:
            labels["Region"] = "region"
    figures: dict[str, Cell] = {
        "MW": number("nameplate_mw"),
        wording.factor_heading(label): numbers.factor,
    }
    if is_wide and any("weather_stderr" in row for row in rows):
        figures["Weather error"] = lambda row: numbers.factor_weather(row)[0]
    if any("factor_over_class" in row for row in rows):
        figures["Over class"] = number("factor_over_class", "z.3f", "")
    figures["Accredited"] = number("accredited_mw", "z,.1f")
    return tabulate(rows, labels, figures)


def _in_run(label: str, cell: Cell, missing: str) -> Cell:
    """Return a cell that words a resource's row in one run, or says that the run lacks it."""
    return lambda line: cell(line["by_run"][label]) if label in line["by_run"] else missing


def _together(runs: Runs, missing: str) -> Table:
    """Tabulate a few runs with a column for each, and with their own MW if those differ."""
    by_name: dict[str, Record] = {}
    for label, rows in runs.items():
        for row in rows:
            line = by_name.setdefault(row["name"], row | {"by_run": {}})
            line["by_run"][label] = row
    lines = list(by_name.values())
    size = number("nameplate_mw")
    sizes_differ = any(len(set(map(size, line["by_run"].values()))) > 1 for line in lines)
    figures: dict[str, Cell] = {} if sizes_differ else {"MW": size}
    for label in runs:
        if sizes_differ:
            figures[f"{label}: MW"] = _in_run(label, size, "")
        figures[label] = _in_run(label, numbers.factor, missing)
    return tabulate(lines, _name_column(lines), figures)


def side_by_side(runs: Runs, missing: str = "n/a") -> list[Table]:
    """Tabulate the runs with a column for each, in as many tables as that takes."""
    items = list(runs.items())
    firsts = range(0, len(items), SIDE_BY_SIDE)
    return [_together(dict(items[first : first + SIDE_BY_SIDE]), missing) for first in firsts]


def factors(runs: Runs, is_wide: bool = False) -> list[Table]:
    """Tabulate all the runs. They stand side by side only where they are of the same resources."""
    by_resources: dict[tuple, dict] = defaultdict(dict)
    for label, rows in runs.items():
        names = tuple(row["name"] for row in rows)
        by_resources[names][label] = rows
    tables = []
    for alike in by_resources.values():
        if len(alike) == 1 or is_wide:
            first_label = next(iter(alike))
            tables.append(_one_run(first_label, alike[first_label], is_wide))
        if len(alike) > 1:
            tables += side_by_side(alike)
    return tables


def weather(label: str, rows: Sequence[Record]) -> Table:
    """Tabulate the weather error of each factor of a run that has one."""
    figures = {
        wording.factor_heading(label): numbers.factor,
        **weather_columns(numbers.factor_weather),
    }
    known = [row for row in rows if "weather_stderr" in row]
    return tabulate(known, {"Across weather years": "name"}, figures)


def storages(rows: Sequence[Record]) -> Table:
    """Tabulate the worth of more power alone, and of more energy alone, for each storage."""
    figures = {
        "Per MW alone": partial(numbers.factor, key="power_factor"),
        "Per MWh alone": partial(numbers.factor, key="energy_factor"),
    }
    known = [row for row in rows if "power_factor" in row]
    return tabulate(known, {"Storage": "name"}, figures)


def interactions(runs: Runs) -> Table:
    """Tabulate what each portfolio is worth beyond the sum of its parts."""
    portfolios = [
        row | {"run": label} for label, rows in runs.items() for row in rows if "interaction" in row
    ]
    figures = {"Beyond its parts": partial(numbers.factor, key="interaction")}
    return tabulate(portfolios, {"Portfolio": "name", "Method": "run"}, figures)


def totals(found: Record) -> Table:
    """Tabulate the total MW, and the reserve margins if the totals are of the whole system."""
    figures = {
        "Nameplate (MW)": ("nameplate_mw", number("nameplate_mw")),
        "Accredited (MW)": ("accredited_mw", measured("accredited_mw")),
        "Accredited over nameplate": ("accredited_share", measured("accredited_share")),
    }
    if found["reserve_margin"] is not None:
        figures["Median peak load (MW)"] = "median_peak_mw", number("median_peak_mw")
        for label, key in (
            ("Planning reserve margin in nameplate", "planning_reserve_margin"),
            ("Planning reserve margin in accredited MW", "accredited_planning_reserve_margin"),
        ):
            figures[label] = key, partial(numbers.per_cent, key)
        figures["Highest load of any year (MW)"] = "peak_mw", number("peak_mw")
        for label, key in (
            ("Margin over that in nameplate", "reserve_margin"),
            ("Margin over that in accredited MW", "accredited_reserve_margin"),
        ):
            figures[label] = key, partial(numbers.per_cent, key)
    return facts_with_weather(f"Totals by {found['method'].upper()}", figures, found)


def why(rows: Sequence[Record]) -> Table:
    """Tabulate what each cause takes from each factor, leaving out causes that take nothing."""
    explained = [row for row in rows if "why_output" in row]
    figures = {
        heading: number(key, "z.3f")
        for key, heading in wording.CAUSES.items()
        if any(row.get(key) for row in explained)
    }
    figures["Factor"] = number("factor", "z.3f")
    return tabulate(explained, {"Lost to": "name"}, figures)


def season_shares(case: Record) -> Table:
    """Tabulate each season's share of the risk, and the weight of its factors in the year's."""
    labels: Layout = {
        "Season": "season",
        "Months": "months",
        "Risk": lambda row: wording.NAMES[row["metric"]],
    }
    figures = {
        "Its share": partial(numbers.per_cent, "risk_share"),
        "Weight in the year's factors": partial(numbers.per_cent, "factor_weight"),
    }
    return tabulate(case.get("season_shares", ()), labels, figures)


def seasons(label: str, rows: Sequence[Record]) -> list[Table]:
    """Tabulate the factors of one run in each season, if it has any."""
    runs = {}
    for season in rows[0].get("season_factor", ()):
        runs[f"{season} {label}"] = [
            row | {"factor": row["season_factor"][season], "stderr": row["season_stderr"][season]}
            for row in rows
        ]
    return side_by_side(runs)


def locations(rows: Sequence[Record]) -> Table:
    """Tabulate the worth of one more MW in each region and on each interface."""
    runs = wording.runs([row | {"by": ""} for row in rows])  # Regions and interfaces are one run.
    places = [row | {"run": label} for label, run in runs.items() for row in run]
    labels = {"Place": "name", "One more MW of": "class", "Method": "run"}
    metrics = " or ".join(dict.fromkeys(HEADINGS[row["metric"]] for row in rows))
    figures = {f"Fall in {metrics}": measured("mri"), "Factor": numbers.factor}
    return tabulate(places, labels, figures)


def _for_resource(name: str, cell: Cell) -> Cell:
    """Return a cell that sees one resource's value of each figure at a point of a surface."""

    def word(point: Record) -> str:
        own = {key: value[name] for key, value in point.items() if isinstance(value, dict)}
        return cell(point | own)

    return word


def _elcc(row: Record) -> str:
    return numbers.with_error(row["elcc_mw"], row["stderr"])


def _last_tranche(row: Record) -> str:
    return "" if row["tranche"] is None else numbers.factor(row, "tranche")


def surface(points: Sequence[Record]) -> list[Table]:
    """Tabulate the total at each point, and then the factors of each thing that is added."""
    names = list(points[0]["added_mw"])
    added = {f"{name} MW": _for_resource(name, number("added_mw", ",.6g")) for name in names}
    total: dict[str, Cell] = {"ELCC (MW)": _elcc}
    factors_of_each = [
        {
            f"Last tranche of {name}": _for_resource(name, _last_tranche),
            f"Next MW of {name}": _for_resource(name, partial(numbers.factor, key="marginal")),
        }
        for name in names
    ]
    layouts = [total | factors_of_each[0]] if len(names) == 1 else [total, *factors_of_each]
    if "weather_stderr" in points[0]:
        errors: dict[str, Cell] = {"Weather error of ELCC": partial(numbers.weather_error, key="")}
        of_marginal = partial(numbers.weather_error, key="marginal")
        for name in names:
            errors[f"Of the next MW of {name}"] = _for_resource(name, of_marginal)
        layouts.append(errors)
    return [tabulate(points, {}, added | figures) for figures in layouts]


def tranches(rows: Sequence[Record]) -> Table:
    """Tabulate the things that are added separately, in one year or in several."""
    has_years = any("year" in row for row in rows)
    labels = {"Year": "year", "Added": "name"} if has_years else {"Added": "name"}
    figures: dict[str, Cell] = {"MW": number("added_mw", ",.6g"), "ELCC (MW)": _elcc}
    if any("weather_stderr" in row for row in rows):
        figures["Weather error"] = partial(numbers.weather_error, key="")
    figures["Last tranche"] = partial(numbers.factor, key="tranche")
    if not has_years:
        figures["Next MW"] = partial(numbers.factor, key="marginal")
    return tabulate([row for row in rows if row["added_mw"]], labels, figures)
