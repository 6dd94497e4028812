"""Baselines of systems on the way to an answer, whose warnings would not be about the answer."""

from capacc.baseline.baseline import Baseline
from capacc.baseline.simulate import simulate
from capacc.messages import collected
from capacc.options import Sampling
from capacc.system import System


def sampled(system: System, sampling: Sampling) -> Baseline:
    with collected():
        return simulate(system, **vars(sampling))
