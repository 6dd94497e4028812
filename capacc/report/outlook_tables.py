"""Tables of an outlook, which has a column or a row for each year, and what is said beside them."""

import math
from collections.abc import Callable, Sequence
from functools import partial

from capacc.analyses.planning import targets
from capacc.errors import in_full
from capacc.report import factor_tables, numbers, risk_tables, wording
from capacc.report.display import Cell, Layout, Source, measured, number, tabulate
from capacc.results.records import Record
from capacc.results.table import Table

ERRORS = {"_stderr": "± sampling", "_weather_stderr": "± weather"}
NEED = (
    "MW to add are the perfect MW that just meet the target. Below 0, they are spare. The "
    "requirement is the fleet's accredited MW plus those."
)
_REST = "Other resources count at their average ELCC."
RULES = {
    "marginal": (
        "Factors are marginal, by EUE, with each year brought to the target. So accredited MW can "
        "be below the peak load in a reliable system."
    ),
    "average": (
        "Factors are average ones, by EUE, with each year brought to the target. They add up to "
        "the perfect MW that could take the place of the whole fleet."
    ),
    "unforced": f"Thermal units count at their rating less their forced outage rate. {_REST}",
    "installed": f"Thermal units count at their full rating. {_REST}",
}
"""What each rule of counting means."""

SEASONS = (
    "Each season has its own median peak, and its own ratings and factors. A thermal unit that "
    "counts by its rating must be in service at the season's peak. The surplus or shortfall is "
    "that of the whole year. So in a season with a small share of the year's EUE, the requirement "
    "is more than that season needs, and is not one to file."
)
TIES = "Tie benefit, already taken off the requirement"
SMALL_SYSTEM_MW = 1000
"""Under this peak, MW are shown to a tenth, so that they still have about four digits."""

Line = tuple[str, list]
"""A label, and a figure or None for each year."""


def rule(outlook: Record) -> str:
    return RULES[outlook["counting"]]


def metrics_of(outlook: Record) -> list[str]:
    """Return the metric of each criterion of the outlook's target."""
    return [criterion.metric for criterion in targets.criteria(outlook["target"])]


def classes_of(outlook: Record) -> dict[str, list[Record]]:
    """Return each class's row in each year. It is empty in a year that lacks the class."""
    years = [{row["name"]: row for row in year["classes"]} for year in outlook["years"]]
    names = dict.fromkeys(name for year in years for name in year)
    return {name: [year.get(name, {}) for year in years] for name in names}


def headline(outlook: Record) -> str:
    """Say which year is the first that is short of the target, and by how much."""
    years = {row["year"]: row for row in outlook["years"]}
    first = outlook["first_year_short"]
    goal = wording.standard(outlook["target"])
    if first is None:
        return f"No year of the outlook is short of the target of {goal}."
    verb = "is already" if first == min(years) else "is the first year that is"
    start = f"{first} {verb} short of the target of {goal}"
    row = years[first]
    if row["firm_mw"] is None:
        return f"{start}."
    weather = numbers.weather_note(row, "firm_mw", " (weather error {})")
    return f"{start}, by {measured('firm_mw')(row)} perfect MW{weather}."


def doubt(outlook: Record) -> str:
    """Say how far the errors could move the first year that is short, if they could."""
    earliest = outlook["first_year_short_earliest"]
    latest = outlook["first_year_short_latest"]
    if earliest == latest:
        return ""
    start = "Within the 95% intervals of sampling and weather, the first short year could be"
    if latest is None:
        return f"{start} as early as {earliest}, or none of these."
    return f"{start} any from {earliest} to {latest}."


def part_years(outlook: Record) -> str:
    """Return the footnote on resources that are there for part of a year, if there are any."""
    marked = [
        f"{in_full(row['part_year'])} in {row['year']}"
        for row in of_all_years(outlook, "classes")
        if row["part_year"]
    ]
    if not marked:
        return ""
    text = f"* These are in service for only part of a year: {'; '.join(marked)}. "
    text += "Their class's factor is still for each MW of all its nameplate, so it can be lower. "
    if outlook["counting"] in ("unforced", "installed"):
        return text + (
            "A thermal unit counts only if it is there at the peak. Any other resource earns "
            "credit for the hours in which it is there."
        )
    return text + "They earn credit only for the hours in which they are there."


