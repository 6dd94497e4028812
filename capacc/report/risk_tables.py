"""Tables of reliability, and of the system that it is for."""

from collections.abc import Callable, Sequence
from functools import partial

from capacc.report import numbers, wording
from capacc.report.display import (
    Cell,
    Layout,
    Source,
    digits,
    facts_with_weather,
    measured,
    number,
    tabulate,
)
from capacc.report.numbers import figure, with_error
from capacc.results.records import Record
from capacc.results.table import Table
from capacc.stats.metrics import ACCREDITED, OF_WHOLE_PERIODS

HEADINGS = {"eue": "EUE (MWh)", "lolh": "LOLH (h)", "lold": "LOLD (d)"}
"""The headings of the three main metrics."""

HEADING_OF = HEADINGS | {"neue": "NEUE (ppm)", "shortfall_probability": "Chance short"}
"""The heading of every metric that can be a target."""

SHORT_STEPS_LISTED = 24
"""So many steps of a trace fill a screen. Its tables have them all."""

HISTORY_DAYS_LISTED = 5
"""So many historical days show whether one storm holds the risk."""


def estimate(metric: Record) -> str:
    """Word a metric's value with its standard error."""
    return with_error(metric["value"], metric["stderr"])


def weather_columns(words: Callable[[Record], tuple[str, str]]) -> Layout:
    """Return the columns for a weather error and its range, which `words` gives for a row."""
    return {
        "Weather error": lambda row: words(row)[0],
        "Leaving one out": lambda row: words(row)[1],
    }


def metric_columns() -> dict[str, Source]:
    """Return a column for each main metric, for rows that each have their `metrics`."""

    def cell(name: str) -> Cell:
        return lambda row: estimate(row["metrics"][name])

    return {heading: cell(name) for name, heading in HEADINGS.items()}


def named(case: Record, metrics: Record, brief: bool) -> list[Record]:
    """Return a row for each metric with its name in words, or if `brief` for the main ones."""
    shown = [key for key in metrics if key in ACCREDITED or not brief]
    return [metrics[key] | {"name": wording.metric_name(key, case)} for key in shown]


def metrics(case: Record, brief: bool) -> Table:
    """Tabulate the reliability of a case. Metrics that focused windows cannot tell are left out."""
    figures: Layout = {
        "Value ± error": estimate,
        "Unit": "unit",
        "Error %": number("rse", ".2%", ""),
        "95% interval": numbers.interval,
    }
    unknown = OF_WHOLE_PERIODS if case["focus"] else ()
    known = {name: metric for name, metric in case["metrics"].items() if name not in unknown}
    return tabulate(named(case, known, brief), {"Per study period": "name"}, figures)


def weather(case: Record, brief: bool) -> Table:
    """Tabulate the weather error of each metric that has one."""
    rows = [
        row for row in named(case, wording.mean_metrics(case), brief) if "weather_stderr" in row
    ]
    figures: Layout = {
        "Mean": lambda row: figure(row["value"]),
        "Unit": "unit",
        **weather_columns(numbers.weather),
    }
    return tabulate(rows, {"Across weather years": "name"}, figures)


def groups(case: Record, by: str) -> Table:
    """Tabulate the main metrics by region, scenario, season or load level."""
    heading = f"Mean by {by.replace('_', ' ')}"
    name: Source = (lambda row: wording.season(row["name"])) if by == "season" else "name"
    return tabulate(case.get(f"{by}s", ()), {heading: name}, metric_columns())


def region_tails(case: Record) -> Table:
    """Tabulate each region's own tail of the study periods, if one was asked for."""
    rows = case.get("region_tails", ())
    return tabulate(rows, {f"{case['risk']} by region": "name"}, metric_columns())


def flows(rows: Sequence[Record]) -> Table:
    """Tabulate the use of each interface in the steps that have a shortfall."""
    figures: Layout = {
        "Mean flow (MW)": measured("flow_mw"),
        "Use of its limit": partial(numbers.per_cent, "utilisation"),
        "Full": partial(numbers.per_cent, "full_share"),
    }
    return tabulate(rows, {"In a shortfall": "interface"}, figures)


