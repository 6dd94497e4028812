"""Results as tables that fit 80 columns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from capacc.report import wording
from capacc.report.wording import NAMES, figure, with_error
from capacc.risk.metrics import ACCREDITED, OF_WHOLE_PERIODS
from capacc.study.records import FOCUSED, Record

Columns = Mapping[str, str | Callable[[Any], object]]
"""For each heading: a key of the rows, or a function of a row."""

HEADINGS = {"eue": "EUE (MWh)", "lolh": "LOLH (h)", "lold": "LOLD (d)"}


def _text(value: object) -> Text:
    """Names come from users' files, so neither markup nor control codes in them take effect."""
    return Text("".join(c if c.isprintable() else " " for c in str(value)))


def say(console: Console, message: str) -> None:
    console.print(_text(message))


def table(console: Console, rows: Iterable, texts: Columns, numbers: Columns | None = None) -> None:
    """With no rows, nothing is printed."""
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in texts:
        grid.add_column(_text(heading), overflow="fold")
    for heading in numbers or ():
        grid.add_column(_text(heading), justify="right", no_wrap=True, overflow="fold")
    cells = [*texts.values(), *(numbers or {}).values()]
    for row in rows:
        grid.add_row(*(_text(row[cell] if isinstance(cell, str) else cell(row)) for cell in cells))
    if grid.row_count:
        console.print()
        console.print(grid)


def _number(key: str, form: str = ",.1f", missing: str = "n/a") -> Callable[[Record], str]:
    return lambda row: missing if row[key] is None else format(row[key], form)


def _measured(key: str) -> Callable[[Record], str]:
    return lambda row: with_error(row.get(key), row.get(f"{key}_stderr"))


def _estimate(metric: Record) -> str:
    return with_error(metric["value"], metric["stderr"])


def _weather(words: Callable[[Record], tuple[str, str]]) -> Columns:
    return {"Weather error": lambda r: words(r)[0], "Leaving one out": lambda r: words(r)[1]}


def _named(metrics: Record, brief: bool = False) -> list[Record]:
    return [m | {"name": NAMES[k]} for k, m in metrics.items() if k in ACCREDITED or not brief]


def assessment(console: Console, case: Record, brief: bool = False) -> None:
    risk = "" if case["risk"] == "mean" else f", {case['risk']}"
    kind = "windows" if case["focus"] else "samples"
    sampled = f"{case['samples']:,} {kind}, seed {case['seed']}, {case['storage_policy']} storage"
    say(console, f"{case['system']}{wording.conditions(case)}: {sampled}{risk}")
    if not case["shortfall_samples"]:
        say(console, wording.no_shortfall(case))
        return
    numbers: Columns = {
        "Value ± error": _estimate,
        "Unit": "unit",
        "RSE": _number("rse", ".2%", ""),
        "95% interval": wording.interval,
    }
    known = {
        k: m for k, m in case["metrics"].items() if not (case["focus"] and k in OF_WHOLE_PERIODS)
    }
    table(console, _named(known, brief), {"Per study period": "name"}, numbers)
    if case["focus"]:
        short, effective = case["shortfall_samples"], case["effective_samples"]
        say(console, f"{short:,} windows are short, and count as {effective:,} of equal weight.")
    if case["focus"] and not brief:
        say(console, FOCUSED)
    if "weather_stderr" in (means := wording.mean_metrics(case))["eue"]:
        numbers = {
            "Mean": lambda m: figure(m["value"]),
            "Unit": "unit",
            **_weather(wording.weather),
        }
        table(console, _named(means, brief), {"Across weather years": "name"}, numbers)
        say(console, wording.WEATHER)
    for by in ("region",) if brief else wording.GROUPS:
        groups = [
            g | {k: _estimate(g["metrics"][k]) for k in HEADINGS} for g in case.get(f"{by}s", ())
        ]
        heading = f"Mean by {by.replace('_', ' ')}"
        table(console, groups, {heading: "name"}, {h: key for key, h in HEADINGS.items()})


