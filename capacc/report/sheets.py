"""Results as tidy tables: a row for each thing, and a column for each figure."""

from capacc.report.wording import GROUPS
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
    "curve",
    "region_curves",
    "surface",
    "planes",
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
    tables = {name: _rows(found, name) for name in TABLES}
    if beside := case.get("beside"):  # Under the same headers, in files of their own.
        tables |= {f"beside_{name}": _rows(beside, name) for name in OF_MARKETS}
    lead = {"case": case["case"], **case["settings"]} if "case" in case else {}
    return {name: [_flat(lead | row) for row in rows] for name, rows in tables.items()}


NAMES = (*TABLES, *(f"beside_{name}" for name in OF_MARKETS))


def sheets(results: Record) -> dict[str, tuple[list[str], list[list]]]:
    """The header and the rows of each table that has any."""
    cases, found = list(map(_of_case, results["cases"])), {}
    for name in NAMES:
        if rows := [row for case in cases for row in case.get(name, ())]:
            header = list(dict.fromkeys(key for row in rows for key in row))
            found[name] = header, [[row.get(key) for key in header] for row in rows]
    return found
