"""Lay text and tables out on a terminal, within its width."""

import math

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from capacc.errors import shortened
from capacc.results.table import Table

GAP = 2
"""The characters between two columns."""

LEAST_LABEL_WIDTH = 10
"""Labels keep so many characters beside the figures. A longer one may be folded."""

WIDEST_LINE_LABEL = 20
"""In a table with a column for each year, this leaves room for ten years in 80 columns."""


def _text(value: object) -> Text:
    """Make text safe to print. Names come from users' files, so no markup or control code acts."""
    characters = shortened(str(value))
    return Text("".join(each if each.isprintable() else " " for each in characters))


def say(console: Console, message: str) -> None:
    console.print(_text(message))


def _least_widths(table: Table) -> list[int]:
    """Return the width of each column with its gap, if its heading wraps at every space."""
    columns = zip(table.headings, *table.rows, strict=True)
    return [max(map(len, [*heading.split(), *cells])) + GAP for heading, *cells in columns]


def _blocks(table: Table, console_width: int) -> list[list[int]]:
    """Split a table's columns into blocks that fit the terminal. Each has all the labels."""
    widths = _least_widths(table)
    labels = list(range(table.label_count))
    label_width = sum(min(widths[index], LEAST_LABEL_WIDTH + GAP) for index in labels)
    room = console_width + GAP - label_width  # The last column needs no gap.
    blocks: list[list[int]] = [[]]
    for index in range(table.label_count, len(widths)):
        needed = widths[index] + sum(widths[earlier] for earlier in blocks[-1])
        if blocks[-1] and needed > room:
            blocks.append([])
        blocks[-1].append(index)
    return [labels + block for block in blocks]


def _grid(table: Table, block: list[int], console_width: int) -> rich.table.Table:
    """Lay out some columns of a table. A heading may wrap, and a figure never does."""
    headings = [table.headings[index] for index in block]
    rows = [[row[index] for index in block] for row in table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    columns = list(zip(headings, widths, strict=True))
    unwrapped_width = sum(max(width, len(heading)) + GAP for heading, width in columns)
    grid = rich.table.Table(
        box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True
    )
    for heading, _ in columns[: table.label_count]:
        grid.add_column(_text(heading), overflow="fold")
    for heading, width in columns[table.label_count :]:
        heading_lines = [heading] if unwrapped_width <= console_width else heading.split()
        width = max([width, *map(len, heading_lines)])
        grid.add_column(_text(heading), justify="right", width=width, overflow="fold")
    for row in rows:
        grid.add_row(*map(_text, row))
    return grid


def show(console: Console, *tables: Table, note: str = "") -> None:
    """Print the tables that have any rows, and the note if there was one to print."""
    filled = [table for table in tables if table.rows]
    for table in filled:
        for block in _blocks(table, console.width):
            console.print()
            console.print(_grid(table, block, console.width))
    if note and filled:
        say(console, note)


def show_across(console: Console, table: Table) -> None:
    """Print a table of years with narrow gaps. Years that do not fit go on in further blocks."""
    labels, *columns = zip(table.headings, *table.rows, strict=True)
    width = max(len(text) for column in columns for text in column)
    label_width = min(max(map(len, labels)), WIDEST_LINE_LABEL)
    most_in_a_block = max((console.width - label_width) // (width + 1), 1)
    block_count = math.ceil(len(columns) / most_in_a_block)
    size = math.ceil(len(columns) / block_count)
    for first in range(0, len(columns), size):
        grid = rich.table.Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
        grid.add_column(_text(labels[0]), width=label_width, overflow="fold")
        for heading, *_ in columns[first : first + size]:
            grid.add_column(_text(heading), justify="right", width=width)
        for label, *texts in table.rows:
            grid.add_row(*map(_text, [label, *texts[first : first + size]]))
        console.print()
        console.print(grid)