def short_steps(traced: Record) -> Table:
    """Tabulate the first steps in which a traced sample is short."""
    labels = {"Step from": lambda row: row["time"][:16].replace("T", " ")}
    figures = {"Load (MW)": number("load_mw"), "Shortfall (MW)": number("shortfall_mw")}
    return tabulate(traced["short_steps"][:SHORT_STEPS_LISTED], labels, figures)


def history_days(case: Record) -> Table:
    """Tabulate the historical days that hold the most of the risk."""
    risky = [row for row in case.get("history_days", ()) if row["risk_share"]]
    worst = sorted(risky, key=lambda row: -row["risk_share"])[:HISTORY_DAYS_LISTED]
    figures = {"Share of EUE": partial(numbers.per_cent, "risk_share")}
    return tabulate(worst, {"Historical day": "date", "Bin": "bin"}, figures)


def files(summary: Record) -> Table:
    """Tabulate for each file of resources what it holds, what is used and what is left out."""
    rows = []
    for file in summary["files"]:
        rows.append(file | {"what": file["file"]})
        rows.append({"what": "- used", "rows": file["used_rows"], "mw": file["used_mw"]})
        rows += [each | {"what": f"- {each['reason']}"} for each in file["left_out"]]
    figures = {"Rows": number("rows", ","), "MW": number("mw")}
    return tabulate(rows, {"File of resources": "what"}, figures)


def statuses(summary: Record) -> Table:
    """Tabulate the MW under each status, in the files that have one."""
    rows = [each | {"file": file["file"]} for file in summary["files"] for each in file["statuses"]]
    labels: Layout = {"File": "file", "Status": lambda row: row["status"] or "(blank)"}
    figures = {"Rows": number("rows", ","), "MW": number("mw"), "MW used": number("used_mw")}
    return tabulate(rows, labels, figures)


def bins(summary: Record) -> Table:
    """Tabulate how many historical days each bin has, and how many days draw from it."""
    figures = {
        "Historical days": number("history_days", ","),
        "Days in a study period": number("days_per_period", ",.2f"),
    }
    return tabulate(summary["bins"], {"Bin": "bin"}, figures)


def calls(rows: Sequence[Record]) -> Table:
    """Tabulate how much each demand response is used."""
    figures = {
        "Calls": measured("calls"),
        "Hours": measured("hours"),
        "MWh": measured("energy_mwh"),
    }
    return tabulate(rows, {"Demand response, per study period": "name"}, figures)


def event_sizes(rows: Sequence[Record]) -> Table:
    """Tabulate how many events reach each energy, depth and length."""
    labels: Layout = {"Events by": lambda row: wording.EVENT_MEASURES[row["measure"]]}
    figures = {
        "At least": number("at_least", ",.6g"),
        "Share of events": measured("share"),
        "Per study period": measured("per_period"),
    }
    return tabulate(rows, labels, figures)


def _when(rows: Sequence[Record], heading: str, key: str) -> dict[str, str]:
    """Return the column of the rows' times, and one of their scenarios if those differ."""
    labels = {heading: key}
    if len({row["scenario"] for row in rows}) > 1:
        labels["Scenario"] = "scenario"
    return labels


def worst_events(rows: Sequence[Record]) -> Table:
    figures = {
        "Hours": number("duration_h", ".3g"),
        "MWh": number("energy_mwh", ",.0f"),
        "Peak MW": number("peak_mw"),
        "Sample": number("sample", ""),
    }
    return tabulate(rows, _when(rows, "Start", "start"), figures)


def hours(rows: Sequence[Record]) -> Table:
    """Tabulate the risk of some steps: either by region, or with their shares of the whole."""
    labels = _when(rows, "Step from", "time")
    figures = {
        "Chance short": number("shortfall_probability", ".2%"),
        "Shadow price": digits("shadow_price", 3),
    }
    if any("share" in row for row in rows):
        figures["Share"] = number("share", ".1%")
    else:
        labels["Region"] = "region"
    return tabulate(rows, labels, figures)


def _adjusted(calibration: Record) -> tuple[str, str]:
    """Return the label and the key of the figure that a calibration adjusted."""
    if calibration["adjust"] == "load":
        return "Load scale", "load_scale"
    return "Firm MW to add", "firm_mw"


