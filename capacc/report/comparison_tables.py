"""Tables that set the cases of a study side by side, and say what changed between them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from capacc.errors import in_full
from capacc.report import numbers, risk_tables, wording
from capacc.report.display import Layout, Source, measured, number, tabulate
from capacc.results.records import Record
from capacc.results.table import Table

CHANGES = (
    "The ± of a change is of sampling. If it is not paired, it is as if the two cases were sampled "
    "apart, which errs high."
)
AS_GIVEN = (
    "Reliability and the peak are at each case's load as given. Spare MW are of peak load, at the "
    "target. Below 0, it is short."
)
FIGURES = wording.NAMES | {
    "load_scale": "Load scale",
    "firm_mw": "Firm MW to add",
    "accredited_mw": "Accredited MW",
    "accredited_requirement_mw": "Requirement (MW)",
}


def are_as_given(rows: Sequence[Record]) -> bool:
    """Return whether the cases are calibrated, and can be compared at their loads as given.

    Where a case is changed after its calibration, only the calibrated loads compare.
    """
    calibrated = [case for case in rows if "calibrated_to" in case]
    return bool(calibrated) and all("as_given" in case for case in calibrated)


def _adjustment(adjust: str, key: str, case: Record) -> str:
    """Word what a case's calibration found, if that was of this kind."""
    calibration = case.get("calibration", {})
    return measured(key)(calibration) if calibration.get("adjust") == adjust else ""


def _spare(case: Record) -> str:
    return measured("spare_mw")(case) if "as_given" in case else ""


def cases(rows: Sequence[Record], labels: Layout, is_wide: bool = True) -> Table:
    """Tabulate the reliability of each case, and what would bring it to a target."""
    figures = risk_tables.metric_columns()
    figures["Peak MW"] = number("peak_mw")
    for adjust, key in (("firm", "firm_mw"), ("load", "load_scale")):
        cell = partial(_adjustment, adjust, key)
        if any(cell(case) for case in rows):
            figures[FIGURES[key]] = cell
    if are_as_given(rows):
        rows = [case | case.get("as_given", {}) for case in rows]
        if not is_wide:
            figures.pop(FIGURES["load_scale"], None)
        figures["Spare MW"] = _spare
    if not is_wide:
        del figures[risk_tables.HEADINGS["lolh"]]
    return tabulate(rows, {"Case": "case", **labels}, figures)


def _input_value(value: Any) -> str:
    if isinstance(value, int | float):
        return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.6g}"
    return "none" if value is None else str(value)


def _years(years: Sequence[int]) -> str:
    """Word some years, as a range if they follow one another."""
    is_range = len(years) > 1 and len(years) == years[-1] - years[0] + 1
    return f"{years[0]}-{years[-1]}" if is_range else in_full(map(str, years))


def _inputs(compared: Sequence[Record]) -> Table:
    """Tabulate the inputs that differ. A difference that several years share is given once."""
    years_of: dict[tuple[str, str, str], list[int]] = {}
    for case in compared:
        for row in case["changed_inputs"]:
            name = ", ".join(filter(None, (row["table"], row["name"], row["column"])))
            difference = name, _input_value(row["before"]), _input_value(row["after"])
            years_of.setdefault(difference, []).append(case.get("year", 0))
    rows = [
        {"name": name, "years": _years(years), "before": before, "after": after}
        for (name, before, after), years in years_of.items()
    ]
    labels = {"Input": "name", "Years": "years"} if len(compared) > 1 else {"Input": "name"}
    return tabulate(rows, labels, {"Before": "before", "After": "after"})


def _figure_name(row: Record) -> str:
    if row["figure"] == "factor":
        return f"{row['name']}, {row['method'].upper()} factor"
    return risk_tables.HEADING_OF.get(row["figure"], FIGURES[row["figure"]])


def _figure_value(key: str, row: Record) -> str:
    return f"{row[key]:z.4f}" if row["figure"] == "factor" else numbers.figure(row[key])


def _change(row: Record) -> str:
    if row["change_stderr"] is None:
        return f"{numbers.figure(row['change'])} ± unknown"
    sign = "+" if row["change"] > 0 else ""
    return sign + numbers.with_error(row["change"], row["change_stderr"])


def _figures(compared: Sequence[Record]) -> Table:
    """Tabulate the change in each figure, with the years of one figure together."""
    by_name: dict[str, list[Record]] = {}
    for case in compared:
        for row in case["changed_figures"]:
            by_name.setdefault(_figure_name(row), []).append(row | {"year": case.get("year")})
    labels: dict[str, Source] = {"Figure": _figure_name}
    if len(compared) > 1:
        labels["Year"] = "year"
    figures: Layout = {
        "Before": partial(_figure_value, "before"),
        "After": partial(_figure_value, "after"),
        "Change": _change,
        "Paired": lambda row: "yes" if row["paired"] else "",
    }
    return tabulate([row for rows in by_name.values() for row in rows], labels, figures)


def _name_without_year(case: Record) -> str:
    settings = case["settings"]
    if "variant" not in settings or "year" not in settings:
        return case["case"]
    swept = [f"{key}={value}" for key, value in settings.items() if key not in ("variant", "year")]
    return ", ".join([settings["variant"], *swept])


def changes(results: Record) -> dict[str, tuple[Table, Table]]:
    """Tabulate the inputs and the figures that differ, under a title for each pair of variants.

    All the years of a variant go together.
    """
    by_name = {case.get("case"): case for case in results["cases"]}
    by_title: dict[str, list[Record]] = {}
    for case in results["cases"]:
        if "compared_with" in case:
            first = by_name[case["compared_with"]]
            title = f"From {_name_without_year(first)} to {_name_without_year(case)}"
            by_title.setdefault(title, []).append(case)
    return {title: (_inputs(compared), _figures(compared)) for title, compared in by_title.items()}
