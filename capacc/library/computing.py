"""What every public function that computes has in common."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from capacc.cluster import graph
from capacc.report import bars

P = ParamSpec("P")
T = TypeVar("T")


def computes(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function show its progress in a notebook, and be run as a task on its own cluster."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        with graph.steering(), bars.in_notebook():
            return function(*arguments, **keywords)

    return wrapped