def calls(console: Console, rows: Sequence[Record]) -> None:
    numbers = {h: _measured(k) for h, k in wording.USES.items()}
    table(console, rows, {"Demand response, per study period": "name"}, numbers)


def event_sizes(console: Console, rows: Sequence[Record]) -> None:
    numbers: Columns = {
        "At least": _number("at_least", ",.6g"),
        "Share of events": _measured("share"),
        "Per study period": _measured("per_period"),
    }
    table(console, rows, {"Events by": lambda r: wording.EVENT_MEASURES[r["measure"]]}, numbers)


def factors(console: Console, rows: Sequence[Record]) -> None:
    runs, size = wording.runs(rows), {"MW": _number("nameplate_mw")}
    if len(runs) == 1:
        names = {"Resource": "name"} if any(row["name"] != row["class"] for row in rows) else {}
        found: Columns = {
            f"{next(iter(runs))} factor": wording.factor,
            "Accredited": _number("accredited_mw"),
        }
        table(console, rows, names | {"Class": "class"}, {**size, **found})
    for first in range(0, len(runs) if len(runs) > 1 else 0, 3):
        labels, lines = list(runs)[first : first + 3], dict[str, Record]()
        for label in labels:
            for row in runs[label]:
                lines.setdefault(row["name"], row | dict.fromkeys(labels, "n/a"))[label] = (
                    wording.factor(row)
                )
        table(console, lines.values(), {"Resource": "name"}, {**size, **{k: k for k in labels}})
    for label, run in runs.items():
        found = {f"{label} factor": wording.factor, **_weather(wording.factor_weather)}
        table(
            console,
            (r for r in run if "weather_stderr" in r),
            {"Across weather years": "name"},
            found,
        )
    alone = {"Per MW alone": "power_factor", "Per MWh alone": "energy_factor"}
    found = {heading: partial(wording.factor, key=key) for heading, key in alone.items()}
    table(console, (r for r in rows if "power_factor" in r), {"Store": "name"}, found)
    mixes = [r | {"run": label} for label, run in runs.items() for r in run if "interaction" in r]
    found = {"Beyond its parts": partial(wording.factor, key="interaction")}
    table(console, mixes, {"Portfolio": "name", "Method": "run"}, found)
    console.print()
    for label, run in runs.items():
        say(console, f"{label}: {wording.describe(run)}.")
    say(console, "A factor is accredited MW per MW of nameplate, ± one standard error of sampling.")
    say(console, wording.accredited(rows))


def locations(console: Console, rows: Sequence[Record]) -> None:
    runs = wording.runs([row | {"by": ""} for row in rows])
    places = [row | {"run": label} for label, run in runs.items() for row in run]
    texts = {"Place": "name", "One more MW of": "class", "Method": "run"}
    table(console, places, texts, {"Fall in risk": _measured("mri"), "Factor": wording.factor})
    say(console, wording.reference(rows[0]))


def calibration(console: Console, found: Record) -> None:
    key, label = (
        ("load_scale", "Load scale") if found["adjust"] == "load" else ("firm_mw", "Firm MW to add")
    )
    rows = {
        label: _measured(key),
        f"Achieved ({found['unit']})": _measured("achieved"),
        "Peak load (MW)": _number("peak_mw"),
        "Installed capacity requirement (MW)": _number("requirement_mw"),
        "Reserve margin, of nameplate over peak": _number("reserve_margin", ".1%"),
    }
    table(console, rows, {f"To meet {found['target']}": str}, {"": lambda row: rows[row](found)})


