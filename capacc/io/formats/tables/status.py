"""What a register says of its plants' status, and a list of outages of its rows' status."""

import re
from collections.abc import Mapping
from enum import Enum
from pathlib import PurePath

import numpy as np

from capacc.errors import in_full
from capacc.io.formats.tables.amounts import sizes_mw
from capacc.io.reading.cells import BLANKS, key
from capacc.io.reading.log import Log
from capacc.io.reading.table import Table


class Kind(Enum):
    """What a status means, by the words for it. The short ones are the codes of EIA-860.

    The first kind that fits holds, so "not operating" is idle, and "planned retirement" is unclear.
    """

    UNCLEAR = r"(announced|planned|pending|scheduled) (withdraw|retire|clos)|retiring"
    IDLE = (
        r"cancel|shelved|postponed|abandon|mothball|suspended|out of service|inactive|"
        r"no[nt].?operat|not in service|^(cn|ip|os|oa|mb)$"
    )
    GONE = r"retired|retirements|decommission|closed|shut|withdrawn|dismantled|^re$"
    COMING = (
        r"propos|planned|announced|construction|committed|anticipated|permit|development|future|"
        r"^(p|l|t|u|v|ts)$"
    )
    RUNNING = r"operat|operable|existing|in.?service|active|online|commissioned|^op$"


_CANCELLED = re.compile(r"cancel|withdrawn|dismissed|rejected|denied", re.IGNORECASE)
_SHEET = re.compile(r", sheet '(.*)'$")
# The date that, if a row has it, says better than its status when the plant runs.
_DATE_OF = {Kind.GONE: "retirement", Kind.COMING: "in_service"}


def kind_of(status: str) -> Kind:
    """Return what a status means. A blank one says nothing against running.

    >>> [kind_of(word).name for word in ("(OP) Operating", "RE", "Under construction", "SB")]
    ['RUNNING', 'GONE', 'COMING', 'UNCLEAR']
    """
    if status.lower() in BLANKS:
        return Kind.RUNNING
    return next((kind for kind in Kind if re.search(kind.value, status, re.I)), Kind.UNCLEAR)


def named_as_status(table: Table) -> list[str]:
    return [header for header in table.whole().columns if "status" in key(header)]


def header_in(table: Table) -> str | None:
    """Return the first column that is named as a status, and has a word for one."""
    for header in named_as_status(table):
        words = {word for word in table.whole().texts(header) if word.lower() not in BLANKS}
        if any(kind_of(word) != Kind.UNCLEAR for word in words):
            return header
    return None


def _page_name(table: Table) -> str:
    sheet = _SHEET.search(table.source)
    return sheet[1] if sheet else PurePath(table.source).stem


def _is_dated(table: Table, headers: Mapping[str, str], kind: Kind) -> np.ndarray:
    """Return whether each row has the date that settles a status of this kind."""
    header = headers.get(_DATE_OF.get(kind, ""))
    cells = table.texts(header) if header else [""] * len(table)
    return np.array([cell.lower() not in BLANKS for cell in cells], bool)


def page_says_not_running(table: Table, headers: Mapping[str, str]) -> bool:
    """Return whether its sheet's or file's name says that rows with no dates do not run."""
    name = _page_name(table).replace("_", " ")
    if len(name) <= 2 or re.search(Kind.RUNNING.value, name, re.I):  # As in "Existing and planned".
        return False
    kind = kind_of(name)
    return kind not in (Kind.RUNNING, Kind.UNCLEAR) and not _is_dated(table, headers, kind).all()


def in_doubt(table: Table, headers: Mapping[str, str], header: str) -> dict[str, Kind]:
    """Return each status that does not say that a plant runs, if no date settles it."""
    cells = np.array(table.whole().texts(header), object)
    kinds = {status: kind_of(status) for status in dict.fromkeys(cells)}
    is_dated = {kind: _is_dated(table, headers, kind) for kind in Kind}
    return {
        status: kind
        for status, kind in kinds.items()
        if kind != Kind.RUNNING and not is_dated[kind][cells == status].all()
    }


def mw_of_each(table: Table, headers: Mapping[str, str], header: str) -> str:
    """Word the MW under each status, like "Operating 420 MW, Retired 90 MW"."""
    cells = np.array(table.whole().texts(header), object)
    mw = np.nan_to_num(sizes_mw(table, headers))
    return ", ".join(
        f"{status or '(blank)'} {mw[cells == status].sum():,.0f} MW"
        for status in dict.fromkeys(cells)
    )


def ask_which_run(table: Table, headers: Mapping[str, str], log: Log) -> None:
    """Ask which statuses to keep, unless all the plants run or the user has chosen already."""
    whole = table.whole()
    header = header_in(table)
    if header:
        whole.use(header)
    if header and whole.label(header) in table.filtered_by:
        return
    doubtful = in_doubt(table, headers, header) if header else {}
    if header and doubtful:
        label = whole.label(header)
        reason = (
            f"{whole.place(None, header)}: not every status says that its plant runs, and each row "
            f"that is read will. It has {mw_of_each(table, headers, header)}. Say which to keep."
        )
        every = list(dict.fromkeys(whole.texts(header)))
        choices = {"without": {label: list(doubtful)}}, {"where": {label: every}}
        is_plain = any(kind != Kind.UNCLEAR for kind in doubtful.values())
        (log.ask if is_plain else log.warn)(table.block.doubt(reason, *choices))
    elif not header and len(table) and page_says_not_running(table, headers):
        mw = np.nansum(sizes_mw(table, headers))
        log.warn(
            f"{table.source}: its name says that its plants do not run, but its {mw:,.0f} MW are "
            "read as running. If they should not be, take it out of system.toml."
        )


def without_cancelled(table: Table, log: Log) -> Table:
    """Return a list of planned outages without those whose status says that they are cancelled."""
    whole = table.whole()
    for header in named_as_status(table):
        whole.use(header)
        if whole.label(header) in table.filtered_by:
            continue
        cells = table.whole().texts(header)
        is_cancelled = np.array([bool(_CANCELLED.search(cell)) for cell in cells], bool)
        if is_cancelled.any():
            rows = in_full(map(str, table.rows[table.at[is_cancelled]]))
            log.note(
                f"{whole.place(None, header)}: these rows are cancelled, and left out: {rows}."
            )
            table = table.taken(~is_cancelled)
    return table
