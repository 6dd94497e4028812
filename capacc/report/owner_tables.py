"""What the owner of one resource is shown. It has no figure of any other resource."""

import calendar
import re
from collections import Counter
from collections.abc import Sequence

from capacc.report import numbers, wording
from capacc.report.display import Layout, number, tabulate
from capacc.results.records import Record
from capacc.results.table import Table

LEAST_SHARE = 0.005
"""Months and hours with less of the risk are left out, to keep the tables short."""

LONGEST_STEM = 60
"""A resource's name is cut to so many characters in its file's name, as paths have limits."""

_OUTPUT = {"Share of the risk": number("share", ".1%"), "MW it can give": number("output_mw")}


def _run_of(row: Record) -> list:
    """Return the settings that a resource's row shares with its class's row in the same run."""
    return [row["method"], *(row.get(key) for key in wording.SETTINGS if key != "by")]


def _in_case(case: Record, output: Record) -> Record | None:
    """Return each run's row for the resource, with that of its class if the run has one."""
    of_units = [row for row in case.get("resources", ()) if row["by"] == "unit"]
    own = [row for row in of_units if row["name"] == output["name"]]
    if not own:
        return None
    class_rows = [row for row in case.get("classes", ()) if row["name"] == own[0]["class"]]
    rows: list[Record] = []
    for label, run in wording.runs(own).items():
        for row in run:
            of_class = next((each for each in class_rows if _run_of(each) == _run_of(row)), None)
            rows.append(row | {"label": label, "of_class": of_class})
    why = [row for row in rows if "why_output" in row][:1]
    if why and why[0]["of_class"]:
        whole_class = why[0]["of_class"]
        why.append(whole_class | {"name": f"Its class, {whole_class['name']}"})
    return {"case": case, "rows": rows, "why": why, "output": output}


def gathered(results: Record) -> list[Record]:
    """Return the contents and the file name of the page of each named resource with a factor."""
    cases_by_name: dict[str, list[Record]] = {}
    for case in results["cases"]:
        for output in case.get("detail", {}).get("owners", ()):
            found = _in_case(case, output)
            if found:
                cases_by_name.setdefault(output["name"], []).append(found)
    pages = []
    times_used: Counter[str] = Counter()
    for name, cases in cases_by_name.items():
        stem = re.sub(r"[^a-z0-9]+", "-", name.lower())[:LONGEST_STEM].strip("-") or "unnamed"
        times_used[stem] += 1
        if times_used[stem] > 1:
            stem = f"{stem}.{times_used[stem]}"
        inputs = [row for row in results["inputs"]["input_fleet"] if row["name"] == name]
        file = f"resource-{stem}.html"
        pages.append({"name": name, "file": file, "cases": cases, "inputs": inputs})
    return pages


def runs(rows: Sequence[Record]) -> Table:
    """Tabulate the resource's factor by each method, if there are several."""
    figures: Layout = {
        "Its factor": numbers.factor,
        "Its class's": lambda row: numbers.factor(row["of_class"]),
        "Accredited MW": number("accredited_mw", "z,.1f"),
    }
    return tabulate(rows if len(rows) > 1 else (), {"Method": "label"}, figures)


def by_month(output: Record) -> Table:
    rows = [row for row in output["by_month"] if row["share"] >= LEAST_SHARE]
    return tabulate(rows, {"Month": lambda row: calendar.month_name[row["label"]]}, _OUTPUT)


def by_hour(output: Record) -> Table:
    rows = [row for row in output["by_hour"] if row["share"] >= LEAST_SHARE]
    return tabulate(rows, {"Hour from": lambda row: f"{row['label']:02}:00"}, _OUTPUT)


def hours(output: Record) -> Table:
    """Tabulate what the resource can give in the steps that count most."""
    return tabulate(output["hours"], {"Step from": "time"}, _OUTPUT)
