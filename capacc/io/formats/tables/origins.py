"""Where each row and series of the tables was read from, for an auditor to look up."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

from capacc.io.formats.tables import recipe
from capacc.io.formats.tables.rows import Row, as_part
from capacc.io.formats.tables.series import Series
from capacc.io.reading.cells import BLANKS
from capacc.io.reading.table import Table
from capacc.system.description import Origin, origin_key

_MW = ("capacity_mw", "summer_mw", "winter_mw", "power_mw", "reverse_capacity_mw")
_OUTAGES = ("forced_outage_rate", "mttr_h", "mttf_h", "partial_outage_rate", "partial_derate")


def _as_typed(cell: str | float) -> str:
    """To the 15 digits that a spreadsheet shows."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _header(table: Table, header: str) -> str:
    """As the file has it, with what system.toml says of it."""
    column = table.columns[header]
    words = column.label + f", a constant in {recipe.NAME}" * column.is_constant
    if column.unit and column.unit.size != 1 and column.unit.name not in column.label:
        words += f" in {column.unit.name}"
    return f"{words} times {column.scale:g}" if column.scale else words


class Origins:
    def __init__(self) -> None:
        self.found: dict[Hashable, Origin] = {}
        self._texts: dict[tuple[int, str], list[str]] = {}  # By table and header.
        self._files: dict[int, str] = {}

    def _cells(self, row: Row, columns: Sequence[str]) -> str:
        """Each header and what is under it, after the place of any other row that gave it."""
        by_place: dict[str, list[str]] = {}
        for column in columns:
            giver = row.defaults.get(column, row)
            if (table := giver.table) is None or (header := giver.headers.get(column)) is None:
                continue
            if (id(table), header) not in self._texts:
                self._texts[id(table), header] = list(map(_as_typed, table.cells(header)))
            if (cell := self._texts[id(table), header][giver.index]).lower() not in BLANKS:
                place = "" if giver is row else f"{table.place(giver.index)}: "
                by_place.setdefault(place, []).append(f"{_header(table, header)} = {cell}")
        return "; ".join(place + ", ".join(by_place[place]) for place in sorted(by_place))

    def of_row(self, row: Row) -> Origin:
        table, cells = row.table, (self._cells(row, _MW), self._cells(row, _OUTAGES))
        if table is None:
            return Origin("", None, *cells)
        return Origin(table.source_of(row.index), table.row_number(row.index), *cells)

    def of_rows(self, tables: Mapping[str, Iterable[Row]]) -> None:
        for name, rows in tables.items():
            self.found |= {origin_key(as_part(name, row)): self.of_row(row) for row in rows}

    def of_series(self, group: str, names: Iterable[str], series: Series) -> None:
        table = series.table
        if id(table.sources) not in self._files and table.sources is not None:
            self._files[id(table.sources)] = ", ".join(dict.fromkeys(table.sources))
        file = self._files.get(id(table.sources), table.source)
        origin = Origin(file, column=_header(table, series.header))
        self.found |= {(group, name): origin for name in names}