def _is_small(outlook: Record) -> bool:
    return max(row["peak_mw"] for row in outlook["years"]) < SMALL_SYSTEM_MW


def _text(value: float | None, places: int, is_error: bool = False) -> str:
    """Word a figure to so many places. A small error is rounded up, never to nothing."""
    if value is None:
        return ""
    if is_error and value:
        value = max(value, 10.0**-places)
    return f"{value:z.{places}f}"


def _texts(values: Sequence[float | None], places: int, is_error: bool = False) -> list[str]:
    return [_text(value, places, is_error) for value in values]


def _across(outlook: Record, heading: str, lines: Sequence[Line]) -> Table:
    """Tabulate the lines that have any text, with a column for each year."""
    years = [str(row["year"]) for row in outlook["years"]]
    rows = [[label, *texts] for label, texts in lines if any(texts)]
    return Table.of_text([heading, *years], rows)


def _estimate(label: str, rows: Sequence[Record], key: str, places: int) -> list[Line]:
    """Return the line of a figure, and under it a line for each of its errors."""
    lines: list[Line] = [(label, _texts([row.get(key) for row in rows], places))]
    for ending, name in ERRORS.items():
        bare_key = ending.removeprefix("_")  # The errors of a metric or a factor have no prefix.
        errors = [row.get(key + ending, row.get(bare_key)) for row in rows]
        known = errors if any(errors) else [None] * len(errors)  # An exact figure needs no line.
        lines.append((f"  {name}", _texts(known, places, is_error=True)))
    return lines


def _factor_lines(name: str, rows: Sequence[Record], is_tight: bool = False) -> list[Line]:
    """Return the lines of a class's factor and its errors, with a star for part of a year.

    If `is_tight`, the star takes the room of the leading 0.
    """
    (_, texts), *errors = _estimate(name, rows, "factor", 3)
    for index, row in enumerate(rows):
        if row.get("part_year"):
            text = texts[index].removeprefix("0") if is_tight else texts[index]
            texts[index] = f"{text}*"
    return [(name, texts), *errors]


def _metric_lines(years: Sequence[Record], metric: str) -> list[Line]:
    """Return the lines of a metric and its errors, with about four digits in the largest year."""
    rows = [year["metrics"][metric] for year in years]
    largest = max(row["value"] or 0 for row in rows)
    whole_digits = len(f"{largest:.0f}")
    return _estimate(risk_tables.HEADING_OF[metric], rows, "value", max(4 - whole_digits, 0))


def everything(outlook: Record) -> Table:
    """Make the terminal's one table. `precision` words the sampling errors of its factors."""
    years = outlook["years"]
    lines: list[Line] = [("Median peak (MW)", _texts([row["peak_mw"] for row in years], 0))]
    for metric in metrics_of(outlook):
        lines += _metric_lines(years, metric)
    if len(metrics_of(outlook)) > 1:
        binding = [row.get("binding", "").partition("=")[0] for row in years]
        lines.append(("Binds", [metric.replace(targets.CHANCE, "chance") for metric in binding]))
    places = 1 if _is_small(outlook) else 0
    lines += _estimate("MW to add", years, "firm_mw", places)
    lines += _estimate("Requirement (MW)", years, "accredited_requirement_mw", places)
    margins = _line("", years, "accredited_planning_reserve_margin", 100)[1]
    lines.append(("Margin needed (%)", _texts(margins, 1)))
    lines += _estimate("Tie benefit (MW)", years, "tie_benefit_mw", places)
    if classes_of(outlook):
        lines.append((f"Factors, {outlook['counting']}:", [" "] * len(years)))
    for name, rows in classes_of(outlook).items():
        factors, _, weather = _factor_lines(name, rows, is_tight=True)
        lines += [factors, weather]
    return _across(outlook, "", lines)


