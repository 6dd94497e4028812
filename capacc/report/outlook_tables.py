"""Tables of an outlook, which has a column or a row for each year, and what is said beside them."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from capacc.analyses.planning import standards
from capacc.errors import in_full
from capacc.report import factor_tables, risk_tables, wording
from capacc.report.listing import Cell, Columns, Listing, listing, measured, number
from capacc.study.records import Record

ERRORS = {"_stderr": "± sampling", "_weather_stderr": "± weather"}
NEED = (
    "MW to add are the perfect MW that just meet the target. Below 0, they are spare. The "
    "requirement is the fleet's accredited MW plus those."
)
AT_TARGET = (
    "Factors are marginal, by EUE, with each year brought to the target. So accredited MW can be "
    "below the peak load in a reliable system."
)
Line = tuple[str, list]
"""A label, and a figure or None for each year."""


def metrics_of(outlook: Record) -> list[str]:
    return [criterion.metric for criterion in standards.criteria(outlook["target"])]


def classes_of(outlook: Record) -> dict[str, list[Record]]:
    """Each class's row in each year. It is empty in a year that lacks the class."""
    years = [{row["name"]: row for row in year["classes"]} for year in outlook["years"]]
    names = dict.fromkeys(name for year in years for name in year)
    return {name: [year.get(name, {}) for year in years] for name in names}


def headline(outlook: Record) -> str:
    years, first = {row["year"]: row for row in outlook["years"]}, outlook["first_year_short"]
    goal = wording.standard(outlook["target"])
    if first is None:
        return f"No year of the outlook is short of the target of {goal}."
    row = years[first]
    start = f"{first} is the first year that is short of the target of {goal}"
    start = (
        start.replace(" is the first year that is", " is already") if first == min(years) else start
    )
    if row["firm_mw"] is None:
        return f"{start}."
    weather = wording.weather_note(row, "firm_mw", " (weather error {})")
    return f"{start}, by {measured('firm_mw')(row)} perfect MW{weather}."


def doubt(outlook: Record) -> str:
    """How far the errors could move the first year that is short. Blank if they could not."""
    earliest, latest = (outlook[f"first_year_short_{end}"] for end in ("earliest", "latest"))
    if earliest == latest:
        return ""
    start = "Within the 95% intervals of sampling and weather, the first short year could be"
    if latest is None:
        return f"{start} as early as {earliest}, or none of these."
    return f"{start} any from {earliest} to {latest}."


def part_years(outlook: Record) -> str:
    marked = [
        f"{in_full(row['part_year'])} in {year['year']}"
        for year in outlook["years"]
        for row in year["classes"]
        if row["part_year"]
    ]
    note = (
        "* A resource that is there for part of the year has no credit for the rest, which lowers"
    )
    return f"{note} its class's factor: {'; '.join(marked)}." if marked else ""


def _texts(values: Sequence[float | None], places: int, is_error: bool = False) -> list[str]:
    """An error is rounded up, never to nothing."""
    least = 10.0**-places if is_error else -math.inf
    return ["" if x is None else f"{x and max(x, least):z.{places}f}" for x in values]


def _across(outlook: Record, heading: str, lines: Sequence[Line]) -> Listing:
    rows = [[label, *texts] for label, texts in lines if any(texts)]
    return Listing([heading, *(str(row["year"]) for row in outlook["years"])], 1, rows)


def _estimate(label: str, rows: Sequence[Record], key: str, places: int) -> list[Line]:
    """A figure, and under it each of its errors."""
    lines: list[Line] = [(label, _texts([row.get(key) for row in rows], places))]
    for ending, name in ERRORS.items():
        errors = [row.get(key + ending, row.get(ending[1:])) for row in rows]
        lines.append((f"  {name}", _texts(errors, places, is_error=True)))
    return lines


def _factor_lines(name: str, rows: Sequence[Record], is_tight: bool = False) -> list[Line]:
    """If `is_tight`, a mark takes the room of the leading 0."""
    (_, texts), *errors = _estimate(name, rows, "factor", 3)
    for index in (index for index, row in enumerate(rows) if row.get("part_year")):
        texts[index] = texts[index].removeprefix("0" * is_tight) + "*"
    return [(name, texts), *errors]


def everything(outlook: Record) -> Listing:
    """The terminal's one table. `precision` says what the sampling errors of its factors are."""
    years = outlook["years"]
    lines: list[Line] = [("Peak load (MW)", _texts([row["peak_mw"] for row in years], 0))]
    for metric in metrics_of(outlook):
        rows = [row["metrics"][metric] for row in years]
        largest = max(row["value"] or 0 for row in rows)
        places = min(max(4 - len(f"{largest:.0f}"), 0), 3)
        lines += _estimate(risk_tables.HEADING_OF[metric], rows, "value", places)
    if len(metrics_of(outlook)) > 1:
        bound = [row.get("binding", "").partition("=")[0] for row in years]
        lines.append(("Binds", [x.replace(standards.CHANCE, "chance") for x in bound]))
    places = int(max(row["peak_mw"] for row in years) < 1000)
    lines += _estimate("MW to add", years, "firm_mw", places)
    lines += _estimate("Requirement (MW)", years, "accredited_requirement_mw", places)
    for name, rows in classes_of(outlook).items():
        factors, _, weather = _factor_lines(name, rows, is_tight=True)
        lines += [factors, weather]
    return _across(outlook, "", lines)


def precision(outlook: Record) -> str:
    errors = [row["stderr"] for year in outlook["years"] for row in year["classes"]]
    if not (known := [error for error in errors if error is not None]):
        return ""
    most = f"The factors' errors of sampling are at most {math.ceil(max(known) * 1e4) / 1e4:.4f}"
    return most + ", where they are known" * (len(known) < len(errors)) + "."


