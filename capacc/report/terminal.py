"""Results as tables that fit 80 columns."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from capacc.report import wording
from capacc.report.wording import NAMES, figure, with_error
from capacc.risk.metrics import ACCREDITED
from capacc.study.records import Record

WEATHER_COLUMNS = ("Weather error", "Leaving one out")


def _text(value: object) -> Text:
    """Names come from users' files, so neither markup nor control codes in them take effect."""
    return Text("".join(c if c.isprintable() else " " for c in str(value)))


def say(console: Console, message: str) -> None:
    console.print(_text(message))


def table(
    console: Console, headers: Sequence[str], rows: Iterable[Sequence], left: int = 1
) -> None:
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        is_text = index < left
        grid.add_column(
            _text(header),
            justify="left" if is_text else "right",
            no_wrap=not is_text,
            overflow="fold",
        )
    for row in rows:
        grid.add_row(*map(_text, row))
    console.print()
    console.print(grid)


def _megawatts(value: float | None) -> str:
    return "n/a" if value is None else f"{value:,.1f}"


def assessment(console: Console, case: Record, brief: bool = False) -> None:
    risk = "" if case["risk"] == "mean" else f", {case['risk']}"
    say(
        console,
        f"{case['system']}{wording.conditions(case)}: {case['samples']:,} samples, "
        f"seed {case['seed']}, {case['storage_policy']} storage{risk}",
    )
    if not case["shortfall_samples"]:
        say(console, wording.no_shortfall(case))
        return
    rows = [
        (
            NAMES[name],
            with_error(m["value"], m["stderr"]),
            m["unit"],
            "" if m["rse"] is None else f"{m['rse']:.2%}",
            wording.interval(m),
        )
        for name, m in case["metrics"].items()
        if name in ACCREDITED or not brief
    ]
    table(console, ("Per study period", "Value ± error", "Unit", "RSE", "95% interval"), rows)
    if "weather_stderr" in (means := wording.mean_metrics(case))["eue"]:
        spreads = [
            (NAMES[name], figure(m["value"]), m["unit"], *wording.weather(m))
            for name, m in means.items()
            if name in ACCREDITED or not brief
        ]
        table(console, ("Across weather years", "Mean", "Unit", *WEATHER_COLUMNS), spreads)
        say(console, wording.WEATHER)
    for by in ("region",) if brief else ("region", "scenario", "season"):
        if groups := case.get(f"{by}s"):
            cells = [
                (
                    g["name"],
                    *(
                        with_error(g["metrics"][k]["value"], g["metrics"][k]["stderr"])
                        for k in ACCREDITED
                    ),
                )
                for g in groups
            ]
            table(console, (f"Mean by {by}", "EUE (MWh)", "LOLH (h)", "LOLD (d)"), cells)


def factors(console: Console, rows: Sequence[Record]) -> None:
    runs = wording.runs(rows)
    if len(runs) == 1:
        cells = [
            (
                r["name"],
                r["class"],
                _megawatts(r["nameplate_mw"]),
                wording.factor(r),
                _megawatts(r["accredited_mw"]),
            )
            for r in rows
        ]
        headers = ("Resource", "Class", "MW", f"{next(iter(runs))} factor", "Accredited")
        skip = int(all(row["name"] == row["class"] for row in rows))
        table(console, headers[skip:], [row[skip:] for row in cells], left=2 - skip)
    for first in range(0, len(runs) if len(runs) > 1 else 0, 3):
        some = {
            label: {r["name"]: r for r in runs[label]} for label in list(runs)[first : first + 3]
        }
        sizes = {name: r["nameplate_mw"] for run in some.values() for name, r in run.items()}
        lines = [
            (name, _megawatts(mw), *(wording.factor(run.get(name)) for run in some.values()))
            for name, mw in sizes.items()
        ]
        table(console, ("Resource", "MW", *some), lines)
    for label, run in runs.items():
        if "weather_stderr" in run[0]:
            spreads = [(r["name"], wording.factor(r), *wording.factor_weather(r)) for r in run]
            table(console, ("Across weather years", f"{label} factor", *WEATHER_COLUMNS), spreads)
    if stores := [r for r in rows if "power_factor" in r]:
        split = [
            (r["name"], wording.factor(r, "power_factor"), wording.factor(r, "energy_factor"))
            for r in stores
        ]
        table(console, ("Store", "Per MW alone", "Per MWh alone"), split)
    if mixes := [(label, r) for label, run in runs.items() for r in run if "interaction" in r]:
        gaps = [(r["name"], label, wording.factor(r, "interaction")) for label, r in mixes]
        table(console, ("Portfolio", "Method", "Beyond its parts"), gaps, left=2)
    console.print()
    for label, run in runs.items():
        say(console, f"{label}: {wording.describe(run)}.")
    say(console, "A factor is accredited MW per MW of nameplate, ± one standard error of sampling.")
    say(console, wording.accredited(rows))


def locations(console: Console, rows: Sequence[Record]) -> None:
    cells = [
        (
            r["name"],
            r["class"],
            label,
            with_error(r.get("mri"), r.get("mri_stderr")),
            wording.factor(r),
        )
        for label, run in wording.runs([row | {"by": ""} for row in rows]).items()
        for r in run
    ]
    table(console, ("Place", "One more MW of", "Method", "Fall in risk", "Factor"), cells, left=3)
    say(console, wording.reference(rows[0]))


