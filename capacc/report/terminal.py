"""Results as tables that fit 80 columns."""

import math

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from capacc.errors import shortened
from capacc.report import (
    comparison_tables,
    factor_tables,
    market_tables,
    outlook_tables,
    risk_tables,
    wording,
)
from capacc.report.listing import Columns, Listing, digits, listing, number
from capacc.study.records import FOCUSED, Record, checked

MANY_ROWS = 20
"""With more resources than this, their classes and totals come first."""

ANSWERS = ("calibration", "resources", "curve", "hourly", "surface", "tranches", "clearing")

LEAST_NAME = 10  # Characters. A longer name may be folded.


def _text(value: object) -> Text:
    """Names come from users' files, so neither markup nor control codes in them take effect."""
    return Text("".join(c if c.isprintable() else " " for c in shortened(str(value))))


def say(console: Console, message: str) -> None:
    console.print(_text(message))


def _fitted(table: Listing, room: int) -> list[Listing]:
    """Numbers that would leave the names no room go on in another block."""
    columns = list(zip(table.headings, *table.rows, strict=True))
    widths = [max(map(len, [*heading.split(), *cells])) + 2 for heading, *cells in columns]
    names = list(range(table.texts))
    room, blocks = room + 2 - sum(min(widths[i], LEAST_NAME + 2) for i in names), [list[int]()]
    for index in range(table.texts, len(columns)):
        if blocks[-1] and sum(widths[i] for i in (*blocks[-1], index)) > room:
            blocks.append([])
        blocks[-1].append(index)
    chosen = (list(zip(*(columns[i] for i in names + block), strict=True)) for block in blocks)
    return [Listing(list(top), table.texts, list(map(list, rows))) for top, *rows in chosen]


def show(console: Console, *listings: Listing, note: str = "") -> None:
    """A listing with no rows is left out, and the note with the last of them."""
    blocks = [x for each in listings if each.rows for x in _fitted(each, console.width)]
    for headings, texts, rows in blocks:
        grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        fits = (
            sum(max(w, len(h)) + 2 for w, h in zip(widths, headings, strict=True)) <= console.width
        )
        for index, (heading, width) in enumerate(zip(headings, widths, strict=True)):
            if index < texts:
                grid.add_column(_text(heading), overflow="fold")
            else:  # A heading may wrap, and a number never does.
                width = max([width, *map(len, [heading] if fits else heading.split())])
                grid.add_column(_text(heading), justify="right", width=width, overflow="fold")
        for row in rows:
            grid.add_row(*map(_text, row))
        console.print()
        console.print(grid)
    if note and blocks:
        say(console, note)


def assessment(console: Console, case: Record, brief: bool) -> None:
    risk = "" if case["risk"] == "mean" else f", {case['risk']}"
    kind = "windows" if case["focus"] else "samples"
    sampled = f"{case['samples']:,} {kind}, seed {case['seed']}, {case['storage_policy']} storage"
    cleared = ", as cleared" * ("clearing" in case)
    say(console, f"{case['system']}{wording.conditions(case)}{cleared}: {sampled}{risk}")
    if not case["shortfall_samples"]:
        say(console, wording.no_shortfall(case))
        return
    show(console, risk_tables.metrics(case, brief))
    if case["focus"]:
        short, effective = case["shortfall_samples"], case["effective_samples"]
        say(console, f"{short:,} windows are short, and count as {effective:,} of equal weight.")
        say(console, checked(case))
    if case["focus"] and not brief:
        say(console, FOCUSED)
    show(console, risk_tables.weather(case, brief), note=wording.WEATHER)
    for by in ("region",) if brief else wording.GROUPS:
        show(console, risk_tables.groups(case, by), note=wording.SHARING * (by == "region"))


def _details(console: Console, case: Record, runs: factor_tables.Runs) -> None:
    show(console, factor_tables.weather(*next(iter(runs.items()))))
    show(console, factor_tables.season_shares(case))
    for label, rows in runs.items():
        show(console, *factor_tables.seasons(label, rows))
    for rows in runs.values():
        show(console, factor_tables.why(rows))
        for cause, meaning in wording.causes(rows).items():
            say(console, f"{cause}: {meaning}.")


