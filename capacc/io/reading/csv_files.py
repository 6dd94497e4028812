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

MOST_BYTES = 1 << 30
HEAD_BYTES = 4 << 20
BYTES_FOR_A_THREAD = 1 << 20
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Parsed = tuple[pa.Table, dict[int, list[str]]]
"""The rows that have the usual count of cells, as text, and the others by their position."""


def check_bytes(source: object, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{source}: {size:,} bytes is over the limit of {MOST_BYTES:,}. Split the study."
        )


def check_encoding(name: str) -> None:
    try:
        b"a".decode(name, "replace")
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {name!r}. Give one like cp1250 or cp932.") from None


def _as_utf_8(path: Path, log: Log, code_page: str | None) -> bytes:
    check_encoding(code_page or "utf-8")
    try:
        check_bytes(path.name, path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path.name}: cannot read it: {error.strerror}.") from None
    if data.isascii() and b"\0" not in data:
        return data.removesuffix(b"\x1a")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) // 3:
        encoding = "utf-16-be" if data[0:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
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
    if bad := re.search("[\0\ufffd]", content):
        raise InputError(
            f"{path.name}, line {content.count(chr(10), 0, bad.start()) + 1}: it has a byte that "
            "is not text in the file's encoding. Correct it and save the file as CSV UTF-8, or "
            "give the code page, as in --encoding cp932."
        )
    return content.encode()


def _separator(lines: list[str], expected: Collection[str]) -> str:
    def merit(separator: str) -> tuple[int, int]:
        rows = [line.split(separator) for line in lines] or [[]]
        return max(header_score(row, expected) for row in rows), max(map(len, rows))

    return max(",;\t|", key=merit)


def _rows(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _check_quotes(source: str, data: bytes, separator: str) -> None:
    """Arrow would let a quotation mark that is never closed swallow the rows after it."""
    count = 0
    try:
        for _ in _rows(io.TextIOWrapper(io.BytesIO(data), "utf-8"), separator, strict=True):
            count += 1
    except csv.Error as error:
        raise InputError(
            f"{source}, row {count + 1}: {error}. Check the quotation marks from there on."
        ) from None


def _pieces(data: bytes, start: int, has_quotes: bool) -> list[pa.Buffer]:
    """Runs of whole rows, one for each core. Between quotation marks, a line's end ends no row."""
    count = 1 if has_quotes else min(pa.cpu_count(), (len(data) - start) // BYTES_FOR_A_THREAD)
    cuts = (data.find(b"\n", start + (len(data) - start) * i // count) for i in range(1, count))
    edges = sorted({start, *(cut + 1 for cut in cuts if cut >= 0), len(data)})
    return [pa.py_buffer(data)[first:last] for first, last in itertools.pairwise(edges)]


def _parse(piece: pa.Buffer, separator: str, width: int, has_quotes: bool) -> Parsed:
    odd, names = dict[int, list[str]](), list(map(str, range(width)))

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
    if len(pieces) > 1:
        # Where memory is short, no thread can start.
        with contextlib.suppress(RuntimeError), ThreadPoolExecutor(len(pieces)) as pool:
            return list(pool.map(parse, pieces))
    return list(map(parse, pieces))


def _body(
    pieces: Sequence[pa.Buffer], separator: str, widths: tuple[int, int], has_quotes: bool
) -> tuple[list[pd.Series], dict[int, int]]:
    """The columns as text, and the length of each row that has fewer cells.

    `widths` are the count of cells in most rows, and in the header.
    """
    (width, least), odd, before = widths, dict[int, list[str]](), 0
    parsed = _side_by_side(lambda piece: _parse(piece, separator, width, has_quotes), pieces)
    for table, others in parsed:
        odd |= {before + position: row for position, row in others.items()}
        before += len(table) + len(others)
    columns = [
        pa.chunked_array([x for table, _ in parsed for x in table[i].chunks], pa.string())
        for i in range(width)
    ]
    del parsed
    count, widest = len(columns[0]), max([width, least, *map(len, odd.values())])
    columns += [pa.chunked_array([pa.repeat("", count)])] * (widest - width)
    even = np.delete(np.arange(count + len(odd)), list(odd))
    order = np.argsort(np.r_[even, list(odd)], kind="stable")
    for i in range(widest if odd else 0):
        rest = pa.array([row[i] if i < len(row) else "" for row in odd.values()], pa.string())
        columns[i] = pa.chunked_array([*columns[i].chunks, rest])
        columns[i] = columns[i].take(order) if min(odd) < count else columns[i]
    lengths = dict.fromkeys(even.tolist() if width < least else (), width)
    lengths |= {position: len(row) for position, row in odd.items()}
    return [pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in columns], lengths


def _first_lines(data: bytes) -> Iterator[bytes]:
    """With their line ends, of any kind."""
    return (line[0] for line in _LINE.finditer(data, 0, HEAD_BYTES))


def _head(data: bytes, separator: str, count: int) -> tuple[list[list], list[int]]:
    """The first rows, and the byte at which each ends."""
    reader = _rows((line.decode(errors="ignore") for line in _first_lines(data)), separator)
    rows = [(list(map(typed, row)), reader.line_num) for row in itertools.islice(reader, count)]
    lengths = map(len, itertools.islice(_first_lines(data), reader.line_num))
    ends = [0, *itertools.accumulate(lengths)]
    return [row for row, _ in rows], [ends[line] for _, line in rows]


def read_csv(path: Path, wanted: Wanted, log: Log, code_page: str | None = None) -> Table:
    data, source = _as_utf_8(path, log, code_page), path.name
    lines = itertools.islice(_first_lines(data), HEADER_ROWS)
    texts = [line.rstrip(b"\r\n")[:5000].decode(errors="ignore") for line in lines]
    declared = re.fullmatch(r'"?sep=([,;\t|])"?', texts[0].strip(" ")) if texts else None
    separator = declared[1] if declared else _separator(texts, wanted.headers)
    if data.find(b' "', 0, HEAD_BYTES) >= 0:  # Arrow takes a quotation mark only as a cell begins.
        cell = rb'(?<![^%b\r\n]) *("[^"]*(?:""[^"]*)*")' % separator.encode()
        data = re.sub(cell, rb"\1", data)
    try:
        if is_bare := wanted.header_row == 0:
            if separator.encode() not in data:  # A matrix with spaces between its columns.
                data = re.sub(rb"(?<=\S) +(?=\S)", separator.encode(), data)
            width = max(map(len, _head(data, separator, HEADER_ROWS)[0]), default=0)
            data = separator.join(numbered(width)).encode() + b"\n" + data
        head, ends = _head(data, separator, max(2 * HEADER_ROWS, wanted.header_row or 0) + 20)
        head = [[], *head[1:]] if declared else head
        top = find_header(source, head, wanted)
        widths = Counter(len(row) for row in head[top:] if row).most_common(1)[0][0], len(head[top])
        has_quotes = data.find(b'"', ends[top]) >= 0
        body, lengths = _body(_pieces(data, ends[top], has_quotes), separator, widths, has_quotes)
    except (csv.Error, pa.ArrowInvalid) as error:
        _check_quotes(source, data, separator)
        raise InputError(f"{source}: cannot read it as CSV ({error}). Save it again.") from None
    may_swallow = has_quotes and (
        data.count(b'"') % 2 or data.count(b"\n", ends[top], -1) + 1 != len(body[0])
    )
    _check_quotes(source, data if may_swallow else data[: ends[top]], separator)
    del data
    rows = np.arange(len(body[0])) + top + 2 - is_bare
    table = table_on(Page(source, head[: top + 1], body, rows, lengths), wanted, log)
    # Between commas, the decimal mark is a point unless quoted cells show otherwise.
    votes = Counter(".") if separator == "," and not has_quotes else table.decimal_votes()
    table.decimal = votes.most_common(1)[0][0] if votes else "." if separator == "," else None
    return table


def _written(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if FORMULA.match(value) else value
    return "" if value is None or value != value else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Floats are written in full, and text can never be taken for a formula."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(map(_written, row) for row in itertools.chain([header], rows))