def precision(outlook: Record) -> str:
    """Say how large the sampling errors of the factors are at most."""
    errors = [row["stderr"] for row in of_all_years(outlook, "classes")]
    known = [error for error in errors if error is not None]
    if not known:
        return ""
    rounded_up = math.ceil(max(known) * 1e4) / 1e4
    caveat = ", where they are known" if len(known) < len(errors) else ""
    return f"The factors' errors of sampling are at most {rounded_up:.4f}{caveat}."


def factors(outlook: Record) -> Table:
    """Tabulate the factor of each class in each year."""
    lines = [_factor_lines(name, rows)[0] for name, rows in classes_of(outlook).items()]
    return _across(outlook, "Class", lines)


def factor_errors(outlook: Record) -> list[Table]:
    """Tabulate the factors' errors of sampling, and then their weather errors."""
    sampling: list[Line] = []
    weather: list[Line] = []
    for name, rows in classes_of(outlook).items():
        _, (_, of_sampling), (_, of_weather) = _factor_lines(name, rows)
        sampling.append((name, of_sampling))
        weather.append((name, of_weather))
    return [
        _across(outlook, ERRORS["_stderr"], sampling),
        _across(outlook, ERRORS["_weather_stderr"], weather),
    ]


def _with_weather(heading: str, key: str, years: Sequence[Record]) -> list[tuple[str, Source]]:
    """Return the column of a figure, and one of its weather error if it has any."""
    columns: list[tuple[str, Source]] = [(heading, measured(key))]
    if any(f"{key}_weather_stderr" in row for row in years):
        columns.append(("Weather error", partial(numbers.weather_error, key=key)))
    return columns


def needs(outlook: Record) -> Table:
    """Tabulate whether each year meets the target, and the MW that it needs."""
    years = outlook["years"]
    labels: dict[str, Source] = {
        "Year": "year",
        "Target": lambda row: "Missed" if row["is_short"] else "Met",
    }
    if len(metrics_of(outlook)) > 1:
        labels["Binds"] = lambda row: row.get("binding", "")
    figures: list[tuple[str, Source]] = [("Median peak (MW)", number("peak_mw", ",.0f"))]
    figures += _with_weather("Perfect MW to add", "firm_mw", years)
    figures += _with_weather("Requirement (accredited MW)", "accredited_requirement_mw", years)
    if any("tie_benefit_mw" in row for row in years):
        figures.append(("Tie benefit (MW)", measured("tie_benefit_mw")))
    return tabulate(years, labels, figures)


def reliability(outlook: Record) -> Table:
    """Tabulate each year's metrics at the forecast load: those of the target, LOLD and EUE."""

    def cell(metric: str, words: Callable[[Record], str]) -> Cell:
        return lambda row: words(row["metrics"][metric])

    years = outlook["years"]
    figures: list[tuple[str, Source]] = []
    for metric in dict.fromkeys([*metrics_of(outlook), "lold", "eue"]):
        figures.append((risk_tables.HEADING_OF[metric], cell(metric, risk_tables.estimate)))
        if "weather_stderr" in years[0]["metrics"][metric]:
            figures.append(("Weather error", cell(metric, lambda row: numbers.weather(row)[0])))
    return tabulate(years, {"Year": "year"}, figures)


def _titled(season: str) -> str:
    """Name a season of the calendar with its months, as those of --seasons may differ."""
    name = wording.season(season)
    return name[0].upper() + name[1:]


def seasons(outlook: Record) -> Table:
    """Tabulate where in the year the risk falls, which is what moves the factors."""
    shares: dict[str, list[str]] = {}
    for index, year in enumerate(outlook["years"]):
        whole = year["metrics"]["eue"]["value"]
        if not whole:
            continue
        for season in year.get("seasons", ()):
            texts = shares.setdefault(_titled(season["name"]), [""] * len(outlook["years"]))
            texts[index] = f"{season['metrics']['eue']['value'] / whole:.0%}"
    return _across(outlook, "Share of EUE", list(shares.items()))


def _line(label: str, rows: Sequence[Record], key: str, scale: float = 1) -> Line:
    """Return one figure of each year's row, times a scale. Adding 0 turns -0.0 into 0.0."""
    return label, [None if row.get(key) is None else row[key] * scale + 0.0 for row in rows]


