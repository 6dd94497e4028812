"""Sentences and labels as people read them, the same in the terminal and on the page."""

import calendar
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from capacc.analyses.planning.targets import criteria
from capacc.errors import in_full, percent
from capacc.options import Changes
from capacc.report.numbers import figure, per_cent, weather_note, with_error
from capacc.results.records import Record
from capacc.stats.metrics import FEW_SHORTFALLS
from capacc.system.calendar import SEASONS

NAMES = {
    "eue": "EUE",
    "lolh": "LOLH",
    "lold": "LOLD",
    "neue": "Normalised EUE",
    "lolf": "Event frequency",
    "event_duration": "Event duration",
    "event_energy": "Event energy",
    "event_depth": "Event depth",
    "shortfall_probability": "Chance of shortfall",
    "daily_peak_lole": "LOLE of daily peaks",
    "riskiest_hour_lole": "LOLE of riskiest hours",
}
GROUPS = ("region", "scenario", "season", "load_level")
EVENT_MEASURES = {
    "energy_mwh": "Energy (MWh)",
    "depth_mw": "Depth (MW)",
    "duration_h": "Length (h)",
}
CAUSES = {
    "why_outage_rate": "Outage rate",
    "why_output": "Output",
    "why_own_outage": "Own outage",
    "why_order": "Order",
    "why_energy_limit": "Energy limit",
    "why_place": "Place",
    "why_method": "Method",
}
WHY = {
    "why_outage_rate": "time out of service, forced or planned, in the hours that matter",
    "why_output": "output below nameplate in those hours",
    "why_own_outage": "the shortfalls that its own outage causes, in which it cannot help",
    "why_order": "waiting its turn while storage is drawn down, or is not refilled",
    "why_energy_limit": "running out of energy or calls, and charging when power is short",
    "why_place": "lines that keep it from the risk; below 0, it is nearer than the average MW",
    "why_method": "how this step, metric or addition differs from the marginal factor by EUE",
}
UNITS = {"eue": "MWh", "lolh": "hours", "lold": "days", "neue": "ppm", "shortfall_probability": ""}
SETTINGS = (
    "metric",
    "risk",
    "step_mw",
    "solver",
    "difference",
    "addition",
    "by",
    "joint",
    "reference",
)
"""The keys of a factor's row that can set one run apart from another, besides its method."""


def metric_name(key: str, case: Record) -> str:
    """Name a metric. Beside LOLD stands the word that commissions use for it."""
    if key != "lold" or case.get("risk", "mean") != "mean":
        return NAMES[key]
    is_a_year = abs(case.get("period_years", 0) - 1) < 0.01 and case["season"] == "all"
    return f"LOLD, or LOLE (days{' a year' if is_a_year else ''})"


def factor_heading(label: str) -> str:
    """Head a run's column of factors. Planners know the factor by IPA as marginal ELCC."""
    return "Marginal ELCC (IPA)" if label == "IPA" else f"{label} factor"


def causes(rows: Sequence[Record]) -> dict[str, str]:
    """Return the meaning of each cause that takes something from any of the rows."""
    return {CAUSES[key]: words for key, words in WHY.items() if any(row.get(key) for row in rows)}


def standard(target: str) -> str:
    """Spell a reliability standard out, with the names and units of its metrics.

    >>> standard("lold=0.1,neue=20")
    'LOLD 0.1 days and Normalised EUE 20 ppm'
    """
    each = (f"{NAMES[metric]} {most:g} {UNITS[metric]}" for metric, most in criteria(target))
    return " and ".join(map(str.strip, each))


def season(name: str) -> str:
    """Word a season with its months, since ratings and forecasts have longer summers.

    >>> season("summer"), season("5-10")
    ('summer (Jun-Aug)', 'months 5-10')
    """
    if name not in SEASONS:
        return f"months {name}"
    first, *_, last = (calendar.month_abbr[month] for month in SEASONS[name])
    return f"{name} ({first}-{last})"


