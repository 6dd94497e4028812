"""Tables of a cleared market, and of the other kind beside it."""

from collections import defaultdict
from collections.abc import Sequence

from capacc.report import wording
from capacc.report.listing import Cell, Listing, facts, listing, measured, number
from capacc.report.risk_tables import HEADINGS
from capacc.study.records import Record


def both(case: Record) -> dict[str, Record]:
    """The markets of a case, by their names."""
    markets = [case, *filter(None, [case.get("beside")])]
    return {market["clearing"]["market"].capitalize(): market for market in markets}


def _money(key: str) -> Cell:
    return lambda row: wording.money(row[key], row.get(f"{key}_stderr"))


def comparison(case: Record) -> Listing:
    clearings = {name: market["clearing"] for name, market in both(case).items()}
    figures = {
        "Price of a perfect MW": _money("price"),
        "Cost of the offers taken": _money("offer_cost"),
        "Payments": _money("payments"),
    }
    if any(each["make_whole_payments"] for each in clearings.values()):
        figures["Make-whole payments"] = _money("make_whole_payments")
    figures |= {f"{heading}, fresh samples": measured(key) for key, heading in HEADINGS.items()}
    if "total_cost" in case["clearing"]:
        figures["Offers and lost load"] = _money("total_cost")
    return facts("Market", figures | {"Gap to a bound": number("gap", ".4%")}, clearings)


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

    numbers: dict[str, Cell] = {"Of MW": number("nameplate_mw"), "Cleared": cleared}
    numbers |= {"Factor": wording.factor, "Payment": lambda row: wording.money(row["payment"])}
    if any(row["make_whole"] for row in rows):
        numbers["Make-whole"] = _money("make_whole")
    return listing(rows, {"Offer": "name"}, numbers)


def prices(rows: Sequence[Record]) -> Listing:
    price = {"Price of a perfect MW": lambda row: wording.money(row["price"], row["stderr"])}
    return listing([*rows] * (len(rows) > 1), {"Region": "region"}, price)
