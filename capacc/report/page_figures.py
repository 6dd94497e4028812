"""Which plots each part of the report has. These functions run on the workers."""

from collections import defaultdict
from collections.abc import Sequence

from matplotlib.figure import Figure

from capacc.report import figures, outlook_figures, outlook_tables, planning_figures, wording
from capacc.results.records import Record

Drawn = dict[str, list[Figure]]
"""Figures, in the groups that the templates name."""

MOST_LINES = len(figures.COLOURS)
"""A plot has no more lines than there are colours to tell them apart."""

SWEPT = {"load_scale": "Load scale", "samples": "Samples", "year": "Year"}
"""The swept settings that factors can be plotted against, with the labels of their axes."""


def _by_increment(rows: Sequence[Record]) -> dict[str, list[Record]]:
    """Return each resource's factors against the increment, if three or more of those were run."""
    with_increment = [row for row in rows if "step_mw" in row]
    if len({row["step_mw"] for row in with_increment}) < 3:
        return {}
    # With one `step_mw`, runs that differ in nothing else fall together.
    merged = wording.runs([row | {"step_mw": 0, "step": row["step_mw"]} for row in with_increment])
    first_run = next(iter(merged.values()))
    names = list(dict.fromkeys(row["name"] for row in first_run))[:MOST_LINES]
    return {name: [row for row in first_run if row["name"] == name] for name in names}


def _planning_figures(case: Record) -> Drawn:
    """Draw the curves, surfaces, tranches and markets that a case has."""
    drawn: Drawn = {}
    if case.get("curve"):
        points = case["curve"]
        is_centred = "curve_target" in case and "curve_moved_to" not in case
        drawn["curve"] = [
            planning_figures.curve(points, variable, case["centre_mw"] if is_centred else None)
            for variable in ("eue", "mri", "price")
            if variable in points[0]
        ]
        if "economic_reserve_margin" in case:
            cost = planning_figures.total_cost(points, case["economic_reserve_margin"])
            drawn["curve"].insert(0, cost)
    if "region_curves" in case:
        drawn["region_curves"] = [planning_figures.region_curves(case["region_curves"])]
    if case.get("surface"):
        points = case["surface"]
        names = list(points[0]["added_mw"])
        drawn["surface"] = [planning_figures.surface(points)] if len(names) > 1 else []
        drawn["surface"].append(planning_figures.surface_curves(points, names[0], "elcc_mw"))
        for name in names:
            drawn["surface"].append(planning_figures.surface_curves(points, name, "marginal"))
    if case["detail"].get("shift"):
        drawn["shift"] = [planning_figures.shift(case["detail"]["shift"])]
    drawn["trace"] = list(map(planning_figures.event, case["detail"].get("traced_events", ())))
    if "tranches" in case:
        drawn["tranches"] = outlook_figures.tranches(case["tranches"])
    if "clearing" in case:
        drawn["market"] = [planning_figures.cleared(case), planning_figures.supply(case)]
    return drawn


def _risk_figures(detail: Record) -> Drawn:
    """Draw when the risk falls, how EUE converged, and what the events are like."""
    drawn = {
        "risk_map": [figures.risk_map(detail["risk_map"])],
        "convergence": [figures.convergence(detail["convergence"])],
    }
    if detail["event"]:
        drawn["event"] = [planning_figures.event(detail["event"])]
    if detail["event_sizes"]:
        drawn["event_sizes"] = [figures.event_sizes(detail["event_sizes"])]
    return drawn


def of_section(section: Record) -> Drawn:
    """Draw the plots of one case."""
    drawn = _planning_figures(section)
    if not (section["has_all_plots"] and section["shortfall_samples"]):
        return drawn
    drawn |= _risk_figures(section["detail"])
    if section["lead"]:
        drawn["factors"] = [figures.factors(section["lead"])]
    if section["why"]:
        drawn["why"] = [planning_figures.why(section["why"])]
    series = _by_increment(section.get("resources", []))
    if series:
        drawn["steps"] = [figures.lines(series, "step", "factor", "Step (MW)", "Factor")]
    if section["agreement"]:
        drawn["agreement"] = [figures.agreement(section["agreement"]["runs"])]
    return drawn


def of_sweep(cases: Sequence[tuple[Record, list[Record]]]) -> Drawn:
    """Draw the leading factors against the swept setting, if one number sets the cases apart.

    Each case is given as its settings and its leading rows.
    """
    keys = {key for settings, _ in cases for key in settings}
    if len(keys) != 1 or not keys <= SWEPT.keys():
        return {}
    (key,) = keys
    series = defaultdict(list)
    for settings, rows in cases:
        for row in rows:
            series[row["name"]].append(row | {key: settings[key]})
    shown = dict(list(series.items())[:MOST_LINES])
    return {"sweep": [figures.lines(shown, key, "factor", SWEPT[key], "Factor")] if shown else []}


def of_outlook(outlook: Record) -> Drawn:
    """Draw the plots of an outlook."""
    drawn = {
        "need": [outlook_figures.need(outlook)],
        "reliability": [outlook_figures.reliability(outlook)],
    }
    if outlook_tables.classes_of(outlook):
        drawn["panels"] = [outlook_figures.factors(outlook)]
    tranches = outlook_tables.of_all_years(outlook, "tranches")
    if tranches:
        drawn["tranches"] = outlook_figures.tranches(tranches)
    return drawn
