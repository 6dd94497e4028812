"""Results as tidy tables: a row for each thing, and a column for each figure."""

from capacc.analyses.planning import standards
from capacc.report import outlook_tables
from capacc.report.wording import GROUPS
from capacc.study import inputs
from capacc.study.records import Record

OF_MARKETS = ("clearing", "offers", "offer_steps", "prices", "zones")
TABLES = (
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
)


def _flat(row: Record) -> Record:
    """
    >>> _flat({"elcc_mw": 9, "added_mw": {"Wind": 50}})
    {'elcc_mw': 9, 'added_mw:Wind': 50}
    """
    flat: Record = {}
    for key, value in row.items():
        is_nested = isinstance(value, dict)
        flat |= {f"{key}:{name}": x for name, x in value.items()} if is_nested else {key: value}
    return flat


def _rows(found: Record, name: str) -> list[Record]:
    rows = found.get(name, [])
    return [rows] if isinstance(rows, dict) else rows


def _of_case(case: Record) -> dict[str, list[Record]]:
    groups = [("system", case["system"], case.get("risk", "mean"), case["metrics"])]
    if "as_given" in case:
        groups.append(("as_given", case["system"], "mean", case["as_given"]["metrics"]))
    if "mean_metrics" in case:
        groups.append(("system", case["system"], "mean", case["mean_metrics"]))
    for by in GROUPS:
        groups += [
            (by, group["name"], "mean", group["metrics"]) for group in case.get(f"{by}s", ())
        ]
    found = case | case.get("detail", {})
    found["metrics"] = [
        {"metric": metric, **estimate, "risk": risk, "by": by, "name": name}
        for by, name, risk, metrics in groups
        for metric, estimate in metrics.items()
    ]
    if "calibration" in found:
        found["calibration"] = dict(found["calibration"])
        found["criteria"] = found["calibration"].pop("criteria", [])
    tables = {name: _rows(found, name) for name in TABLES}
    if beside := case.get("beside"):  # Under the same headers, in files of their own.
        tables |= {f"beside_{name}": _rows(beside, name) for name in OF_MARKETS}
    lead = {"case": case["case"], **case["settings"]} if "case" in case else {}
    return {name: [_flat(lead | row) for row in rows] for name, rows in tables.items()}


def _of_year(year: Record) -> Record:
    row = {key: x for key, x in year.items() if not isinstance(x, list | dict)}
    for metric in standards.TARGETS:
        estimate = year["metrics"][metric]
        row[metric] = estimate["value"]
        row |= {f"{metric}_{k}": estimate[k] for k in ("stderr", "weather_stderr") if k in estimate}
    return row


def of_outlook(outlook: Record) -> dict[str, list[Record]]:
    """Load and resources have a column for each year, as plans publish them."""
    years = [str(row["year"]) for row in outlook["years"]]
    tables = {
        name: [
            {heading: label} | dict(zip(years, values, strict=True))
            for label, values in lines(outlook)
            if any(x is not None for x in values)
        ]
        for name, heading, lines in (
            ("load_and_resources", "accredited_mw", outlook_tables.balance),
            ("nameplate", "nameplate_mw", outlook_tables.in_nameplate),
        )
    }
    tables["outlook"] = list(map(_of_year, outlook["years"]))
    tables["class_factors"] = [
        {key: x for key, x in row.items() if key != "name"}
        | {"part_year": ", ".join(row["part_year"])}
        for row in outlook_tables.of_all_years(outlook, "classes")
    ]
    for name in ("tranches", "criteria", "fleet_changes"):
        tables[name] = outlook_tables.of_all_years(outlook, name)
    lead = {"case": outlook["name"]} if outlook["name"] else {}
    return {name: [lead | row for row in rows] for name, rows in tables.items()}


OF_OUTLOOKS = ("load_and_resources", "outlook", "class_factors", "nameplate", "fleet_changes")
NAMES = (*OF_OUTLOOKS, *TABLES, *(f"beside_{name}" for name in OF_MARKETS), *inputs.TABLE_NAMES)


def sheets(results: Record) -> dict[str, tuple[list[str], list[list]]]:
    """The header and the rows of each table that has any."""
    cases, found = list(map(_of_case, results["cases"])), {}
    cases += [*map(of_outlook, results.get("outlooks", ())), results["inputs"]]
    for name in NAMES:
        if rows := [row for case in cases for row in case.get(name, ())]:
            header = list(dict.fromkeys(key for row in rows for key in row))
            found[name] = header, [[row.get(key) for key in header] for row in rows]
    return found
