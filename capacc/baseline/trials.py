"""Baselines of systems on the way to an answer, whose warnings would not be about the answer."""

from capacc.baseline.samples import SampleSet
from capacc.baseline.simulate import simulate
from capacc.messages import collected
from capacc.options import Sampling
from capacc.system import System


def sampled(system: System, sampling: Sampling) -> SampleSet:
    with collected():
        return simulate(system, sampling)
