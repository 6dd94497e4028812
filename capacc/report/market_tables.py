"""Tables of a cleared market, and of the other kind beside it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from capacc.report import wording
from capacc.report.listing import Cell, Listing, facts, listing, measured, number
from capacc.report.risk_tables import HEADINGS
from capacc.study.records import Record


def both(case: Record) -> dict[str, Record]:
    """The markets of a case, by their names."""
    markets = [case, *filter(None, [case.get("beside")])]
    return {market["clearing"]["market"].capitalize(): market for market in markets}


def _money(key: str, rows: Iterable[Record], errors: bool = True) -> Cell:
    """All these rows are in one unit."""
    largest = max((abs(row[key] or 0) for row in rows), default=0)
    size, unit = (1e6, " million") if largest >= 1e7 else (1, "")

    def cell(row: Record) -> str:
        if row[key] is None:
            return "unknown"
        error = (row.get(f"{key}_stderr") or 0) * errors
        if error > 1e-9 * abs(row[key]):
            return wording.with_error(row[key] / size, error / size) + unit
        return f"{row[key] / size:z,.{0 if largest / size >= 1000 else 2}f}{unit}"

    return cell


def _weather(key: str, rows: Iterable[Record]) -> Cell:
    """In the unit of its figure."""
    in_millions = max(abs(row[key] or 0) for row in rows) >= 1e7

    def cell(row: Record) -> str:
        error = row.get(f"{key}_weather_stderr")
        if not (error and in_millions):
            return wording.weather_error(row, key)
        return wording.weather_error({"weather_stderr": error / 1e6}, "") + " million"

    return cell


def comparison(case: Record) -> Listing:
    clearings = {name: market["clearing"] for name, market in both(case).items()}
    rows, first = [*clearings.values()], case["clearing"]
    money = {"Price of a perfect MW": "price", "Cost of the offers taken": "offer_cost"}
    money["Payments"] = "payments"
    if any(each["make_whole_payments"] for each in rows):
        money["Make-whole payments"] = "make_whole_payments"
    if "total_cost" in first:
        money["Offers and lost load"] = "total_cost"
    figures = {heading: _money(key, rows) for heading, key in money.items()}
    figures |= {f"{heading}, fresh samples": measured(key) for key, heading in HEADINGS.items()}
    figures["Gap to the cheapest fleet"] = number("gap", ".4%")
    if "price_weather_stderr" in first:
        for word, key in (("price", "price"), ("cost", "offer_cost"), ("payments", "payments")):
            figures[f"Weather error of the {word}"] = _weather(key, rows)
    return facts("Market", figures, clearings)


def by_class(case: Record) -> list[Record]:
    """What each class offered, and in each market the MW that cleared and their mean factor."""
    lines: dict[str, Record] = defaultdict(lambda: defaultdict(float))
    for offer in case["offers"]:
        lines[offer["class"]]["offered_mw"] += offer["nameplate_mw"]
    for name, market in both(case).items():
        for offer in market["offers"]:
            line = lines[offer["class"]]
            line[name] += offer["cleared_mw"]
            line[f"{name} factor"] += (
                (offer["factor"] or 0) * offer["nameplate_mw"] / line["offered_mw"]
            )
    return [dict(line, name=name) for name, line in lines.items()]


def classes(case: Record) -> Listing:
    numbers = {"Offered MW": number("offered_mw", ",.0f")}
    for name in both(case):
        short = name.split()[0]
        numbers |= {f"{short} MW": number(name, ",.0f")}
        numbers |= {f"{short} factor": number(f"{name} factor", "z.3f")}
    return listing(by_class(case), {"Cleared, by class": "name"}, numbers)


def offers(rows: Sequence[Record]) -> Listing:
    def cleared(row: Record) -> str:
        error = row["cleared_mw_stderr"] or 0
        return f"{row['cleared_mw']:,.1f}" + f" ± {error:,.1f}" * (error >= 0.05)

    numbers: dict[str, Cell] = {"Of MW": number("nameplate_mw")}
    numbers |= {"Asks": _money("offer_price", rows), "Cleared": cleared, "Factor": wording.factor}
    numbers["Payment"] = _money("payment", rows, errors=False)
    if any(row["make_whole"] for row in rows):
        numbers["Make-whole"] = _money("make_whole", rows, errors=False)
    return listing(rows, {"Offer": "name"}, numbers)


def prices(case: Record) -> Listing:
    """Of a perfect MW in each region, in each market."""
    columns: dict[str, Cell] = {}
    for name, market in both(case).items():
        rows = {row["region"]: row | {"price_stderr": row["stderr"]} for row in market["prices"]}
        cells = {region: _money("price", rows.values())(row) for region, row in rows.items()}
        columns[name] = lambda row, cells=cells: cells[row["region"]]  # type: ignore[misc]
    regions = case["prices"] * (len(case["prices"]) > 1)
    return listing(regions, {"Price of a perfect MW in": "region"}, columns)


def zones(case: Record) -> Listing:
    rows = [row for market in both(case).values() for row in market.get("zones", ())]
    numbers = {
        heading: number(key, ",.1f", "none")
        for heading, key in (
            ("Least MW", "min_mw"),
            ("Most MW", "max_mw"),
            ("Accredited MW", "accredited_mw"),
        )
    }
    return listing(rows, {"The auction's zone": "name"}, numbers | {"Price": _money("price", rows)})
