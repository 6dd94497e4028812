"""What the bounding run knows of demand response that remembers its calls or its debts.

Neither is monotone: more power now can save a call for later, or open a window at a worse time.
So in the bounding run such a programme has no size and no past. It then gives nothing, and yet has
a flow wherever any other run could call it. Those are its *possible calls*.
"""

import numpy as np

from capacc.engine.kernels.jit import inline
from capacc.engine.kernels.layout import Fleet
from capacc.engine.kernels.responses import FREE, pass_quiet_steps

DAYS, LAST_DAY = range(2)
"""For each programme: the most days on which it can have been called so far, and the last."""


@inline
def assume_daily_calls(calls: np.ndarray, first_day: int, day: int) -> None:
    """On all the days from `first_day` up to this one."""
    for i in range(calls.shape[0]):
        calls[i, DAYS], calls[i, LAST_DAY] = day - first_day + 1, day


@inline
def note_possible_calls(fleet: Fleet, calls: np.ndarray, day: int) -> tuple[bool, bool, bool, bool]:
    """After a step: whether any programme had a flow, a rationed one, one that may have no calls
    left, and one that then owes. All then forget it.
    """
    is_called = is_rationed = may_be_spent = owes = False
    for i, response in enumerate(fleet.responses):
        if response.flow_mw > 0.0:
            calls[i, DAYS] += calls[i, LAST_DAY] != day
            calls[i, LAST_DAY], is_called = day, True
            is_rationed |= response.is_rationed != 0
            may_be_spent |= FREE != response.max_calls < calls[i, DAYS]
            owes |= response.can_owe != 0
    pass_quiet_steps(fleet, True)
    return is_called, is_rationed, may_be_spent, owes


@inline
def may_run_out(fleet: Fleet, calls: np.ndarray, more_days: int) -> bool:
    """If every programme were called on so many more days."""
    runs_out = False
    for i, response in enumerate(fleet.responses):
        runs_out |= FREE != response.max_calls < calls[i, DAYS] + more_days
    return runs_out
