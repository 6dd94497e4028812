"""What each command prints: which tables and sentences, and in what order."""

from rich.console import Console

from capacc.errors import in_full
from capacc.report import (
    comparison_tables,
    factor_tables,
    footnotes,
    market_tables,
    outlook_tables,
    risk_tables,
    wording,
)
from capacc.report.console import say, show, show_across
from capacc.report.display import Layout, digits, number, tabulate
from capacc.results.records import Record

MANY_ROWS = 20
"""More rows than this fill a screen, so their classes and totals are printed first."""

ANSWERS = (
    "calibration",
    "resources",
    "curve",
    "hourly",
    "surface",
    "tranches",
    "clearing",
    "traces",
)
"""If a case has any of these, its reliability is only background and is given in brief."""


def _assessment(console: Console, case: Record, brief: bool) -> None:
    """Print what was sampled, and how reliable the system is."""
    risk = "" if case["risk"] == "mean" else f", {case['risk']}"
    kind = "windows" if case["focus"] else "samples"
    sampled = f"{case['samples']:,} {kind}, seed {case['seed']}"
    if case["storage_policy"] == "priority":  # The usual policy is among the assumptions.
        sampled += ", storage dispatched by priority"
    cleared = ", as cleared" if "clearing" in case else ""
    say(console, f"{case['system']}{wording.conditions(case)}{cleared}: {sampled}{risk}")
    if wording.changed(case):
        say(console, wording.changed(case))
    say(console, wording.margin(case))
    if not case["shortfall_samples"]:
        say(console, wording.no_shortfall(case))
        return
    show(console, risk_tables.metrics(case, brief))
    if case["focus"]:
        short = case["shortfall_samples"]
        say(console, f"Each window is one sampled day, and {short:,} of them have a shortfall.")
        say(console, wording.checked(case))
        if not brief:
            say(console, footnotes.FOCUSED)
    show(console, risk_tables.weather(case, brief), note=footnotes.WEATHER)
    for by in ("region",) if brief else wording.GROUPS:
        show(
            console, risk_tables.groups(case, by), note=footnotes.SHARING if by == "region" else ""
        )
    show(console, risk_tables.region_tails(case))
    show(console, risk_tables.flows(case.get("flows", ())), note=footnotes.FLOWS)


def _factor_details(console: Console, case: Record, runs: factor_tables.Runs) -> None:
    """Print the first run's weather errors, and every run's seasons and causes."""
    first_label = next(iter(runs))
    show(console, factor_tables.weather(first_label, runs[first_label]))
    show(console, factor_tables.season_shares(case))
    for label, rows in runs.items():
        show(console, *factor_tables.seasons(label, rows))
    for rows in runs.values():
        show(console, factor_tables.why(rows))
        for cause, meaning in wording.causes(rows).items():
            say(console, f"{cause}: {meaning}.")


def _factors(console: Console, case: Record) -> None:
    rows = case["resources"]
    runs = wording.runs(rows)
    totals = [factor_tables.totals(case["totals"])] if "totals" in case else []
    classes = wording.runs(case.get("classes", ()))
    if classes and max(map(len, runs.values())) > MANY_ROWS:
        show(console, *factor_tables.factors(classes), *totals)
        _factor_details(console, case, classes)
        show(console, *factor_tables.factors(runs))
        say(console, "--by class leaves these out. --json and --out give more of each.")
    else:
        show(console, *factor_tables.factors(runs), *totals)
        _factor_details(console, case, runs)
    show(console, factor_tables.storages(rows), factor_tables.interactions(runs))
    console.print()
    for label, run in runs.items():
        say(console, f"{label}: {wording.describe(run)}.")
    say(console, "A factor is accredited MW per MW of nameplate, ± one standard error of sampling.")
    say(console, wording.accredited(rows))
    places = case.get("locations")
    if places:
        show(console, factor_tables.locations(places), note=wording.reference(places))


