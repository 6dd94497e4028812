"""CSV files, as Windows and spreadsheets save them. Arrow parses all below the header."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from capacc.errors import InputError
from capacc.io.reading.layout import (
    HEADER_ROWS,
    Page,
    Wanted,
    find_header,
    header_score,
    numbered,
    table_on,
)
from capacc.io.reading.log import Log
from capacc.io.reading.table import FORMULA, Table, typed

MOST_BYTES = 1 << 30  # Reading takes about three times a file's size in memory.
HEAD_BYTES = 4 << 20  # How far the header is looked for, which is done in Python and so is slow.
BYTES_FOR_A_THREAD = 1 << 20  # Less than this is not worth starting a thread for.
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Parsed = tuple[pa.Table, dict[int, list[str]]]
"""The rows that have the usual count of cells, as text, and the others by their position."""


def check_bytes(source: object, size: int) -> None:
    """Refuse a file that is too large to read."""
    if size > MOST_BYTES:
        raise InputError(
            f"{source}: {size:,} bytes is over the limit of {MOST_BYTES:,}. Split the study."
        )


def check_encoding(name: str) -> None:
    """Refuse the name of an encoding that Python does not have for text."""
    try:
        b"a".decode(name, "replace")
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {name!r}. Give one like cp1250 or cp932.") from None


def _unicode_encoding(data: bytes) -> str:
    """Tell which form of Unicode a file is in, from its mark or from where its zero bytes are."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) <= len(head) // 3:
        return "utf-8"
    return "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"


def _as_utf_8(path: Path, log: Log, code_page: str | None) -> bytes:
    """Return a file's text in UTF-8, without a byte order mark or the Ctrl-Z that DOS ends with."""
    check_encoding(code_page or "utf-8")
    try:
        check_bytes(path.name, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path.name}: cannot read it: {error.strerror}.") from None
    if data.isascii() and b"\0" not in data:
        return data.removesuffix(b"\x1a")
    encoding = _unicode_encoding(data)
    content = data.decode(encoding, "replace").replace("\ufeff", "").removesuffix("\x1a")
    if encoding == "utf-8" and "\ufffd" in content:
        # These bytes mean a code page, unless the rest has characters that are UTF-8.
        if code_page is None and content.replace("\ufffd", "").isascii():
            code_page = "cp1252"
            log.warn(
                f"{path.name} is not UTF-8, so it is read as Windows-1252. If its names look "
                "wrong, give the code page, as in --encoding cp1250."
            )
        content = data.decode(code_page or encoding, "replace").removesuffix("\x1a")
    bad = re.search("[\0\ufffd]", content)
    if bad:
        line = content.count("\n", 0, bad.start()) + 1
        raise InputError(
            f"{path.name}, line {line}: it has a byte that "
            "is not text in the file's encoding. Correct it and save the file as CSV UTF-8, or "
            "give the code page, as in --encoding cp932."
        )
    return content.encode()


def _separator(lines: list[str], expected: Collection[str]) -> str:
    """Return the separator that gives the most expected headers, or else the most cells."""

    def merit(separator: str) -> tuple[int, int]:
        rows = [line.split(separator) for line in lines] or [[]]
        return max(header_score(row, expected) for row in rows), max(map(len, rows))

    return max(",;\t|", key=merit)


