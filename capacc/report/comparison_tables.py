"""Tables that set the cases of a study side by side, and say what changed between them."""

from collections.abc import Sequence
from typing import Any

from capacc.errors import in_full
from capacc.report import risk_tables, wording
from capacc.report.listing import Cell, Columns, Listing, listing, measured, number
from capacc.study.records import Record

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
    """Where a case is changed after its calibration, only the calibrated loads compare."""
    calibrated = [case for case in rows if "calibrated_to" in case]
    return bool(calibrated) and all("as_given" in case for case in calibrated)


def cases(rows: Sequence[Record], texts: Columns, is_wide: bool = True) -> Listing:
    """The reliability of each, and what would bring it to a target."""

    def adjusted(key: str, adjust: str) -> Cell:
        return lambda case: (
            measured(key)(case["calibration"])
            if case.get("calibration", {}).get("adjust") == adjust
            else ""
        )

    numbers = {**risk_tables.metric_columns(), "Peak MW": number("peak_mw")}
    for key, adjust in (("firm_mw", "firm"), ("load_scale", "load")):
        if any(map(cell := adjusted(key, adjust), rows)):
            numbers[FIGURES[key]] = cell
    if are_as_given(rows):
        rows = [case | case.get("as_given", {}) for case in rows]
        if not is_wide:
            numbers.pop(FIGURES["load_scale"], None)
        numbers["Spare MW"] = lambda case: measured("spare_mw")(case) * ("as_given" in case)
    if not is_wide:
        del numbers[risk_tables.HEADINGS["lolh"]]
    return listing(rows, {"Case": "case", **texts}, numbers)


def _value(value: Any) -> str:
    if isinstance(value, int | float):
        return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.6g}"
    return "none" if value is None else str(value)


def _years(years: Sequence[int]) -> str:
    is_run = len(years) == years[-1] - years[0] + 1 > 1
    return f"{years[0]}-{years[-1]}" if is_run else in_full(map(str, years))


def _inputs(compared: Sequence[Record]) -> Listing:
    """A difference that several years share is given once."""
    years: dict[tuple, list[int]] = {}
    for case in compared:
        for row in case["changed_inputs"]:
            name = ", ".join(filter(None, (row["table"], row["name"], row["column"])))
            key = name, _value(row["before"]), _value(row["after"])
            years.setdefault(key, []).append(case.get("year", 0))
    has_years = len(compared) > 1
    rows = [[name, *[_years(y)] * has_years, a, b] for (name, a, b), y in years.items()]
    return Listing(["Input", *["Years"] * has_years, "Before", "After"], 1 + has_years, rows)


def _figures(compared: Sequence[Record]) -> Listing:
    def name(row: Record) -> str:
        if row["figure"] == "factor":
            return f"{row['name']}, {row['method'].upper()} factor"
        return risk_tables.HEADING_OF.get(row["figure"], FIGURES[row["figure"]])

    def value(key: str) -> Cell:
        return lambda r: f"{r[key]:z.4f}" if r["figure"] == "factor" else wording.figure(r[key])

    def change(row: Record) -> str:
        if row["change_stderr"] is None:
            return f"{wording.figure(row['change'])} ± unknown"
        return "+" * (row["change"] > 0) + wording.with_error(row["change"], row["change_stderr"])

    rows = [r | {"year": case.get("year")} for case in compared for r in case["changed_figures"]]
    texts: dict[str, Any] = {"Figure": name} | ({"Year": "year"} if len(compared) > 1 else {})
    order = list(dict.fromkeys(map(name, rows)))
    rows.sort(key=lambda row: order.index(name(row)))
    numbers = {"Before": value("before"), "After": value("after"), "Change": change}
    return listing(rows, texts, numbers | {"Paired": lambda row: "yes" * row["paired"]})


def changes(results: Record) -> dict[str, tuple[Listing, Listing]]:
    """The inputs and the figures that differ, under a title. All years of a variant go together."""

    def but_for_year(name: str) -> str:
        case = named[name]
        if "variant" not in case["settings"] or "year" not in case["settings"]:
            return name
        others = (f"{k}={x}" for k, x in case["settings"].items() if k not in ("variant", "year"))
        return ", ".join([case["settings"]["variant"], *others])

    named, groups = {case.get("case"): case for case in results["cases"]}, dict[str, list[Record]]()
    for case in (case for case in results["cases"] if "compared_with" in case):
        title = f"From {but_for_year(case['compared_with'])} to {but_for_year(case['case'])}"
        groups.setdefault(title, []).append(case)
    return {title: (_inputs(some), _figures(some)) for title, some in groups.items()}