def _market(console: Console, case: Record) -> None:
    show(console, market_tables.prices(case), market_tables.zones(case))
    show(console, market_tables.comparison(case))
    for name, market in market_tables.both(case).items():
        say(console, f"{name}: {market['clearing']['guarantee']}")
    if len(case["offers"]) > MANY_ROWS or "beside" in case:
        show(console, market_tables.classes(case))
    show(console, market_tables.offers(case["offers"]), note=footnotes.PAYMENTS)


def case(console: Console, record: Record) -> None:
    """Print the reliability of one case, and the answer to each question that was asked of it."""
    if "as_given" in record:
        say(console, wording.as_given(record))
        say(console, "What follows is with the load scaled to just meet that target.")
        console.print()
    _assessment(console, record, brief=any(key in record for key in ANSWERS))
    show(console, risk_tables.history_days(record), note=footnotes.HISTORY_DAYS)
    show(console, risk_tables.calls(record.get("calls", ())))
    show(console, risk_tables.event_sizes(record.get("event_sizes", ())))
    if "calibration" in record:
        show(console, risk_tables.calibration(record["calibration"]))
        show(console, risk_tables.criteria(record["calibration"]))
        if "calibrated_to" not in record:
            say(console, wording.spare(record["calibration"]))
        else:
            say(console, footnotes.CALIBRATED)
    if "clearing" in record:
        _market(console, record)
    if "resources" in record:
        _factors(console, record)
    if "curve" in record:
        show(console, risk_tables.curve(record["curve"]), note=footnotes.MRI)
        show(console, risk_tables.curve_weather(record["curve"]))
        say(console, wording.requirement(record))
        show(console, risk_tables.curve(record.get("region_curves", ())), note=footnotes.MOVED)
    if "surface" in record:
        show(console, *factor_tables.surface(record["surface"]), note=footnotes.SURFACE)
    show(console, factor_tables.tranches(record.get("tranches", ())), note=footnotes.TRANCHES)
    for traced in record.get("traces", ()):
        console.print()
        say(console, wording.traced(traced))
        show(console, risk_tables.short_steps(traced))
    if "traces" in record:
        say(console, "With --out, tables give every step of every resource, region and interface.")
    by_price = sorted(record.get("hourly", ()), key=lambda row: -row["shadow_price"])
    note = "These have the highest prices. --json and --out give every hour."
    show(console, risk_tables.hours(by_price[:MANY_ROWS]), note=note)


def outlook(console: Console, found: Record, explains: bool = True) -> None:
    """Print one outlook. If it `explains`, it also says what the figures mean."""
    say(console, f"{found['system']}: {outlook_tables.headline(found)}")
    doubt = outlook_tables.doubt(found)
    if doubt:
        say(console, doubt)
    show_across(console, outlook_tables.everything(found))
    console.print()
    notes = []
    if explains:
        notes.append("Reliability is at the forecast load. LOLD is the LOLE (days a year).")
        notes += [outlook_tables.NEED, outlook_tables.rule(found)]
    notes.append(outlook_tables.precision(found))
    say(console, " ".join(notes).strip())
    footnote = outlook_tables.part_years(found)
    if footnote:
        say(console, footnote)
    for table in outlook_tables.by_season(found):
        show_across(console, table)
    if explains and outlook_tables.seasons_of(found):
        say(console, outlook_tables.SEASONS)
    show(console, outlook_tables.tranches(found), note=footnotes.TRANCHES)


def _class_factors_by_case(console: Console, cases: list[Record]) -> None:
    """Print the first run of class factors of each case, side by side."""
    first_runs = {}
    for record in cases:
        runs = wording.class_runs(record)
        if runs:
            first_runs[record["case"]] = next(iter(runs.values()))
    note = "These factors are at each case's own load. The report has every case in full."
    show(console, *factor_tables.side_by_side(first_runs, missing="none"), note=note)