def curve(console: Console, points: Sequence[Record]) -> None:
    numbers = {"Firm MW": _number("firm_mw", "+,.1f")}
    for key, heading in (HEADINGS | {"mri": "MRI (h)", "price": "Price"}).items():
        if key in points[0]:
            numbers[heading] = _measured(key) if key in ("eue", "mri") else partial(_figure, key, 4)
    table(console, points, {}, numbers)
    say(console, "MRI is the MWh of EUE that one more firm MW saves.")


def _figure(key: str, digits: int, row: Record) -> str:
    return figure(row[key], digits)


def hourly(console: Console, rows: Sequence[Record]) -> None:
    highest = sorted(rows, key=lambda row: -row["shadow_price"])[:20]
    numbers: Columns = {
        "Chance short": _number("shortfall_probability", ".2%"),
        "Shadow price": partial(_figure, "shadow_price", 3),
    }
    table(
        console, highest, {"Scenario": "scenario", "Step from": "time", "Region": "region"}, numbers
    )
    say(console, "These have the highest prices. --json and --out give every hour.")


def case(console: Console, record: Record) -> None:
    extras: dict[str, Callable] = {"calibration": calibration, "resources": factors}
    extras |= {"locations": locations, "curve": curve, "hourly": hourly}
    assessment(console, record, brief=bool(extras.keys() & record.keys()))
    for key, show in ({"calls": calls, "event_sizes": event_sizes} | extras).items():
        if key in record:
            show(console, record[key])


def study(console: Console, results: Record) -> None:
    for record in results["cases"]:
        if len(results["cases"]) > 1:
            console.print()
            say(console, f"Case: {record['case']}")
        case(console, record)


def summary(console: Console, found: Record) -> None:
    peak, nameplate = _number("peak_mw"), _number("nameplate_mw")
    margin = _number("reserve_margin", ".1%")(found)
    say(console, f"{found['system']}: valid, with steps of {found['step_h'] * 60:g} minutes")
    say(console, f"Peak {peak(found)} MW, nameplate {nameplate(found)} MW, reserve margin {margin}")
    rate = _number("forced_outage_rate", ".1%")
    table(
        console,
        found["classes"],
        {"Class": "class"},
        {"Count": "count", "MW": nameplate, "Outage rate": rate},
    )
    texts: Columns = {"Scenario": "name", "Start": lambda s: s["start"].replace("T", " ")[:16]}
    numbers = {"Steps": _number("steps", ","), "Chance": _number("probability", ".3f")}
    table(console, found["scenarios"], texts, numbers | {"Peak MW": peak})
    if len(found["regions"]) > 1:
        table(
            console,
            found["regions"],
            {"Region": "name"},
            {"Peak MW": peak, "Nameplate MW": nameplate},
        )
    ways = {"MW forward": "capacity_mw", "MW back": "reverse_capacity_mw"}
    numbers = {heading: _number(key, missing="no limit") for heading, key in ways.items()}
    table(
        console,
        found["interfaces"],
        {"Interface from": "from", "To": "to"},
        {"Lines": "lines", **numbers},
    )
    numbers = {heading: _number(key) for heading, key in wording.WEEKLY.items()}
    table(console, found["weeks"], {"Week, at its tightest": "week"}, numbers)
    table(console, found["assumptions"], {"Assumptions": str})


def exact(console: Console, found: Record) -> None:
    name, resolution_mw = found["system"] + wording.conditions(found), found["resolution_mw"]
    say(console, f"{name}: exact, from an outage table in steps of {resolution_mw:g} MW")
    numbers: Columns = {"Value": partial(_figure, "value", 6), "Unit": "unit"}
    table(console, _named(found["metrics"]), {"Per study period": "name"}, numbers)
    numbers = {
        "MW": _number("nameplate_mw"),
        "MRI (h)": partial(_figure, "mri", 6),
        "Factor": _number("factor", ".6f"),
    }
    table(console, found["resources"], {"Resource": "name", "Class": "class"}, numbers)
    if not found["resources"]:
        say(console, "A shortfall is impossible, so there are no factors. Try a --load-scale.")