def spare(found: Record) -> str:
    """Say how far a calibration found a system to be from its target."""
    mw = with_error(abs(found["spare_mw"]), found["spare_mw_stderr"] or 0.0)
    is_short = found["spare_mw"] < 0
    state = {
        ("load", True): f"its highest hour would have to fall by {mw} MW",
        ("load", False): f"its highest hour could rise by {mw} MW",
        ("firm", True): f"it is {mw} perfect MW short",
        ("firm", False): f"it has {mw} perfect MW to spare",
    }[found["adjust"], is_short]
    doubt = weather_note(found, "spare_mw", " (weather error {})")
    others = ", with all other hours in proportion" if found["adjust"] == "load" else ""
    return f"For {standard(found['target'])}, {state}{doubt}{others}."


def rough(found: Record) -> str:
    """Say why the figures at the load as given may be further off than their errors say."""
    count = found["shortfall_samples"]
    reasons = list(found["doubts"])
    if 0 < count < FEW_SHORTFALLS:
        reasons.insert(0, f"That rests on only {count} samples with a shortfall.")
    return " ".join(reasons)


def _metric_is(name: str, metrics: Record) -> str:
    value = with_error(metrics[name]["value"], metrics[name]["stderr"])
    return f"{NAMES[name]} is {value} {UNITS[name]}".strip()


def as_given(case: Record) -> str:
    """Say how reliable a calibrated case was before its load was scaled."""
    found = case["as_given"]
    of_target = [metric for metric, _ in criteria(found["target"])]
    shown = dict.fromkeys([*of_target, "lold", "eue"])
    if found["shortfall_samples"]:
        figures = " and ".join(_metric_is(name, found["metrics"]) for name in shown)
        figures += " per study period"
    else:
        figures = "no sample has a shortfall"
    lead = f"At the load as given, whose highest hour is {found['peak_mw']:,.0f} MW, {figures}."
    return " ".join(filter(None, (lead, rough(found), spare(found))))


def margin(found: Record) -> str:
    """Say what planning reserve margin a system has, or needs if its load was calibrated."""
    if found["planning_reserve_margin"] is None:
        return ""
    start = "To just meet the target, it needs" if "as_given" in found else "It has"
    return (
        f"{start} a planning reserve margin of {found['planning_reserve_margin']:z.1%}, in "
        f"nameplate over a median peak of {found['median_peak_mw']:,.0f} MW."
    )


def least_cost(case: Record) -> str:
    """Say at which reserve margin the total cost is least, if that was asked."""
    if "economic_reserve_margin" not in case:
        return ""
    mw = with_error(abs(case["economic_firm_mw"]), case["economic_firm_mw_stderr"] or 0.0)
    doubt = weather_note(case, "economic_firm_mw", " (weather error {})")
    return (
        f"The total cost is least at a planning reserve margin of "
        f"{per_cent('economic_reserve_margin', case)}, which is the system with {mw} perfect MW "
        f"{'more' if case['economic_firm_mw'] > 0 else 'less'}{doubt}. That cost is the price of "
        "the MW that are added, plus the value of the lost load."
    )


def requirement(case: Record) -> str:
    """Say what the centre of a curve is."""
    nameplate = f"{case['requirement_mw']:,.0f} MW"
    if "curve_target" not in case:
        as_it_is = f"The centre is the system as it is, with {nameplate} of nameplate."
        return least_cost(case) or as_it_is
    change = with_error(abs(case["centre_mw"]), case["centre_mw_stderr"] or 0.0)
    change += f" MW {'more' if case['centre_mw'] > 0 else 'less'}"
    doubt = weather_note(case, "centre_mw", " The weather error of those MW is {}.")
    return (
        f"The requirement for {case['curve_target']} is {nameplate} of nameplate: the system "
        f"with {change} firm capacity.{doubt} That is a planning reserve margin of "
        f"{per_cent('centre_planning_reserve_margin', case)}. {least_cost(case)}"
    ).strip()