def _changes(console: Console, results: Record) -> None:
    changes = comparison_tables.changes(results)
    for title, (inputs, figures) in changes.items():
        console.print()
        say(console, f"{title}:" if inputs.rows else f"{title}: no input differs.")
        show(console, inputs, figures)
    if changes:
        say(console, comparison_tables.CHANGES)


def study(console: Console, results: Record) -> None:
    """Print a study. If it has several years, only the tables that compare them are shown."""
    cases = results["cases"]
    outlooks = results.get("outlooks", ())
    years = {record["settings"].get("year") for record in cases}
    is_by_year = bool(outlooks) or len(years) > 1
    for index, found in enumerate(outlooks):
        if index:
            console.print()
        named = found | {"system": found["name"] or results["title"]}
        outlook(console, named, explains=index == 0)
    if not is_by_year:
        for record in cases:
            if len(cases) > 1:
                console.print()
                say(console, f"Case: {record['case']}")
            case(console, record)
    if len(cases) > 1 and not outlooks:
        note = comparison_tables.AS_GIVEN if comparison_tables.are_as_given(cases) else ""
        show(console, comparison_tables.cases(cases, {}, is_wide=False), note=note)
    if is_by_year:
        _class_factors_by_case(console, cases)
    _changes(console, results)


def summary(console: Console, found: Record) -> None:
    """Print what `capacc check` finds in a system."""
    peak = number("peak_mw")
    nameplate = number("nameplate_mw")
    margin = number("reserve_margin", ".1%")(found)
    say(console, f"{found['system']}: valid, with steps of {found['step_h'] * 60:g} minutes")
    say(console, wording.margin(found))
    over = f"{margin} over the highest hour of {peak(found)} MW"
    say(console, f"Nameplate is {nameplate(found)} MW, which is {over}.")
    if found["part_year"]:
        say(
            console,
            "That is the most in service at one time, which may not be at the peak. In service "
            f"for only a part of the year: {in_full(found['part_year'])}.",
        )
    class_figures: Layout = {
        "Count": "count",
        "MW": nameplate,
        "Outage rate": number("forced_outage_rate", ".1%"),
    }
    scenario_labels: Layout = {
        "Scenario": "name",
        "Start": lambda row: row["start"].replace("T", " ")[: len("2030-01-01 00:00")],
    }
    scenario_figures = {
        "Steps": number("steps", ","),
        "Chance": number("probability", ".3f"),
        "Peak MW": peak,
    }
    show(
        console,
        tabulate(found["classes"], {"Class": "class"}, class_figures),
        risk_tables.files(found),
        risk_tables.statuses(found),
        tabulate(found["scenarios"], scenario_labels, scenario_figures),
        risk_tables.regions(found),
        risk_tables.interfaces(found),
        risk_tables.bins(found),
        risk_tables.weeks(found),
        tabulate(wording.unsaid(found["assumptions"], found), {"Assumptions": str}),
    )


def exact(console: Console, found: Record) -> None:
    """Print the metrics and factors that a convolution gives."""
    name = found["system"] + wording.conditions(found)
    resolution_mw = found["resolution_mw"]
    how = f"an outage table in steps of {resolution_mw:g} MW"
    say(console, f"{name}: exact, from {how if resolution_mw else 'one run of each scenario'}")
    metric_figures: Layout = {"Value": digits("value", 6), "Unit": "unit"}
    resource_figures = {
        "MW": number("nameplate_mw"),
        "MRI (h)": digits("mri", 6),
        "Factor": number("factor", ".6f"),
    }
    show(
        console,
        tabulate(
            risk_tables.named(found, found["metrics"], brief=False),
            {"Per study period": "name"},
            metric_figures,
        ),
        tabulate(found["resources"], {"Resource": "name", "Class": "class"}, resource_figures),
    )
    if not found["resources"]:
        say(console, "A shortfall is impossible, so there are no factors. Try a --load-scale.")