def calibration(console: Console, found: Record) -> None:
    key, label = (
        ("load_scale", "Load scale") if found["adjust"] == "load" else ("firm_mw", "Firm MW to add")
    )
    rows = [
        (label, with_error(found[key], found[f"{key}_stderr"])),
        (f"Achieved ({found['unit']})", with_error(found["achieved"], found["achieved_stderr"])),
        ("Peak load (MW)", _megawatts(found["peak_mw"])),
        ("Installed capacity requirement (MW)", _megawatts(found["requirement_mw"])),
        ("Reserve margin, of nameplate over peak", f"{found['reserve_margin']:.1%}"),
    ]
    table(console, (f"To meet {found['target']}", ""), rows)


def curve(console: Console, points: Sequence[Record]) -> None:
    keys = [key for key in (*ACCREDITED, "mri", "price") if key in points[0]]
    headers = {
        "eue": "EUE (MWh)",
        "lolh": "LOLH (h)",
        "lold": "LOLD (d)",
        "mri": "MRI (h)",
        "price": "Price",
    }
    rows = [
        (
            f"{p['firm_mw']:+,.1f}",
            *(
                with_error(p[k], p[f"{k}_stderr"]) if k in ("eue", "mri") else figure(p[k])
                for k in keys
            ),
        )
        for p in points
    ]
    table(console, ("Firm MW", *map(headers.get, keys)), rows, left=0)  # type: ignore[arg-type]
    say(console, "MRI is the MWh of EUE that one more firm MW saves.")


def hourly(console: Console, rows: Sequence[Record]) -> None:
    cells = [
        (
            r["scenario"],
            r["time"],
            r["region"],
            f"{r['shortfall_probability']:.2%}",
            figure(r["shadow_price"], 3),
        )
        for r in sorted(rows, key=lambda row: -row["shadow_price"])[:20]
    ]
    table(
        console, ("Scenario", "Step from", "Region", "Chance short", "Shadow price"), cells, left=3
    )
    say(console, "These have the highest prices. --json and --out give every hour.")


def case(console: Console, record: Record) -> None:
    extras = {
        "calibration": calibration,
        "resources": factors,
        "locations": locations,
        "curve": curve,
        "hourly": hourly,
    }
    assessment(console, record, brief=bool(extras.keys() & record.keys()))
    for key, show in extras.items():
        if key in record:
            show(console, record[key])  # type: ignore[operator]


def study(console: Console, results: Record) -> None:
    for record in results["cases"]:
        if len(results["cases"]) > 1:
            console.print()
            say(console, f"Case: {record['case']}")
        case(console, record)


def summary(console: Console, found: Record) -> None:
    margin = (
        "" if found["reserve_margin"] is None else f", reserve margin {found['reserve_margin']:.1%}"
    )
    say(console, f"{found['system']}: valid, with steps of {found['step_h'] * 60:g} minutes")
    say(
        console,
        f"Peak {found['peak_mw']:,.1f} MW, nameplate {found['nameplate_mw']:,.1f} MW{margin}",
    )
    classes = [
        (c["class"], c["count"], _megawatts(c["nameplate_mw"]), f"{c['forced_outage_rate']:.1%}")
        for c in found["classes"]
    ]
    table(console, ("Class", "Count", "MW", "Outage rate"), classes)
    scenarios = [
        (
            s["name"],
            s["start"].replace("T", " ")[:16],
            f"{s['steps']:,}",
            f"{s['probability']:.3f}",
            _megawatts(s["peak_mw"]),
        )
        for s in found["scenarios"]
    ]
    table(console, ("Scenario", "Start", "Steps", "Chance", "Peak MW"), scenarios, left=2)
    if len(found["regions"]) > 1:
        regions = [
            (r["name"], _megawatts(r["peak_mw"]), _megawatts(r["nameplate_mw"]))
            for r in found["regions"]
        ]
        table(console, ("Region", "Peak MW", "Nameplate MW"), regions)
    if found["interfaces"]:
        links = [
            (
                i["from"],
                i["to"],
                i["lines"],
                *(
                    "no limit" if i[k] is None else _megawatts(i[k])
                    for k in ("capacity_mw", "reverse_capacity_mw")
                ),
            )
            for i in found["interfaces"]
        ]
        table(console, ("Interface from", "To", "Lines", "MW forward", "MW back"), links, left=2)
    if found["assumptions"]:
        table(console, ("Assumptions",), [(note,) for note in found["assumptions"]])


def exact(console: Console, found: Record) -> None:
    name, resolution_mw = found["system"] + wording.conditions(found), found["resolution_mw"]
    say(console, f"{name}: exact, from an outage table in steps of {resolution_mw:g} MW")
    names = NAMES | {"daily_peak_lole": "LOLE of daily peaks"}
    table(
        console,
        ("Per study period", "Value", "Unit"),
        [(names[k], figure(m["value"], 6), m["unit"]) for k, m in found["metrics"].items()],
    )
    rows = [
        (
            r["name"],
            r["class"],
            _megawatts(r["nameplate_mw"]),
            figure(r["mri"], 6),
            f"{r['factor']:.6f}",
        )
        for r in found["resources"]
    ]
    if rows:
        table(console, ("Resource", "Class", "MW", "MRI (h)", "Factor"), rows, left=2)
    else:
        say(
            console,
            "A shortfall is impossible, so there are no factors. Raise the load with --load-scale.",
        )
