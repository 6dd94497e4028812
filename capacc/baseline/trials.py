"""Baselines of systems on the way to an answer, whose warnings would not be about the answer."""

import contextlib
import warnings
from collections.abc import Iterator

from capacc.baseline.baseline import Baseline
from capacc.baseline.simulate import simulate
from capacc.errors import CapaccWarning
from capacc.options import Sampling
from capacc.system import System


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CapaccWarning)
        yield


def sampled(system: System, sampling: Sampling) -> Baseline:
    with quietly():
        return simulate(system, **vars(sampling))