def said(results: Record, key: str = "warnings") -> list[str]:
    """Return the warnings or the notes. Each names its cases, unless it is about them all."""
    cases = results["cases"]
    found = []
    for message in results[key]:
        names = [repr(case["case"]) for case in cases if message in case.get(key, ())]
        is_general = len(names) in (0, len(cases)) or repr(getattr(message, "subject", "")) in names
        found.append(message if is_general else f"In {in_full(names)}: {message}")
    return found


def unsaid(assumptions: Sequence[str], results: Record) -> list[str]:
    """Return the assumptions that no warning or note has given already."""
    return [each for each in assumptions if each not in (*results["warnings"], *results["notes"])]


def conditions(case: Record) -> str:
    """Say what was done to the system, in words that follow its name."""
    words = []
    if "year" in case:
        words.append(str(case["year"]))
    if case["load_scale"] != 1:
        words.append(f"load × {case['load_scale']:.6g}")
    if case["season"] != "all":
        words.append(f"{season(case['season'])} only")
    return "".join(f", {word}" for word in words)


def changes(made: Changes) -> list[str]:
    """Word each change that is asked for, by its key in a study file.

    >>> changes(Changes(retire=["Coal", "Oil"], copper_plate=True, scale={"Wind": 2.0}))
    ['retire: Coal, Oil', 'scale: Wind = 2', 'copper_plate: yes']
    """

    def worded(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, list):
            return in_full(worded(x.get("name", "") if isinstance(x, dict) else x) for x in value)
        if isinstance(value, dict):
            return in_full(f"{name} = {worded(each)}" for name, each in value.items())
        return f"{value:g}" if isinstance(value, float) else str(value)

    values = {each.name: getattr(made, each.name) for each in fields(made)}
    return [f"{key}: {worded(x)}" for key, x in values.items() if x != getattr(Changes(), key)]


def changed(
    case: Record, said: Sequence[str] = ("year", "load_scale", "season", "calibrate")
) -> str:
    """Say what was changed in the system as read, apart from what has been `said` already."""
    others = [text for text in case["changes_made"] if text.partition(":")[0] not in said]
    return f"Changed from the system as read: {'; '.join(others)}." if others else ""


def traced(found: Record) -> str:
    """Say what a traced sample drew, and how much load it left unserved."""
    level = f" with load × {found['load_level']:g}" if found["load_level"] != 1 else ""
    drawn = f"Sample {found['sample']}, of the weather year {found['scenario']}{level},"
    steps = len(found["short_steps"])
    if not steps:
        return f"{drawn} has no shortfall."
    when = f"{steps:,} steps" if steps > 1 else "one step"
    return f"{drawn} leaves {figure(found['unserved_mwh'])} MWh unserved in {when}."


def accredited(rows: Sequence[Record]) -> str:
    """Say what the accredited MW of these rows stand for."""
    if all(row["addition"] in ("delta", "path") for row in rows):
        return "Accredited MW are shares of what all of these are worth together."
    if all(row["addition"] != "marginal" for row in rows):
        return "Accredited MW is the worth of the whole resource."
    return (
        "Accredited MW is the factor times the nameplate. With a marginal factor, that is not "
        "the worth of the whole resource, which --addition last-in gives."
    )


def mean_metrics(case: Record) -> Record:
    """Return a case's means, which have another key if it was asked for a tail."""
    return case["mean_metrics"] if "mean_metrics" in case else case["metrics"]


def checked(case: Record) -> str:
    """Say how much of the risk the focused windows of a case could have missed."""
    return (
        "A check on whole periods shows that the windows could have missed at most "
        f"{percent(case['missed_risk_limit'])} of the days with a shortfall. That is a bound, and "
        "is not in the errors. A longer run lowers it. Unless a warning says so, it needs no "
        "action."
    )


