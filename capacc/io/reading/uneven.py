"""Make even steps out of rows whose times are uneven. A step is the mean over its time.

Say that three rows hold for minutes 0 to 40, 40 to 90 and 90 to 120, and a step is an hour. The
rows are cut at each full hour, into four pieces:

    piece             0    1    2    3
    row               0    1    1    2
    start of step     0    0   60   60
    minutes held     40   20   30   30

The pieces of each step are then laid side by side, in slots. So the timeline has the `order`
[[0, 1], [1, 2]] and the `shares` [[40/60, 20/60], [30/60, 30/60]].
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from capacc.errors import InputError
from capacc.io.reading.timeline import Timeline, place_in_run

LONGEST_HOLD = 1.5  # In usual steps. Rows further apart are nearer two steps, so one is missing.


class _Pieces(NamedTuple):
    """Rows that are cut at the edges of steps. Each array has one value for each piece."""

    row: np.ndarray
    step_start: np.ndarray
    held_s: np.ndarray


def _spans(line: Timeline, group: np.ndarray, is_ending: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the instants from which and until which each row holds.

    A row holds until the next row, or since the row before if the times end their steps. Beside a
    gap or an end of its scenario, a row holds for the table's usual step.
    """
    usual_s = line.step_s
    instants = line.instants()
    apart_s = np.diff(instants)
    is_new_scenario = np.diff(group) != 0
    is_gap = apart_s > LONGEST_HOLD * usual_s
    apart_s[is_new_scenario | is_gap] = usual_s
    if is_ending:
        end = instants + usual_s  # The times as written, which the reader moved back by a step.
        return end - np.r_[usual_s, apart_s], end
    return instants, instants + np.r_[apart_s, usual_s]


def _cut(start: np.ndarray, end: np.ndarray, offset_s: np.ndarray, step_s: int) -> _Pieces:
    """Cut each row into one piece for each step that the row reaches into.

    Steps begin at round times of the local clock, which is `offset_s` ahead of `start` and `end`.

    >>> _cut(np.array([0, 40, 90]), np.array([40, 90, 120]), np.zeros(3, int), 60).held_s.tolist()
    [40, 20, 30, 30]
    """
    first_step_start = start - (start + offset_s) % step_s
    piece_counts = np.ceil((end - first_step_start) / step_s).astype(int)
    row = np.repeat(np.arange(start.size), piece_counts)
    step_start = first_step_start[row] + step_s * place_in_run(piece_counts)
    piece_start = np.maximum(start[row], step_start)
    piece_end = np.minimum(end[row], step_start + step_s)
    return _Pieces(row, step_start, piece_end - piece_start)


def evened(line: Timeline, group: np.ndarray, is_ending: bool) -> tuple[Timeline, np.ndarray]:
    """Return a timeline of even steps, and the number of each step's scenario.

    `line` is sorted and has one step for each row, and `group` numbers each row's scenario. A step
    that the rows do not fill is left out.
    """
    # If step_h is a whole number of the table's usual steps, the usual step is kept for now. Gaps
    # are then found and filled as in an even table, before `values.averaged` goes on to step_h.
    asked_s = round(3600 * line.table.options.step_h)
    step_s = line.step_s if asked_s % line.step_s == 0 else asked_s

    offset_s = line.clock - line.instants()
    start, end = _spans(line, group, is_ending)
    pieces = _cut(start, end, offset_s, step_s)

    # Find each piece's step, and its slot within that step.
    is_new_time = np.diff(pieces.step_start) != 0
    is_new_scenario = np.diff(group[pieces.row]) != 0
    opens_step = np.r_[True, is_new_time | is_new_scenario]
    step = np.cumsum(opens_step) - 1
    slot = place_in_run(np.bincount(step))

    # A step with fewer pieces than slots has its first row in the spare slots, with a share of 0.
    first_row = pieces.row[opens_step]
    order = np.repeat(line.order[first_row], slot.max() + 1, axis=1)
    order[step, slot] = line.order[pieces.row, 0]
    shares = np.zeros(order.shape)
    shares[step, slot] = pieces.held_s / step_s

    is_whole = np.isclose(shares.sum(axis=1), 1)
    if not is_whole.any():
        raise InputError(f"{line.table.source}: its rows fill no whole step. Check step_h.")
    clock = pieces.step_start[opens_step] + offset_s[first_row]
    even = replace(line.taken(first_row), order=order, clock=clock, step_s=step_s, shares=shares)
    return even.taken(is_whole), group[first_row][is_whole]
