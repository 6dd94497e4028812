"""The table of the load forecast, with a row for each season or a column for each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from capacc.errors import InputError
from capacc.io.formats.tables import rows, sizing, words
from capacc.io.formats.tables.rows import Row
from capacc.io.reading.log import Log, first_few
from capacc.io.reading.stamps import StampReader
from capacc.io.reading.table import Table
from capacc.system import LoadForecast, System, calendar
from capacc.system.checks import InvalidSystem
from capacc.system.parts import from_row

SEASONAL = ("summer_peak_mw", "winter_peak_mw")


def _by_season(row: Row, table: Table, log: Log) -> Iterator[Row]:
    """Yield a row for each seasonal peak of this one, and one for anything else that it has.

    Summer is when summer ratings hold, and winter is the rest.
    """
    peaks = {column: row.cells.pop(column) for column in SEASONAL if column in row.cells}
    if peaks:
        if "months" in row.cells:
            raise InputError(
                f"{table.place(row.index)}: it has months, and a summer or winter peak. Keep one."
            )
        months = calendar.parse_months(table.options.summer_months or sizing.SUMMER)
        first, last = months[0], months[-1]
        summer = f"{first}-{last}"
        winter = f"{last % 12 + 1}-{(first - 2) % 12 + 1}"
        log.keep(f"The forecast's summer is months {summer}, and its winter {winter}.")
        seasons = dict(zip(SEASONAL, (summer, winter), strict=True))
        shared = {column: x for column, x in row.cells.items() if column in ("year", "region")}
        for column, mw in peaks.items():
            cells = shared | {"months": seasons[column], "peak_mw": mw}
            yield replace(row, cells=cells, headers={**row.headers, "peak_mw": row.headers[column]})
    if not peaks or row.cells.keys() - {"year", "region"}:
        yield row


def read(tables: Sequence[Table], regions: Sequence[str], log: Log) -> list[Row]:
    """Return the rows of the load forecast, with at most one peak in each."""
    found: list[Row] = []
    for table in tables:
        headers = words.headers_in(table, words.FORECAST, log)
        if not headers.keys() & {"peak_mw", "energy_mwh", "added_mw", *SEASONAL}:
            raise InputError(f"{table.source}: it needs the columns 'year' and 'peak_mw'.")
        known = {"region": regions, "series": ()}
        for row in rows.read(table, words.FORECAST, headers, known, StampReader(log), log):
            found += _by_season(row, table, log)
    return found


def _added(system: System, found: Sequence[Row]) -> System:
    """Return the system with this forecast, or raise its faults with their places in the file."""
    try:
        parts = [from_row(LoadForecast, {"year": None} | row.cells) for row in found]
        return system.replace(load_forecast=parts) if parts else system
    except InvalidSystem as error:
        problems = []
        for fault in error.faults:
            row = found[fault.row or 0]
            assert row.table is not None
            place = row.table.place(row.index, row.headers.get(fault.column or ""))
            problems.append(f"{place}: {fault.text}")
        raise InputError(*first_few(problems)) from None


def added(system: System, found: Sequence[Row], log: Log, is_needed: bool) -> System:
    """Return the system with its load forecast.

    A forecast that cannot be read is an error if it `is_needed`. A sheet that only looked like one
    is not, so that gets a warning, and the system then refuses only to give a year.
    """
    whole = None if log.problems else log.attempt(_added, system, found)
    if whole:
        return whole
    if is_needed:
        log.raise_any()
    reason = f"The load forecast cannot be read. {log.problems[0]}"
    log.warn(reason)
    return system.replace(plan=system.plan._replace(refusal=reason))