def factors(outlook: Record) -> Listing:
    lines = [_factor_lines(*each)[0] for each in classes_of(outlook).items()]
    return _across(outlook, "Class", lines)


def factor_errors(outlook: Record) -> list[Listing]:
    each = {name: _factor_lines(name, rows)[1:] for name, rows in classes_of(outlook).items()}
    return [
        _across(outlook, heading, [(name, lines[index][1]) for name, lines in each.items()])
        for index, heading in enumerate(ERRORS.values())
    ]


def _with_weather(heading: str, key: str, years: Sequence[Record]) -> dict[str, Cell]:
    """Headings must differ, so those of the errors do in the spaces at their ends."""
    columns = {heading: measured(key)}
    if any(f"{key}_weather_stderr" in row for row in years):
        columns["Weather error" + " " * len(key)] = partial(wording.weather_error, key=key)
    return columns


def needs(outlook: Record) -> Listing:
    years = outlook["years"]
    texts: dict[str, Cell] = {"Year": lambda row: str(row["year"])}
    texts["Target"] = lambda row: "Missed" if row["is_short"] else "Met"
    if len(metrics_of(outlook)) > 1:
        texts["Binds"] = lambda row: row.get("binding", "")
    numbers = {"Peak load (MW)": number("peak_mw", ",.0f")}
    numbers |= _with_weather("Perfect MW to add", "firm_mw", years)
    numbers |= _with_weather("Requirement (accredited MW)", "accredited_requirement_mw", years)
    return listing(years, texts, numbers)


def reliability(outlook: Record) -> Listing:
    def of(metric: str, words: Callable[[Record], str]) -> Cell:
        return lambda row: words(row["metrics"][metric])

    years, numbers = outlook["years"], dict[str, Cell]()
    for metric in dict.fromkeys([*metrics_of(outlook), "lold", "eue"]):
        numbers[risk_tables.HEADING_OF[metric]] = of(metric, risk_tables.estimate)
        if "weather_stderr" in years[0]["metrics"][metric]:
            heading = "Weather error" + " " * len(numbers)
            numbers[heading] = of(metric, lambda estimate: wording.weather(estimate)[0])
    return listing(years, {"Year": "year"}, numbers)


def seasons(outlook: Record) -> Listing:
    """Where in the year the risk falls, which is what moves the factors."""
    shares: dict[str, list[str]] = {}
    for index, year in enumerate(outlook["years"]):
        whole = year["metrics"]["eue"]["value"]
        for season in year.get("seasons", ()) if whole else ():
            texts = shares.setdefault(season["name"].title(), [""] * len(outlook["years"]))
            texts[index] = f"{season['metrics']['eue']['value'] / whole:.0%}"
    return _across(outlook, "Share of EUE", list(shares.items()))


def balance(outlook: Record) -> list[Line]:
    """Load and resources, as plans publish them."""
    years = outlook["years"]

    def line(label: str, key: str, scale: float = 1) -> Line:
        return label, [None if row.get(key) is None else row[key] * scale + 0.0 for row in years]

    return [
        line("Peak load", "peak_mw"),
        line("Reserve margin needed, accredited (%)", "accredited_reserve_margin", 100),
        line("Requirement", "accredited_requirement_mw"),
        *(
            (name, [row.get("accredited_mw") for row in rows])
            for name, rows in classes_of(outlook).items()
        ),
        line("Total resources", "accredited_mw"),
        line("Surplus (+) or shortfall (−)", "firm_mw", -1),
        line("± sampling", "firm_mw_stderr"),
        line("± weather", "firm_mw_weather_stderr"),
    ]


def in_nameplate(outlook: Record) -> list[Line]:
    years = outlook["years"]
    sizes = [
        (name, [row.get("nameplate_mw") for row in rows])
        for name, rows in classes_of(outlook).items()
    ]
    margins = [row.get("reserve_margin") for row in years]
    return [
        *sizes,
        ("Total resources", [row["nameplate_mw"] for row in years]),
        ("Requirement", [row.get("requirement_mw") for row in years]),
        ("Reserve margin needed (%)", [None if x is None else 100 * x for x in margins]),
    ]


def loads_and_resources(outlook: Record) -> list[Listing]:
    """In accredited MW, and in nameplate."""
    is_small = max(row["peak_mw"] for row in outlook["years"]) < 1000

    def shown(label: str, values: Sequence[float | None]) -> Line:
        places = int(is_small or label.startswith("±") or label.endswith("(%)"))
        return label, ["" if x is None else f"{x:z,.{places}f}" for x in values]

    return [
        _across(outlook, heading, [shown(*line) for line in lines(outlook)])
        for heading, lines in (("Accredited MW", balance), ("Nameplate MW", in_nameplate))
    ]


def of_all_years(outlook: Record, key: str) -> list[Record]:
    return [{"year": year["year"]} | row for year in outlook["years"] for row in year.get(key, ())]


def fleet_changes(outlook: Record) -> Listing:
    texts: Columns = {"Date": "date", "Part": "name", "Class": "class", "Change": "event"}
    size = {"Nameplate MW": number("nameplate_mw", ",.6g", "")}
    return listing(of_all_years(outlook, "fleet_changes"), texts, size)


def tranches(outlook: Record) -> Listing:
    return factor_tables.tranches(of_all_years(outlook, "tranches"))


def assumptions(outlook: Record) -> list[str]:
    own = [row for row in outlook["years"] if row["assumptions"]]
    return [*outlook["assumptions"], *(f"{y['year']}: {' '.join(y['assumptions'])}" for y in own)]