def _rows(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _check_quotes(source: str, data: bytes, separator: str) -> None:
    """Refuse a quotation mark that is never closed. Arrow would let it swallow later rows."""
    count = 0
    try:
        for _ in _rows(io.TextIOWrapper(io.BytesIO(data), "utf-8"), separator, strict=True):
            count += 1
    except csv.Error as error:
        raise InputError(
            f"{source}, row {count + 1}: {error}. Check the quotation marks from there on."
        ) from None


def _pieces(data: bytes, start: int, has_quotes: bool) -> list[pa.Buffer]:
    """Cut the data from `start` on into runs of whole rows, one for each core.

    With quotation marks it stays whole, as the end of a line between them ends no row.
    """
    size = len(data) - start
    count = 1 if has_quotes else min(pa.cpu_count(), size // BYTES_FOR_A_THREAD)
    cuts = (data.find(b"\n", start + size * i // count) for i in range(1, count))
    edges = sorted({start, *(cut + 1 for cut in cuts if cut >= 0), len(data)})
    return [pa.py_buffer(data)[first:last] for first, last in itertools.pairwise(edges)]


def _parse(piece: pa.Buffer, separator: str, width: int, has_quotes: bool) -> Parsed:
    """Parse the rows of `width` cells with Arrow, and any others with Python's reader."""
    odd: dict[int, list[str]] = {}
    names = list(map(str, range(width)))

    def set_aside(row: Any) -> str:
        odd[row.number - 1] = next(_rows(io.StringIO(row.text, newline=None), separator), [])
        return "skip"

    even = pyarrow.csv.read_csv(
        pa.BufferReader(piece),
        # With threads of its own, Arrow does not know the number of a row that it sets aside.
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=max(1 << 20, width << 12), column_names=names
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=has_quotes,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string())
        ),
    )
    return even, odd


def _side_by_side(
    parse: Callable[[pa.Buffer], Parsed], pieces: Sequence[pa.Buffer]
) -> list[Parsed]:
    """Parse the pieces in threads, or one by one if that cannot be done."""
    if len(pieces) > 1:
        # Where memory is short, no thread can start.
        with contextlib.suppress(RuntimeError), ThreadPoolExecutor(len(pieces)) as pool:
            return list(pool.map(parse, pieces))
    return list(map(parse, pieces))


def _body(
    pieces: Sequence[pa.Buffer], separator: str, width: int, header_width: int, has_quotes: bool
) -> tuple[list[pd.Series], dict[int, int]]:
    """Return the columns as text, and by its position the length of each row that may be short.

    `width` is the count of cells in most rows. All rows are padded with blanks to the widest.
    """
    parsed = _side_by_side(lambda piece: _parse(piece, separator, width, has_quotes), pieces)
    odd: dict[int, list[str]] = {}
    rows_before = 0
    for table, others in parsed:
        odd |= {rows_before + position: row for position, row in others.items()}
        rows_before += len(table) + len(others)
    columns = [
        pa.chunked_array([chunk for table, _ in parsed for chunk in table[i].chunks], pa.string())
        for i in range(width)
    ]
    del parsed  # So that each column's memory is freed as it is replaced below.

    count = len(columns[0])
    widest = max([width, header_width, *map(len, odd.values())])
    columns += [pa.chunked_array([pa.repeat("", count)])] * (widest - width)
    even = np.delete(np.arange(count + len(odd)), list(odd))
    if odd:
        order = np.argsort(np.r_[even, list(odd)], kind="stable")
        are_at_foot = min(odd) >= count
        for i in range(widest):
            rest = pa.array([row[i] if i < len(row) else "" for row in odd.values()], pa.string())
            joined = pa.chunked_array([*columns[i].chunks, rest])
            columns[i] = joined if are_at_foot else joined.take(order)

    lengths = dict.fromkeys(even.tolist(), width) if width < header_width else {}
    lengths |= {position: len(row) for position, row in odd.items()}
    return [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in columns], lengths


def _first_lines(data: bytes) -> Iterator[bytes]:
    """Yield the lines at the head of the data, each with its line end of whatever kind."""
    return (line[0] for line in _LINE.finditer(data, 0, HEAD_BYTES))


def _head(data: bytes, separator: str, count: int) -> tuple[list[list], list[int]]:
    """Return the first `count` rows, and the byte at which each ends."""
    reader = _rows((line.decode(errors="ignore") for line in _first_lines(data)), separator)
    rows = [(list(map(typed, row)), reader.line_num) for row in itertools.islice(reader, count)]
    lengths = map(len, itertools.islice(_first_lines(data), reader.line_num))
    ends = [0, *itertools.accumulate(lengths)]
    return [row for row, _ in rows], [ends[line] for _, line in rows]


def _with_numbered_header(data: bytes, separator: str) -> bytes:
    """Put a header before data that has none."""
    if separator.encode() not in data:  # A matrix with spaces between its columns.
        data = re.sub(rb"(?<=\S) +(?=\S)", separator.encode(), data)
    head, _ = _head(data, separator, HEADER_ROWS)
    width = max(map(len, head), default=0)
    return separator.join(numbered(width)).encode() + b"\n" + data


def _decimal_mark(table: Table, separator: str, has_quotes: bool) -> str | None:
    """Return the table's decimal mark, or None if nothing tells.

    Between commas it is a point, unless quoted cells show otherwise.
    """
    if separator == "," and not has_quotes:
        return "."
    votes = table.decimal_votes()
    if votes:
        return votes.most_common(1)[0][0]
    return "." if separator == "," else None


def read_csv(path: Path, wanted: Wanted, log: Log, code_page: str | None = None) -> Table:
    """Read a CSV file, finding its encoding, separator, header and decimal mark."""
    source = path.name
    data = _as_utf_8(path, log, code_page)
    lines = itertools.islice(_first_lines(data), HEADER_ROWS)
    texts = [line.rstrip(b"\r\n")[:5000].decode(errors="ignore") for line in lines]
    declared = re.fullmatch(r'"?sep=([,;\t|])"?', texts[0].strip(" ")) if texts else None
    separator = declared[1] if declared else _separator(texts, wanted.headers)
    if data.find(b' "', 0, HEAD_BYTES) >= 0:  # Arrow takes a quotation mark only as a cell begins.
        cell = rb'(?<![^%b\r\n]) *("[^"]*(?:""[^"]*)*")' % separator.encode()
        data = re.sub(cell, rb"\1", data)

    has_header = wanted.header_row != 0
    try:
        if not has_header:
            data = _with_numbered_header(data, separator)
        head, ends = _head(data, separator, max(2 * HEADER_ROWS, wanted.header_row or 0) + 20)
        if declared:
            head[0] = []
        top = find_header(source, head, wanted)
        start = ends[top]
        usual_width = Counter(len(row) for row in head[top:] if row).most_common(1)[0][0]
        has_quotes = data.find(b'"', start) >= 0
        body, lengths = _body(
            _pieces(data, start, has_quotes), separator, usual_width, len(head[top]), has_quotes
        )
    except (csv.Error, pa.ArrowInvalid) as error:
        _check_quotes(source, data, separator)
        raise InputError(f"{source}: cannot read it as CSV ({error}). Save it again.") from None

    # Checking the whole file is slow, so it is done only if rows may have been swallowed.
    may_swallow = has_quotes and (
        data.count(b'"') % 2 or data.count(b"\n", start, -1) + 1 != len(body[0])
    )
    _check_quotes(source, data if may_swallow else data[:start], separator)
    del data

    first_row = top + 2 if has_header else top + 1
    rows = first_row + np.arange(len(body[0]))
    table = table_on(Page(source, head[: top + 1], body, rows, lengths), wanted, log)
    table.decimal = _decimal_mark(table, separator, has_quotes)
    return table


def _written(value: Any) -> Any:
    """Return a value as it goes into a cell. None and NaN are blank."""
    if isinstance(value, str):
        return "'" + value if FORMULA.match(value) else value
    return "" if value is None or value != value else value


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Return a CSV file, with floats in full and no text that could be taken for a formula."""
    text = io.StringIO(newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_written, row) for row in itertools.chain([header], rows))
    return text.getvalue().encode()


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    path.write_bytes(csv_bytes(header, rows))
