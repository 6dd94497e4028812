"""Tables of reliability, and of the system that it is for."""

from collections.abc import Callable, Sequence
from functools import partial

from capacc.report import wording
from capacc.report.listing import (
    Cell,
    Columns,
    Listing,
    digits,
    facts_with_weather,
    listing,
    measured,
    number,
)
from capacc.report.wording import NAMES, figure, with_error
from capacc.stats.metrics import ACCREDITED, OF_WHOLE_PERIODS
from capacc.study.records import Record

HEADINGS = {"eue": "EUE (MWh)", "lolh": "LOLH (h)", "lold": "LOLD (d)"}
HEADING_OF = HEADINGS | {"neue": "NEUE (ppm)", "shortfall_probability": "Chance short"}
"""Of every metric that can be a target."""


def estimate(metric: Record) -> str:
    return with_error(metric["value"], metric["stderr"])


def weather_columns(words: Callable[[Record], tuple[str, str]]) -> Columns:
    return {"Weather error": lambda r: words(r)[0], "Leaving one out": lambda r: words(r)[1]}


def metric_columns() -> Columns:
    def cell(name: str) -> Cell:
        return lambda row: estimate(row["metrics"][name])

    return {heading: cell(name) for name, heading in HEADINGS.items()}


def named(metrics: Record, brief: bool = False) -> list[Record]:
    return [m | {"name": NAMES[k]} for k, m in metrics.items() if k in ACCREDITED or not brief]


def metrics(case: Record, brief: bool) -> Listing:
    numbers: Columns = {
        "Value ± error": estimate,
        "Unit": "unit",
        "RSE": number("rse", ".2%", ""),
        "95% interval": wording.interval,
    }
    unknown = OF_WHOLE_PERIODS * case["focus"]
    known = {name: metric for name, metric in case["metrics"].items() if name not in unknown}
    return listing(named(known, brief), {"Per study period": "name"}, numbers)


def weather(case: Record, brief: bool) -> Listing:
    rows = [m for m in named(wording.mean_metrics(case), brief) if "weather_stderr" in m]
    numbers: Columns = {"Mean": lambda m: figure(m["value"]), "Unit": "unit"}
    return listing(
        rows, {"Across weather years": "name"}, {**numbers, **weather_columns(wording.weather)}
    )


def groups(case: Record, by: str) -> Listing:
    heading = f"Mean by {by.replace('_', ' ')}"
    name = (lambda row: wording.season(row["name"])) if by == "season" else "name"
    return listing(case.get(f"{by}s", ()), {heading: name}, metric_columns())


def calls(rows: Sequence[Record]) -> Listing:
    numbers = {"Calls": "calls", "Hours": "hours", "MWh": "energy_mwh"}
    return listing(
        rows,
        {"Demand response, per study period": "name"},
        {heading: measured(key) for heading, key in numbers.items()},
    )


def event_sizes(rows: Sequence[Record]) -> Listing:
    numbers = {
        "At least": number("at_least", ",.6g"),
        "Share of events": measured("share"),
        "Per study period": measured("per_period"),
    }
    return listing(rows, {"Events by": lambda r: wording.EVENT_MEASURES[r["measure"]]}, numbers)


def _when(rows: Sequence[Record], heading: str, key: str) -> Columns:
    several = len({row["scenario"] for row in rows}) > 1
    return {heading: key} | ({"Scenario": "scenario"} if several else {})


def worst_events(rows: Sequence[Record]) -> Listing:
    numbers = {"Hours": number("duration_h", ".3g"), "MWh": number("energy_mwh", ",.0f")}
    numbers |= {"Peak MW": number("peak_mw"), "Sample": number("sample", "")}
    return listing(rows, _when(rows, "Start", "start"), numbers)


def hours(rows: Sequence[Record]) -> Listing:
    numbers = {"Chance short": number("shortfall_probability", ".2%")}
    numbers |= {"Shadow price": digits("shadow_price", 3)}
    texts = _when(rows, "Step from", "time")
    if any("share" in row for row in rows):
        return listing(rows, texts, numbers | {"Share": number("share", ".1%")})
    return listing(rows, {**texts, "Region": "region"}, numbers)


def calibration(found: Record) -> Listing:
    by_load = found["adjust"] == "load"
    label, key = ("Load scale", "load_scale") if by_load else ("Firm MW to add", "firm_mw")
    figures = {
        label: (key, measured(key)),
        f"Achieved ({found['unit'] or 'chance'})": ("achieved", measured("achieved")),
        "Peak load (MW)": ("peak_mw", number("peak_mw")),
        "Installed capacity requirement (MW)": ("requirement_mw", number("requirement_mw")),
        "Reserve margin, of nameplate over peak": (
            "reserve_margin",
            number("reserve_margin", ".1%"),
        ),
    }
    binds = f", where {found['binding']} binds" if "criteria" in found else ""
    return facts_with_weather(f"To meet {found['target']}{binds}", figures, found)


def criteria(found: Record) -> Listing:
    """What each criterion of a standard would call for alone."""
    by_load, rows = found["adjust"] == "load", found.get("criteria", ())
    label, key = ("Load scale", "load_scale") if by_load else ("Firm MW to add", "firm_mw")
    numbers = {label: measured(key)}
    if any(f"{key}_weather_stderr" in row for row in rows):
        numbers["Weather error"] = partial(wording.weather_error, key=key)
    return listing(rows, {"Each criterion alone": "criterion"}, numbers)


def curve_weather(points: Sequence[Record]) -> Listing:
    known = [point for point in points if "eue_weather_stderr" in point]
    keys = HEADINGS | {"mri": "MRI (h)", "price": "Price"}
    numbers = {
        heading: partial(wording.weather_error, key=key)
        for key, heading in keys.items()
        if any(key in point for point in known)
    }
    return listing(known, {}, {"Weather error at firm MW": number("firm_mw", "+,.1f"), **numbers})


def curve(points: Sequence[Record]) -> Listing:
    is_moved = any("moved_mw" in point for point in points)
    numbers = {"Firm MW": number("firm_mw", "+,.1f"), "EUE (MWh)": measured("eue")}
    if is_moved:
        numbers = {"MW moved there": number("moved_mw", "+,.1f"), "EUE (MWh)": measured("eue")}
    else:
        numbers |= {HEADINGS[key]: digits(key) for key in ("lolh", "lold")}
    numbers |= {"MRI (h)": measured("mri")}
    if is_moved and "mri_weather_stderr" in points[0]:
        numbers["Its weather error"] = partial(wording.weather_error, key="mri")
    numbers |= {"Price": digits("price")} if any("price" in point for point in points) else {}
    return listing(points, {"Region": "region"} if is_moved else {}, numbers)


def regions(summary: Record) -> Listing:
    rows = summary["regions"] * (len(summary["regions"]) > 1)
    numbers = {"Peak MW": number("peak_mw"), "Nameplate MW": number("nameplate_mw")}
    return listing(rows, {"Region": "name"}, numbers)


def interfaces(summary: Record) -> Listing:
    ways = {"MW forward": "capacity_mw", "MW back": "reverse_capacity_mw"}
    numbers = {heading: number(key, missing="no limit") for heading, key in ways.items()}
    texts = {"Interface from": "from", "To": "to"}
    return listing(summary["interfaces"], texts, {"Lines": "lines", **numbers})


def weeks(summary: Record) -> Listing:
    keys = {"Load MW": "load_mw", "Maintenance MW": "maintenance_mw", "Reserve MW": "reserve_mw"}
    numbers = {heading: number(key) for heading, key in keys.items()}
    return listing(summary["weeks"], {"Week, at its tightest": "week"}, numbers)