def balance(outlook: Record, margin: str = "Reserve margin needed, accredited (%)") -> list[Line]:
    """Return the lines of load and resources in accredited MW, as plans publish them."""
    years = outlook["years"]
    has_ties = any("tie_benefit_mw" in row for row in years)
    return [
        _line("Peak load", years, "peak_mw"),
        _line(margin, years, "accredited_planning_reserve_margin", 100),
        _line("Requirement", years, "accredited_requirement_mw"),
        *(_line(name, rows, "accredited_mw") for name, rows in classes_of(outlook).items()),
        _line("Total resources", years, "accredited_mw"),
        _line("Surplus (+) or shortfall (−)", years, "firm_mw", -1),
        _line("± sampling", years, "firm_mw_stderr"),
        _line("± weather", years, "firm_mw_weather_stderr"),
        *([_line(TIES, years, "tie_benefit_mw")] if has_ties else []),
    ]


def season_balance(season: Record) -> list[Line]:
    """Return the same lines for a season. It may have little risk, and not need all its margin."""
    share = _line("Share of the year's EUE (%)", season["years"], "risk_share", 100)
    return [share, *balance(season, "Requirement over this peak (%)")]


def in_nameplate(outlook: Record) -> list[Line]:
    """Return the lines of resources and the requirement in MW of nameplate."""
    years = outlook["years"]
    return [
        *(_line(name, rows, "nameplate_mw") for name, rows in classes_of(outlook).items()),
        _line("Total resources", years, "nameplate_mw"),
        _line("Requirement", years, "requirement_mw"),
        _line("Reserve margin needed (%)", years, "reserve_margin", 100),
    ]


def _in_mw(outlook: Record, heading: str, lines: Sequence[Line]) -> Table:
    def worded(label: str, values: Sequence[float | None]) -> Line:
        has_tenths = _is_small(outlook) or label.startswith("±") or label.endswith("(%)")
        form = "z,.1f" if has_tenths else "z,.0f"
        return label, ["" if value is None else format(value, form) for value in values]

    return _across(outlook, heading, [worded(*line) for line in lines])


def seasons_of(outlook: Record) -> dict[str, Record]:
    """Return each season as an outlook of its own, whose years have that season's figures."""
    found: dict[str, list[Record]] = {}
    for index, year in enumerate(outlook["years"]):
        for season in year.get("by_season", ()):
            blank = [{"year": each["year"], "classes": []} for each in outlook["years"]]
            years = found.setdefault(season["season"], blank)
            years[index] |= season | {"peak_mw": season["median_peak_mw"]}
    return {name: outlook | {"years": years} for name, years in found.items()}


def by_season(outlook: Record) -> list[Table]:
    """Tabulate load and resources in each season, in MW as the rule counts them."""
    seasons = seasons_of(outlook).items()
    return [_in_mw(outlook, f"MW in {name}", season_balance(each)) for name, each in seasons]


def loads_and_resources(outlook: Record) -> list[Table]:
    """Tabulate load and resources as the rule counts them, and then in nameplate."""
    return [
        _in_mw(outlook, "Accredited MW", balance(outlook)),
        _in_mw(outlook, "Nameplate MW", in_nameplate(outlook)),
    ]


def of_all_years(outlook: Record, key: str) -> list[Record]:
    """Return the rows that the years have under a key, each with its year."""
    return [{"year": year["year"]} | row for year in outlook["years"] for row in year.get(key, ())]


def fleet_changes(outlook: Record) -> Table:
    """Tabulate the parts that arrive or retire."""
    labels: Layout = {"Date": "date", "Part": "name", "Class": "class", "Change": "event"}
    figures = {"Nameplate MW": number("nameplate_mw", ",.6g", "")}
    return tabulate(of_all_years(outlook, "fleet_changes"), labels, figures)


def tranches(outlook: Record) -> Table:
    return factor_tables.tranches(of_all_years(outlook, "tranches"))


def assumptions(outlook: Record) -> list[str]:
    """Return the assumptions that all years share, and then those of single years."""
    of_single_years = [
        f"{year['year']}: {' '.join(year['assumptions'])}"
        for year in outlook["years"]
        if year["assumptions"]
    ]
    return [*outlook["assumptions"], *of_single_years]