def no_shortfall(case: Record) -> str:
    """Say that no sample was short, and what follows from that."""
    if case["focus"]:
        return f"No shortfall in {case['samples']:,} windows. To see one, raise the samples."
    bound = mean_metrics(case)["shortfall_probability"]["high"]
    return (
        f"No shortfall in {case['samples']:,} samples. The chance of one in a study period is "
        f"below {figure(bound, 2)} (95% interval). To see one, raise the samples or the load."
    )


def reference(places: Sequence[Record]) -> str:
    """Say what the factors of regions and interfaces are measured against."""
    row = places[0]
    if all(place["class"] == "Interface" for place in places):
        return "An interface's factor is the worth of one more MW of its limit, in perfect MW."
    is_spread = row["reference"] == "load share"
    place = "spread over your regions by load" if is_spread else f"in {row['reference']}"
    return (
        f"Factors are against a perfect MW {place}. One above 1 means that risk is higher where "
        "the resource is. --reference REGION moves the perfect MW."
    )


def _word(key: str, value: Any) -> str:
    """Word one setting of a run for its label. The usual addition and grouping go unsaid."""
    if key == "step_mw":
        return f"{value:g} MW"
    if key == "joint":
        return "joint" if value else ""
    if value in ("marginal", "unit"):
        return ""
    if key == "by":
        return f"by {value}"
    return NAMES.get(value, value) if key == "metric" else value


def runs(rows: Sequence[Record]) -> dict[str, list[Record]]:
    """Group rows by how they were computed, and name each group by what sets it apart."""
    varying = [key for key in SETTINGS if len({row[key] for row in rows if key in row}) > 1]
    groups: dict[str, list[Record]] = {}
    for row in rows:
        words = [_word(key, row[key]) for key in varying if key in row]
        name = "IPA (paper)" if row["method"] == "ipa-paper" else row["method"].upper()
        groups.setdefault(" ".join(filter(None, [name, *words])), []).append(row)
    return groups


def class_runs(case: Record) -> dict[str, list[Record]]:
    """Return a case's runs by class, or else the class means of its runs by unit."""
    by_class = [row for row in case.get("resources", ()) if row["by"] == "class"]
    return runs(by_class or case.get("classes", ()))


def describe(rows: Sequence[Record]) -> str:
    """Say how the factors of one run were computed."""
    row = rows[0]
    metric = NAMES[row["metric"]]
    words = [f"by {metric}" if row["risk"] == "mean" else f"by {row['risk']} of {metric}"]
    if row["method"] == "ipa" and row["addition"] == "marginal":
        words[0] = f"marginal ELCC {words[0]}"
    if row["method"] == "mri":
        words[0] = f"marginal reliability impact {words[0]}"
    if row["addition"] != "marginal":
        shared = {"delta": "shared by the Delta rule", "path": "shared along a path"}
        words.append(shared.get(row["addition"], f"{row['addition']} average"))
    elif row.get("derivative") == "pathwise":
        words.append("as an exact derivative")
    elif row.get("derivative") == "smoothed count":
        words.append(f"as a derivative, averaged over loads within {row['step_mw']:.4g} MW")
    elif row.get("derivative") == "pathwise with jumps":
        words.append(f"as a derivative, with jumps smoothed over {row['step_mw']:.4g} MW")
    else:
        words.append(f"{row['step_mw']:.4g} MW {row.get('derivative') or 'step'}")
    if "difference" in row and row["addition"] == "marginal":
        words.append(f"{row['difference']} difference")
    if "solver" in row:
        mean = sum(one["evaluations"] for one in rows) / len(rows)
        each = "a class" if row["by"] == "class" else "each"
        words.append(
            f"{row['solver']} to {row['tolerance_mw']:.3g} MW, {mean:.1f} evaluations {each}"
        )
    if row["by"] == "class":
        is_joint = row["joint"] or row["addition"] != "marginal"
        words.append("each class as a whole" if is_joint else "the mean of each class's members")
    return ", ".join(words)
