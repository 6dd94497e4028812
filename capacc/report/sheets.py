"""Results as tidy tables, for CSV files and the workbook: a row for each thing."""

from collections.abc import Iterable, Sequence

from capacc.analyses.planning import targets
from capacc.report import outlook_tables
from capacc.report.wording import GROUPS
from capacc.results.records import Record, by_column
from capacc.results.table import Table
from capacc.study import inputs, traces

OF_OUTLOOKS = (
    "load_and_resources",
    "by_season",
    "outlook",
    "class_factors",
    "nameplate",
    "fleet_changes",
)
OF_MARKETS = ("clearing", "offers", "offer_steps", "prices", "zones")
OF_CASES = (
    "metrics",
    "totals",
    "classes",
    "resources",
    "season_shares",
    "locations",
    "calibration",
    "criteria",
    "curve",
    "region_curves",
    "surface",
    "planes",
    "tranches",
    "changed_inputs",
    "changed_figures",
    *OF_MARKETS,
    "runs",
    "hourly",
    "events",
    "event_sizes",
    "calls",
    "flows",
    *traces.BY_TABLE,
    "history_days",
    "history_hours",
)
NAMES = (*OF_OUTLOOKS, *OF_CASES, *(f"beside_{name}" for name in OF_MARKETS), *inputs.TABLE_NAMES)
"""Every table that a run can have, in order."""

DEFINITIONS = "columns"
"""The name of the table that defines the columns of all the others."""


Cells = dict[str, list]
"""Some rows of a table, as the cells of each column."""


def _flat(row: Record) -> Record:
    """Give a figure that has a value for each name a column for each name.

    >>> _flat({"elcc_mw": 9, "added_mw": {"Wind": 50}})
    {'elcc_mw': 9, 'added_mw:Wind': 50}
    """
    flat: Record = {}
    for key, value in row.items():
        if isinstance(value, dict):
            flat |= {f"{key}:{name}": figure for name, figure in value.items()}
        else:
            flat[key] = value
    return flat


def _cells(labels: Record, content: Table | list[Record] | Record) -> Cells:
    """Return a table, some rows or a single row as columns, after one for each label."""
    if isinstance(content, dict):
        content = [content]
    cells = content.cells if isinstance(content, Table) else by_column(list(map(_flat, content)))
    count = _row_count(cells)
    return {key: [value] * count for key, value in _flat(labels).items()} | cells


def _row_count(cells: Cells) -> int:
    return max(map(len, cells.values()), default=0)


def _joined(parts: Sequence[Cells]) -> Cells:
    """Return the rows of all the parts. A figure that a part lacks is None."""
    joined: Cells = {key: [] for part in parts for key in part}
    for part in parts:
        blank = [None] * _row_count(part)
        for key, cells in joined.items():
            cells += part.get(key, blank)
    return joined


def _metric_rows(case: Record) -> list[Record]:
    """Return a row for each metric of the whole system, and of each region, season and so on."""
    groups = [("system", case["system"], case.get("risk", "mean"), case["metrics"])]
    if "as_given" in case:
        groups.append(("as_given", case["system"], "mean", case["as_given"]["metrics"]))
    if "mean_metrics" in case:
        groups.append(("system", case["system"], "mean", case["mean_metrics"]))
    for member in case.get("region_tails", ()):
        groups.append(("region", member["name"], case["risk"], member["metrics"]))
    for by in GROUPS:
        for member in case.get(f"{by}s", ()):
            groups.append((by, member["name"], "mean", member["metrics"]))
    return [
        {"metric": metric, **estimate, "risk": risk, "by": by, "name": name}
        for by, name, risk, metrics in groups
        for metric, estimate in metrics.items()
    ]


def _of_case(case: Record) -> dict[str, Cells]:
    """Return the rows that one case adds to each table."""
    contents = case | case.get("detail", {})
    contents["metrics"] = _metric_rows(case)
    if "calibration" in case:
        contents["calibration"] = dict(case["calibration"])
        contents["criteria"] = contents["calibration"].pop("criteria", [])
    tables = {name: contents.get(name, []) for name in OF_CASES}
    if "beside" in case:
        tables |= {f"beside_{name}": case["beside"].get(name, []) for name in OF_MARKETS}
    labels = {"case": case["case"], **case["settings"]} if "case" in case else {}
    return {name: _cells(labels, content) for name, content in tables.items()}


def _year_row(year: Record) -> Record:
    """Return the single figures of one year of an outlook, with the metrics that can be targets."""
    row = {key: value for key, value in year.items() if not isinstance(value, list | dict)}
    for metric in targets.TARGETS:
        estimate = year["metrics"][metric]
        row[metric] = estimate["value"]
        for error in ("stderr", "weather_stderr"):
            if error in estimate:
                row[f"{metric}_{error}"] = estimate[error]
    return row


def _with_years_across(
    outlook: Record, label_key: str, lines: Sequence[outlook_tables.Line]
) -> list[Record]:
    """Return the lines that have any figure, with a column for each year as plans publish them."""
    years = [str(row["year"]) for row in outlook["years"]]
    return [
        {label_key: label} | dict(zip(years, values, strict=True))
        for label, values in lines
        if any(value is not None for value in values)
    ]


def _class_row(record: Record) -> Record:
    row = {key: value for key, value in record.items() if key != "name"}
    row["part_year"] = ", ".join(record["part_year"])
    return row


def _of_outlook(outlook: Record) -> dict[str, Cells]:
    """Return the rows that one outlook adds to each table."""
    balance = outlook_tables.balance(outlook)
    in_nameplate = outlook_tables.in_nameplate(outlook)
    by_season = [
        {"season": name} | row
        for name, season in outlook_tables.seasons_of(outlook).items()
        for row in _with_years_across(
            outlook, "accredited_mw", outlook_tables.season_balance(season)
        )
    ]
    tables = {
        "by_season": by_season,
        "load_and_resources": _with_years_across(outlook, "accredited_mw", balance),
        "nameplate": _with_years_across(outlook, "nameplate_mw", in_nameplate),
        "outlook": [_year_row(year) for year in outlook["years"]],
        "class_factors": list(map(_class_row, outlook_tables.of_all_years(outlook, "classes"))),
    }
    for name in ("tranches", "criteria", "fleet_changes"):
        tables[name] = outlook_tables.of_all_years(outlook, name)
    labels = {"case": outlook["name"]} if outlook["name"] else {}
    return {name: _cells(labels, rows) for name, rows in tables.items()}


def sheets(results: Record) -> list[Table]:
    """Return each table that has any rows, with the rows of all cases and outlooks together."""
    sources = [_of_case(case) for case in results["cases"]]
    sources += [_of_outlook(outlook) for outlook in results.get("outlooks", ())]
    sources.append({name: by_column(rows) for name, rows in results["inputs"].items()})
    tables = []
    for name in NAMES:
        parts = [source[name] for source in sources if _row_count(source.get(name, {}))]
        if parts:
            tables.append(Table.of_columns(name, _joined(parts)))
    return tables


def definitions(tables: Iterable[Table]) -> Table:
    """Return a table with the heading, unit and meaning of each column of these tables."""
    rows = [
        {
            "table": table.name,
            "key": key,
            "heading": column.heading,
            "unit": column.unit,
            "meaning": column.meaning,
        }
        for table in tables
        for key, column in table.columns.items()
    ]
    return Table.of_records(DEFINITIONS, rows)
