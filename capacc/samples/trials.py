"""Baselines of systems on the way to an answer, whose warnings would not be about the answer."""

from capacc.messages import collected
from capacc.options import Sampling
from capacc.samples.sample_set import SampleSet
from capacc.samples.simulate import simulate
from capacc.system import System


def sampled(system: System, sampling: Sampling, is_checked: bool = True) -> SampleSet:
    """Windows need no check if they only guide a search, which others then bear out."""
    with collected():
        return simulate(system, sampling, is_checked)