def factors(console: Console, case: Record) -> None:
    rows, runs = case["resources"], wording.runs(case["resources"])
    totals = [factor_tables.totals(case["totals"])] if "totals" in case else []
    classes = wording.runs(case.get("classes", ()))
    if classes and max(map(len, runs.values())) > MANY_ROWS:
        show(console, *factor_tables.factors(classes), *totals)
        _details(console, case, classes)
        show(console, *factor_tables.factors(runs))
        say(console, "--by class leaves these out. --json and --out give more of each.")
    else:
        show(console, *factor_tables.factors(runs), *totals)
        _details(console, case, runs)
    show(console, factor_tables.storages(rows), factor_tables.interactions(runs))
    console.print()
    for label, run in runs.items():
        say(console, f"{label}: {wording.describe(run)}.")
    say(console, "A factor is accredited MW per MW of nameplate, ± one standard error of sampling.")
    say(console, wording.accredited(rows))
    if places := case.get("locations"):
        show(console, factor_tables.locations(places), note=wording.reference(places[0]))


def market(console: Console, case: Record) -> None:
    show(console, market_tables.prices(case), market_tables.zones(case))
    show(console, market_tables.comparison(case))
    for name, each in market_tables.both(case).items():
        say(console, f"{name}: {each['clearing']['guarantee']}")
    if len(case["offers"]) > MANY_ROWS or "beside" in case:
        show(console, market_tables.classes(case))
    show(console, market_tables.offers(case["offers"]), note=wording.PAYMENTS)


def case(console: Console, record: Record) -> None:
    if "as_given" in record:
        say(console, wording.as_given(record))
        say(console, "What follows is with the load scaled to just meet that target.")
        console.print()
    assessment(console, record, brief=any(key in record for key in ANSWERS))
    show(console, risk_tables.calls(record.get("calls", ())))
    show(console, risk_tables.event_sizes(record.get("event_sizes", ())))
    if "calibration" in record:
        show(console, risk_tables.calibration(record["calibration"]))
        show(console, risk_tables.criteria(record["calibration"]))
        if "calibrated_to" not in record:
            say(console, wording.spare(record["calibration"]))
    if "clearing" in record:
        market(console, record)
    if "resources" in record:
        factors(console, record)
    if "curve" in record:
        show(console, risk_tables.curve(record["curve"]), note=wording.MRI)
        show(console, risk_tables.curve_weather(record["curve"]))
        say(console, wording.requirement(record))
        show(console, risk_tables.curve(record.get("region_curves", ())), note=wording.MOVED)
    if "surface" in record:
        show(console, *factor_tables.surface(record["surface"]), note=wording.SURFACE)
    show(console, factor_tables.tranches(record.get("tranches", ())), note=wording.TRANCHES)
    highest = sorted(record.get("hourly", ()), key=lambda row: -row["shadow_price"])[:20]
    note = "These have the highest prices. --json and --out give every hour."
    show(console, risk_tables.hours(highest), note=note)


