"""What the bounding run knows of demand response that remembers its calls or its debts.

Neither is monotone: more power now can save a call for later, or start a debt at a worse time.
So in the bounding run such a programme has no size and no past. It then gives nothing, and yet has
a flow wherever any other run could call it. Those are its *possible calls*.
"""

import numpy as np

from capacc.engine.kernels.jit import inline
from capacc.engine.kernels.layout import Fleet
from capacc.engine.kernels.responses import FREE, pass_quiet_steps

DAYS, LAST_DAY = range(2)
"""The two entries that `calls` has for each programme.

They are the most days on which it can have been called so far, and the last such day.
"""


@inline
def assume_daily_calls(calls: np.ndarray, first_day: int, day: int) -> None:
    """Note that every programme may have been called on each day from `first_day` to `day`."""
    for i in range(calls.shape[0]):
        calls[i, DAYS] = day - first_day + 1
        calls[i, LAST_DAY] = day


@inline
def note_possible_calls(fleet: Fleet, calls: np.ndarray, day: int) -> tuple[bool, bool, bool, bool]:
    """Count the possible calls of the step just dispatched, and then clear the programmes' state.

    Return four flags: whether any programme had a flow, whether a rationed one did, whether one did
    that may have no calls left, and whether one did that would then owe.
    """
    is_called = is_rationed = may_be_spent = owes = False
    for i, response in enumerate(fleet.responses):
        if response.flow_mw > 0.0:
            if calls[i, LAST_DAY] != day:
                calls[i, DAYS] += 1
            calls[i, LAST_DAY] = day
            is_called = True
            is_rationed |= response.is_rationed != 0
            may_be_spent |= response.max_calls != FREE and calls[i, DAYS] > response.max_calls
            owes |= response.can_owe != 0
    pass_quiet_steps(fleet, True)
    return is_called, is_rationed, may_be_spent, owes


@inline
def may_run_out(fleet: Fleet, calls: np.ndarray, more_days: int) -> bool:
    """Return whether any programme could run out of calls, if called on so many more days."""
    runs_out = False
    for i, response in enumerate(fleet.responses):
        most_calls = calls[i, DAYS] + more_days
        runs_out |= response.max_calls != FREE and most_calls > response.max_calls
    return runs_out
