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
    """Return a cell as text, with a number to the 15 digits that a spreadsheet shows."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _header(table: Table, header: str) -> str:
    """Return a header as the file has it, followed by what system.toml says of its column."""
    column = table.columns[header]
    words = column.label
    if column.is_constant:
        words += f", a constant in {recipe.NAME}"
    if column.unit and column.unit.size != 1 and column.unit.name not in column.label:
        words += f" in {column.unit.name}"
    return f"{words} times {column.scale:g}" if column.scale else words


class Origins:
    """Gathers in `found` the origins of one system's rows and series."""

    def __init__(self) -> None:
        self.found: dict[Hashable, Origin] = {}
        self._texts: dict[tuple[int, str], list[str]] = {}  # By table and header.
        self._files: dict[int, str] = {}  # By the array of sources, which many series share.

    def _cells(self, row: Row, columns: Sequence[str]) -> str:
        """List a row's headers and cells in these columns, with the place of any class default."""
        by_place: dict[str, list[str]] = {}
        for column in columns:
            giver = row.defaults.get(column, row)
            table = giver.table
            header = giver.headers.get(column)
            if table is None or header is None:
                continue
            if (id(table), header) not in self._texts:
                self._texts[id(table), header] = list(map(_as_typed, table.cells(header)))
            cell = self._texts[id(table), header][giver.index]
            if cell.lower() not in BLANKS:
                place = "" if giver is row else f"{table.place(giver.index)}: "
                by_place.setdefault(place, []).append(f"{_header(table, header)} = {cell}")
        return "; ".join(place + ", ".join(by_place[place]) for place in sorted(by_place))

    def of_row(self, row: Row) -> Origin:
        """Return where a row is, and which cells gave its MW and its outage figures."""
        mw_from = self._cells(row, _MW)
        outages_from = self._cells(row, _OUTAGES)
        if row.table is None:
            return Origin("", None, mw_from, outages_from)
        file = row.table.source_of(row.index)
        return Origin(file, row.table.row_number(row.index), mw_from, outages_from)

    def of_rows(self, tables: Mapping[str, Iterable[Row]]) -> None:
        """Record the origin of every row of these tables."""
        for name, rows in tables.items():
            self.found |= {origin_key(as_part(name, row)): self.of_row(row) for row in rows}

    def of_series(self, group: str, names: Iterable[str], series: Series) -> None:
        """Record one column as the origin of each of these names in a table of series."""
        table = series.table
        if id(table.sources) not in self._files and table.sources is not None:
            self._files[id(table.sources)] = ", ".join(dict.fromkeys(table.sources))
        file = self._files.get(id(table.sources), table.source)
        origin = Origin(file, column=_header(table, series.header))
        self.found |= {(group, name): origin for name in names}
