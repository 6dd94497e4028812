"""The physics of demand response: what it may give in a step, and what it then owes."""

from typing import Any

import numpy as np

from capacc.engine.kernels.jit import inline, optional
from capacc.engine.kernels.layout import Fleet
from capacc.engine.kernels.storage import spec_at
from capacc.engine.kernels.streams import is_out
from capacc.engine.kernels.tolerances import DUST_MW

IDLE = -1  # The `steps_left` of a programme that has no debt to fall due.
FREE = -1  # The `max_calls` of a programme that does not count its calls.


@inline
def is_final(steps: np.ndarray, t: int) -> bool:
    """Return whether row t is the last of its scenario."""
    return t + 1 == steps.size or steps[t + 1].scenario != steps[t].scenario


@optional
def pass_quiet_steps(fleet: Fleet, is_start: bool) -> None:
    """Take the programmes through quiet steps, which settle every debt and end every call.

    At the start of a scenario, their counts of calls and of energy are cleared too.
    """
    for response in fleet.responses:
        response.debt_mwh = 0.0
        response.steps_left = IDLE
        response.call_steps = 0
        if is_start:
            response.calls = 0
            response.call_day = -1
            response.day = -1


@inline
def place_in_line(response: Any, spec: Any, sign: float) -> float:
    """Return a programme's place in line to lend (sign 1) or to be repaid (-1), the least first.

    Lending begins with the longest payback time left, and repaying with the shortest. Programmes
    whose calls are limited lend last, so that no call is spent while others could serve.
    """
    if sign > 0.0 and response.max_calls != FREE:
        return 1.0
    steps_left = spec.payback_steps if response.steps_left == IDLE else response.steps_left
    return -sign * steps_left


@inline
def _may_be_called(response: Any, day: int) -> bool:
    """Return whether a call may go on, or else a new one begin, of which a day has at most one."""
    if response.max_calls == FREE:
        return True
    if response.call_steps:
        return response.call_steps < response.max_call_steps
    return response.calls < response.max_calls and day != response.call_day


@optional
def open_responses(fleet: Fleet, day: int, t: int, out: np.ndarray) -> None:
    """Begin a step: grow each debt, count down its deadline, and set what can be given or repaid.

    Whatever a debt grows to beyond the programme's energy limit is unserved at once.
    """
    for response in fleet.responses:
        spec = spec_at(fleet.response_specs, response, t)
        debt_mwh = response.debt_mwh * spec.growth
        response.debt_mwh = min(debt_mwh, spec.energy_mwh)
        response.unpaid_mwh = debt_mwh - response.debt_mwh
        excess_mw = response.unpaid_mwh / fleet.step_h
        fleet.regions[response.region].default_mw += response.size * excess_mw
        if response.debt_mwh <= DUST_MW * fleet.step_h:
            response.debt_mwh = 0.0
            response.steps_left = IDLE
        elif response.steps_left == IDLE:
            response.steps_left = max(spec.payback_steps - 1, 0)
        else:
            response.steps_left -= 1
        if day != response.day:
            response.day = day
            response.used_mwh = 0.0
        response.give_mw = response.take_mw = response.flow_mw = 0.0
        if not is_out(out, response.bit):
            room_mwh = max(spec.energy_mwh - response.debt_mwh - response.used_mwh, 0.0)
            if _may_be_called(response, day):
                response.give_mw = min(spec.give_mw, room_mwh / fleet.step_h)
            response.take_mw = min(spec.take_mw, response.debt_mwh / fleet.step_h)


@inline
def _count_call(response: Any) -> None:
    """Lengthen, begin or end a programme's call, according to its flow in this step."""
    response.call_steps = response.call_steps + 1 if response.flow_mw > DUST_MW else 0
    if response.call_steps == 1:
        response.calls = response.calls + 1
        response.call_day = response.day


@optional
def close_responses(fleet: Fleet, steps: np.ndarray, t: int) -> None:
    """End a step: add each flow to its debt, or to the day's use if it is never repaid.

    What is still owed at its deadline, or when the scenario ends, is unserved in that step.
    """
    for response in fleet.responses:
        _count_call(response)
        if not response.is_repaid:
            response.used_mwh += response.flow_mw * fleet.step_h
            continue
        response.debt_mwh = max(response.debt_mwh + response.flow_mw * fleet.step_h, 0.0)
        response.due = is_final(steps, t) or response.steps_left == 0
        if response.due:
            response.unpaid_mwh += response.debt_mwh
            owed_mw = response.size * response.debt_mwh / fleet.step_h
            fleet.regions[response.region].default_mw += owed_mw
            response.debt_mwh = 0.0
            response.steps_left = IDLE
    for region in fleet.regions:
        if region.default_mw > DUST_MW:
            region.shed_mw += region.default_mw
        region.default_mw = 0.0
