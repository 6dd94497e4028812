"""Tables of a cleared market, and of the other kind beside it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from capacc.report import numbers
from capacc.report.display import Cell, facts, measured, number, tabulate
from capacc.report.risk_tables import HEADINGS
from capacc.results.records import Record
from capacc.results.table import Table


def both(case: Record) -> dict[str, Record]:
    """Return the one or two markets of a case, by their names."""
    markets = [case, case["beside"]] if case.get("beside") else [case]
    return {market["clearing"]["market"].capitalize(): market for market in markets}


def _largest(key: str, rows: Iterable[Record]) -> float:
    return max((abs(row[key] or 0) for row in rows), default=0)


def _money(key: str, rows: Iterable[Record], shows_errors: bool = True) -> Cell:
    """Return a cell for a sum of money, in a unit that suits all these rows."""
    largest = _largest(key, rows)
    size, unit = (1e6, " million") if largest >= numbers.IN_MILLIONS_FROM else (1, "")
    places = 0 if largest / size >= 1000 else 2

    def cell(row: Record) -> str:
        if row[key] is None:
            return "unknown"
        error = row.get(f"{key}_stderr") or 0
        if shows_errors and error > numbers.NEGLIGIBLE * abs(row[key]):
            return numbers.with_error(row[key] / size, error / size) + unit
        return f"{row[key] / size:z,.{places}f}{unit}"

    return cell


def _weather_error(key: str, rows: Iterable[Record]) -> Cell:
    """Return a cell for the weather error of a sum of money, in the same unit as that sum."""
    in_millions = _largest(key, rows) >= numbers.IN_MILLIONS_FROM

    def cell(row: Record) -> str:
        error = row.get(f"{key}_weather_stderr")
        if error and in_millions:
            return numbers.weather_error({"weather_stderr": error / 1e6}, "") + " million"
        return numbers.weather_error(row, key)

    return cell


def comparison(case: Record) -> Table:
    """Tabulate the price, costs and reliability of each market, side by side."""
    clearings = {name: market["clearing"] for name, market in both(case).items()}
    rows = list(clearings.values())
    money = {
        "Price of a perfect MW": "price",
        "Cost of the offers taken": "offer_cost",
        "Payments": "payments",
    }
    if any(row["make_whole_payments"] for row in rows):
        money["Make-whole payments"] = "make_whole_payments"
    if "total_cost" in case["clearing"]:
        money["Offers and lost load"] = "total_cost"
    figures = {heading: _money(key, rows) for heading, key in money.items()}
    for key, heading in HEADINGS.items():
        figures[f"{heading}, fresh samples"] = measured(key)
    figures["Gap to the cheapest fleet"] = number("gap", ".4%")
    if "price_weather_stderr" in case["clearing"]:
        figures["Weather error of the price"] = _weather_error("price", rows)
        figures["Weather error of the cost"] = _weather_error("offer_cost", rows)
        figures["Weather error of the payments"] = _weather_error("payments", rows)
    return facts("Market", figures, clearings)


def by_class(case: Record) -> list[Record]:
    """Return what each class offered, and in each market its cleared MW and its mean factor."""
    lines: dict[str, Record] = defaultdict(lambda: defaultdict(float))
    for offer in case["offers"]:
        lines[offer["class"]]["offered_mw"] += offer["nameplate_mw"]
    for name, market in both(case).items():
        for offer in market["offers"]:
            line = lines[offer["class"]]
            accredited_mw = (offer["factor"] or 0) * offer["nameplate_mw"]
            line[name] += offer["cleared_mw"]
            line[f"{name} factor"] += accredited_mw / line["offered_mw"]
    return [dict(line, name=name) for name, line in lines.items()]


def classes(case: Record) -> Table:
    """Tabulate what each market took of each class."""
    figures = {"Offered MW": number("offered_mw", ",.0f")}
    for name in both(case):
        first_word = name.split()[0]
        figures[f"{first_word} MW"] = number(name, ",.0f")
        figures[f"{first_word} factor"] = number(f"{name} factor", "z.3f")
    return tabulate(by_class(case), {"Cleared, by class": "name"}, figures)


def _cleared(row: Record) -> str:
    """Word an offer's cleared MW, with their error unless that rounds to nothing."""
    cleared = f"{row['cleared_mw']:,.1f}"
    error = row["cleared_mw_stderr"] or 0
    return f"{cleared} ± {error:,.1f}" if error >= 0.05 else cleared


def offers(rows: Sequence[Record]) -> Table:
    """Tabulate what each offer asked, how much of it cleared, and what it is paid."""
    figures: dict[str, Cell] = {
        "Offered MW": number("nameplate_mw"),
        "Asks": _money("offer_price", rows),
        "Cleared": _cleared,
        "Factor": numbers.factor,
        "Payment": _money("payment", rows, shows_errors=False),
    }
    if any(row["make_whole"] for row in rows):
        figures["Make-whole"] = _money("make_whole", rows, shows_errors=False)
    return tabulate(rows, {"Offer": "name"}, figures)


def _price_by_region(market: Record) -> Cell:
    """Return a cell that gives this market's price in a row's region."""
    rows = {row["region"]: row | {"price_stderr": row["stderr"]} for row in market["prices"]}
    price = _money("price", rows.values())
    return lambda row: price(rows[row["region"]])


def prices(case: Record) -> Table:
    """Tabulate each market's price of a perfect MW in each region, if there are several."""
    regions = case["prices"] if len(case["prices"]) > 1 else []
    figures = {name: _price_by_region(market) for name, market in both(case).items()}
    return tabulate(regions, {"Price of a perfect MW in": "region"}, figures)


def zones(case: Record) -> Table:
    """Tabulate the limits and the price of each zone of the auction."""
    rows = [row for market in both(case).values() for row in market.get("zones", ())]
    figures = {
        "Least MW": number("min_mw", missing="none"),
        "Most MW": number("max_mw", missing="none"),
        "Accredited MW": number("accredited_mw", missing="none"),
        "Price": _money("price", rows),
    }
    return tabulate(rows, {"The auction's zone": "name"}, figures)
