"""What the owner of one resource is shown. It has no figure of any other resource."""

import calendar
import re
from collections.abc import Sequence

from capacc.report import wording
from capacc.report.listing import Columns, Listing, listing, number
from capacc.study.records import Record

_OUTPUT = {"Share of the risk": number("share", ".1%"), "MW it can give": number("output_mw")}
LEAST_SHARE = 0.005


def _in_case(case: Record, output: Record) -> Record | None:
    """Each run's row for the resource, with that of its class if the run has one."""
    of_units = (row for row in case.get("resources", ()) if row["by"] == "unit")
    own = [row for row in of_units if row["name"] == output["name"]]
    if not own:
        return None
    of_class = [row for row in case.get("classes", ()) if row["name"] == own[0]["class"]]

    def run(row: Record) -> list:
        return [row.get(key) for key in wording.SETTINGS if key != "by"] + [row["method"]]

    rows: list[Record] = [
        row | {"label": label, "of_class": next((c for c in of_class if run(c) == run(row)), None)}
        for label, some in wording.runs(own).items()
        for row in some
    ]
    explained = next((row for row in rows if "why_output" in row), None)
    why = [explained] if explained else []
    if explained and (whole := explained["of_class"]):
        why.append(whole | {"name": f"Its class, {whole['name']}"})
    return {"case": case, "rows": rows, "why": why, "output": output}


def gathered(results: Record) -> list[Record]:
    """Each named resource that has a factor, with the name of its file."""
    by_name: dict[str, list[Record]] = {}
    for case in results["cases"]:
        for output in case.get("detail", {}).get("owners", ()):
            if found := _in_case(case, output):
                by_name.setdefault(output["name"], []).append(found)
    pages, stems = [], list[str]()
    for name, cases in by_name.items():
        stems.append(re.sub(r"[^a-z0-9]+", "-", name.lower())[:60].strip("-") or "unnamed")
        again = f".{stems.count(stems[-1])}" * (stems[-1] in stems[:-1])
        read = [row for row in results["inputs"]["input_fleet"] if row["name"] == name]
        page = {"name": name, "file": f"resource-{stems[-1]}{again}.html"}
        pages.append(page | {"cases": cases, "inputs": read})
    return pages


def runs(rows: Sequence[Record]) -> Listing:
    numbers: Columns = {
        "Its factor": wording.factor,
        "Its class's": lambda row: wording.factor(row["of_class"]),
        "Accredited MW": number("accredited_mw", "z,.1f"),
    }
    return listing(rows if rows[1:] else (), {"Method": "label"}, numbers)


def by_month(output: Record) -> Listing:
    rows = [row for row in output["by_month"] if row["share"] >= LEAST_SHARE]
    return listing(rows, {"Month": lambda row: calendar.month_name[row["label"]]}, _OUTPUT)


def by_hour(output: Record) -> Listing:
    rows = [row for row in output["by_hour"] if row["share"] >= LEAST_SHARE]
    return listing(rows, {"Hour from": lambda row: f"{row['label']:02}:00"}, _OUTPUT)


def hours(output: Record) -> Listing:
    return listing(output["hours"], {"Step from": "time"}, _OUTPUT)