def calibration(found: Record) -> Table:
    """Tabulate what meets a target, and the system's size there."""
    label, key = _adjusted(found)
    margin = number("reserve_margin", ".1%")
    planning_margin = partial(numbers.per_cent, "planning_reserve_margin")
    figures: dict[str, tuple[str, Cell]] = {
        label: (key, measured(key)),
        f"Achieved ({found['unit'] or 'chance'})": ("achieved", measured("achieved")),
        "Installed capacity requirement (MW)": ("requirement_mw", number("requirement_mw")),
        "Median peak load (MW)": ("median_peak_mw", number("median_peak_mw")),
        "Planning reserve margin, over that": ("planning_reserve_margin", planning_margin),
    }
    if round(found["peak_mw"]) != round(found["median_peak_mw"]):  # With one year they are one.
        figures["Highest load of any year (MW)"] = "peak_mw", number("peak_mw")
        figures["Reserve margin, over that"] = "reserve_margin", margin
    if "tie_benefit_mw" in found:
        figures["Tie benefit (perfect MW)"] = "tie_benefit_mw", measured("tie_benefit_mw")
    binds = f", where {found['binding']} binds" if "criteria" in found else ""
    return facts_with_weather(f"To meet {found['target']}{binds}", figures, found)


def criteria(found: Record) -> Table:
    """Tabulate what each criterion of a standard would call for alone."""
    rows = found.get("criteria", ())
    label, key = _adjusted(found)
    figures = {label: measured(key)}
    if any(f"{key}_weather_stderr" in row for row in rows):
        figures["Weather error"] = partial(numbers.weather_error, key=key)
    return tabulate(rows, {"Each criterion alone": "criterion"}, figures)


def curve_weather(points: Sequence[Record]) -> Table:
    """Tabulate the weather errors of a curve's points, if they have any."""
    known = [point for point in points if "eue_weather_stderr" in point]
    figures = {"Weather error at firm MW": number("firm_mw", "+,.1f")}
    for key, heading in (HEADINGS | {"mri": "MRI (h)", "price": "Price"}).items():
        if any(key in point for point in known):
            figures[heading] = partial(numbers.weather_error, key=key)
    return tabulate(known, {}, figures)


def curve(points: Sequence[Record]) -> Table:
    """Tabulate risk against the firm MW that are added, or that are moved to each region."""
    if any("moved_mw" in point for point in points):
        labels = {"Region": "region"}
        figures = {
            "MW moved there": number("moved_mw", "+,.1f"),
            HEADINGS["eue"]: measured("eue"),
            "MRI (h)": measured("mri"),
        }
        if "mri_weather_stderr" in points[0]:
            figures["Its weather error"] = partial(numbers.weather_error, key="mri")
    else:
        labels = {}
        figures = {
            "Firm MW": number("firm_mw", "+,.1f"),
            HEADINGS["eue"]: measured("eue"),
            HEADINGS["lolh"]: digits("lolh"),
            HEADINGS["lold"]: digits("lold"),
            "MRI (h)": measured("mri"),
        }
    if any("total_cost" in point for point in points):
        figures["Margin"] = number("planning_reserve_margin", ".1%")
        figures["Total cost"] = digits("total_cost")
    if any("price" in point for point in points):
        figures["Price"] = digits("price")
    return tabulate(points, labels, figures)


def regions(summary: Record) -> Table:
    """Tabulate the size of each region, if there are several."""
    rows = summary["regions"] if len(summary["regions"]) > 1 else []
    figures = {"Peak MW": number("peak_mw"), "Nameplate MW": number("nameplate_mw")}

    def name(row: Record) -> str:
        return f"{row['name']} (external)" if row["is_external"] else row["name"]

    return tabulate(rows, {"Region": name}, figures)


def interfaces(summary: Record) -> Table:
    figures: Layout = {
        "Lines": "lines",
        "MW forward": number("capacity_mw", missing="no limit"),
        "MW back": number("reverse_capacity_mw", missing="no limit"),
    }
    return tabulate(summary["interfaces"], {"Interface from": "from", "To": "to"}, figures)


def weeks(summary: Record) -> Table:
    """Tabulate load, maintenance and reserve in the tightest step of each week."""
    figures = {
        "All regions' load (MW)": number("load_mw"),
        "On maintenance or not in service (MW)": number("maintenance_mw"),
        "Reserve (MW)": number("reserve_mw"),
    }
    return tabulate(summary["weeks"], {"Week, at its tightest": "week"}, figures)