def _across(console: Console, table: Listing) -> None:
    """With narrow gaps, so that ten years fit. More go on in further blocks."""
    labels, *columns = zip(table.headings, *table.rows, strict=True)
    width = max(len(text) for column in columns for text in column)
    label_width = min(max(map(len, labels)), 20)
    most = max((console.width - label_width) // (width + 1), 1)
    size = math.ceil(len(columns) / math.ceil(len(columns) / most))
    for first in range(0, len(columns), size):
        grid = Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
        grid.add_column(_text(labels[0]), width=label_width, overflow="fold")
        for column in columns[first : first + size]:
            grid.add_column(_text(column[0]), justify="right", width=width)
        for label, *texts in table.rows:
            grid.add_row(*map(_text, [label, *texts[first : first + size]]))
        console.print()
        console.print(grid)


def outlook(console: Console, found: Record, explains: bool = True) -> None:
    say(console, f"{found['system']}: {outlook_tables.headline(found)}")
    if doubt := outlook_tables.doubt(found):
        say(console, doubt)
    _across(console, outlook_tables.everything(found))
    console.print()
    notes = ["Reliability is at the forecast load.", outlook_tables.NEED, outlook_tables.AT_TARGET]
    say(console, " ".join([*notes * explains, outlook_tables.precision(found)]).strip())
    if marked := outlook_tables.part_years(found):
        say(console, marked)
    show(console, outlook_tables.tranches(found), note=wording.TRANCHES)


def study(console: Console, results: Record) -> None:
    """Of many years, only the tables that compare them are shown."""
    cases, outlooks = results["cases"], results.get("outlooks", ())
    is_by_year = len({record["settings"].get("year") for record in cases}) > 1
    for index, found in enumerate(outlooks):
        console.print(end="\n" * bool(index))
        outlook(console, found | {"system": found["name"] or results["title"]}, not index)
    for record in () if outlooks or is_by_year else cases:
        if len(cases) > 1:
            console.print()
            say(console, f"Case: {record['case']}")
        case(console, record)
    if len(cases) > 1 and not outlooks:
        note = comparison_tables.AS_GIVEN * comparison_tables.are_as_given(cases)
        show(console, comparison_tables.cases(cases, {}, is_wide=False), note=note)
    if is_by_year or outlooks:
        leads = {record["case"]: wording.class_runs(record).values() for record in cases}
        runs = {name: next(iter(each)) for name, each in leads.items() if each}
        note = "These factors are at each case's own load. The report has every case in full."
        show(console, *factor_tables.side_by_side(runs, missing="none"), note=note)
    changes = comparison_tables.changes(results)
    for title, (inputs, figures) in changes.items():
        console.print()
        say(console, f"{title}:{'' if inputs.rows else ' no input differs.'}")
        show(console, inputs, figures)
    if changes:
        say(console, comparison_tables.CHANGES)


def summary(console: Console, found: Record) -> None:
    peak, nameplate = number("peak_mw"), number("nameplate_mw")
    margin = number("reserve_margin", ".1%")(found)
    say(console, f"{found['system']}: valid, with steps of {found['step_h'] * 60:g} minutes")
    say(console, f"Peak {peak(found)} MW, nameplate {nameplate(found)} MW, reserve margin {margin}")
    sizes: Columns = {"Count": "count", "MW": nameplate}
    sizes = {**sizes, "Outage rate": number("forced_outage_rate", ".1%")}
    texts: Columns = {"Scenario": "name", "Start": lambda s: s["start"].replace("T", " ")[:16]}
    numbers = {"Steps": number("steps", ","), "Chance": number("probability", ".3f")}
    show(
        console,
        listing(found["classes"], {"Class": "class"}, sizes),
        listing(found["scenarios"], texts, numbers | {"Peak MW": peak}),
        risk_tables.regions(found),
        risk_tables.interfaces(found),
        risk_tables.weeks(found),
        listing(wording.unsaid(found["assumptions"], found), {"Assumptions": str}),
    )


def exact(console: Console, found: Record) -> None:
    name, resolution_mw = found["system"] + wording.conditions(found), found["resolution_mw"]
    say(console, f"{name}: exact, from an outage table in steps of {resolution_mw:g} MW")
    numbers: Columns = {"Value": digits("value", 6), "Unit": "unit"}
    metrics = listing(risk_tables.named(found["metrics"]), {"Per study period": "name"}, numbers)
    numbers = {
        "MW": number("nameplate_mw"),
        "MRI (h)": digits("mri", 6),
        "Factor": number("factor", ".6f"),
    }
    show(
        console,
        metrics,
        listing(found["resources"], {"Resource": "name", "Class": "class"}, numbers),
    )
    if not found["resources"]:
        say(console, "A shortfall is impossible, so there are no factors. Try a --load-scale.")
