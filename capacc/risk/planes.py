"""The risk of any mix of resources, with its slope by each: the oracle of a cutting-plane method.

The risk is EUE or, for a target in LOLD or LOLH, the firm MW that the mix lacks to meet it. One
pass over the samples gives the risk and all its slopes, which make a plane that touches it. The
risk also states how far such planes can be trusted, so a search need not know what it is.
"""

import copy
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from capacc.engine import perturbation
from capacc.engine.evaluate import UNPERTURBED, Question, evaluate, shifted
from capacc.engine.kernels.layout import Episodes
from capacc.engine.model.model import Model
from capacc.engine.perturbation import as_batch
from capacc.errors import InputError
from capacc.risk.lack import Bell, LackFinder, Survey, Surveyor
from capacc.risk.risk import REFERENCE, Risk
from capacc.risk.ties import past_ties
from capacc.samples import tasks
from capacc.samples.drawing.episodes import narrowed
from capacc.samples.mixes import MixSamples
from capacc.stats.estimate import Estimate

PRECISION = 1 / 8
"""Near its best mix, a cost rises with the square of the distance. A plane that misses the risk by
this share of stderr² / scale therefore moves the mix by at most half of its own error."""

NOISE = 0.03
"""Slopes smooth over jumps that the risk itself has. Between mixes that chance could not tell
apart, the risk then strays from its planes by about this share of its standard error."""

CHECKED_SAMPLES = 2048
"""This many samples show any bias of smoothing that is large enough to matter."""


class Plane(NamedTuple):
    """What the samples say of one point."""

    risk: Estimate
    saved: Estimate  # (coordinate,): the fall in risk for each MW more
    bump: Estimate  # What a count adds to the smoothed risk, whose slopes these are.
    at: np.ndarray  # Where the slopes were taken. For a count, that has the MW which are lacking.
    scale: float  # A change of the risk that is large: the EUE itself, or a count's depth.

    @property
    def precision(self) -> float:
        """Return how far planes may miss the risk, and still find the best mix within its error."""
        return PRECISION * float(self.risk.plain_stderr) ** 2 / self.scale if self.scale else 0.0


class MixRisk:
    """The EUE of the points of a space, all on the same samples.

    The slopes of a *guide*, which only steers a search, need not be exact at a kink.
    """

    def __init__(self, mixes: MixSamples, is_guide: bool = False) -> None:
        self.mixes = mixes
        self.space = mixes.space
        self.is_guide = is_guide

    def copied(self, is_guide: bool) -> Self:
        """Return the same risk, with samples that can be changed without changing these."""
        other = copy.copy(self)
        other.mixes = copy.copy(self.mixes)
        other.is_guide = is_guide
        return other

    @property
    def is_random(self) -> bool:
        return self.mixes.samples.model.is_random

    @property
    def noise(self) -> float:
        """The share of its standard error by which the risk may stray from any planes.

        If that is not 0, the planes give an estimate of the least cost, and no bound.
        """
        return 0.0 if Risk(self.mixes.samples).is_locally_straight else NOISE

    @property
    def cause_of_noise(self) -> str:
        return "an EUE that jumps with demand response"

    @property
    def guarantee(self) -> str:
        """What can be said of a mix that is the best by the planes."""
        if self.noise:
            return (
                "Demand response that is paid back or rationed makes EUE jump, so it is not "
                "convex. The gap is an estimate, and no bound."
            )
        if self.space.system.storage or self.space.system.demand_response:
            return (
                "Storage and demand response have no foresight, so EUE need not be convex. The gap "
                "assumes that it is, and so a cheaper fleet cannot quite be ruled out."
            )
        return (
            "EUE is convex here, so on the clearing's samples no fleet does better than the bound."
        )

    @property
    def cautions_for_a_mix(self) -> list[str]:
        """The reasons to doubt the best mix of several resources, however many samples found it."""
        return []

    def plane(self, point: np.ndarray) -> Plane:
        """Return the risk of a point and its slopes, from one pass."""
        mixes = self.mixes
        mixes.follow(point)
        samples = mixes.samples
        outcomes = partial(
            _eue_and_slopes,
            as_batch([mixes.move_to(point)]).terms,
            as_batch([past_ties(samples.model)]).terms,
            Question(as_batch(mixes.ways), slope="one-sided" if self.is_guide else "exact"),
            samples.draws.seed,
        )
        function = partial(tasks.summed, outcomes, 1 + point.size, samples.draws, samples.years)
        means = mixes.reduce(point, function).mean()
        eue = means[0]
        return Plane(eue, -means[1:], 0 * eue, point, float(eue))

    def check_slopes(self, point: np.ndarray) -> None:
        """Warn if smoothing has biased the factors or the worth of a firm MW at a point."""
        if not self.noise:
            return
        mixes, space = self.mixes, self.space
        samples = mixes.samples.head(max(CHECKED_SAMPLES, mixes.samples.count // 8))
        move = mixes.move_to(point)
        ways = [perturbation.firm(samples.model), *mixes.ways[space.resources]]
        Risk(samples.centred(move)).slope([move], ways, "clear", [REFERENCE, *space.names])


def _eue_and_slopes(
    move: np.ndarray,
    nudge: np.ndarray,
    slopes: Question,
    seed: int,
    model: Model,
    episodes: Episodes,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the unserved energy of each sample after a move, and its slopes after a nudge too."""
    model, moved = shifted(model, episodes, move)
    moved = narrowed(model, seed, moved)
    position = episodes.sample.searchsorted(moved.sample)
    eue = np.zeros(moved.sample.size)
    for chosen, values in evaluate(model, moved, Question(UNPERTURBED)):
        eue[chosen] = values[:, 0]
    # A sample that is not short has a slope only if outcomes jump.
    among = None if model.has_jumps else np.flatnonzero(eue)
    for chosen, values in evaluate(*shifted(model, moved, nudge), slopes, among):
        yield position[chosen], np.column_stack([eue[chosen], values])


class MixLack(MixRisk):
    """The firm MW that the points of a space lack to meet a target in LOLD or LOLH."""

    def __init__(
        self, mixes: MixSamples, metric: str, target: float, is_guide: bool = False
    ) -> None:
        super().__init__(mixes, is_guide)
        self._metric = metric
        self._target = f"{metric}={target:g}"
        self._finder = LackFinder(target, self.space.firm, self.space.size_mw)
        self._last: Plane | None = None

    @property
    def noise(self) -> float:
        return NOISE

    @property
    def cause_of_noise(self) -> str:
        return "a target that counts days or hours"

    @property
    def guarantee(self) -> str:
        metric = self._metric.upper()
        return (
            f"This fleet meets {self._target} on the clearing's samples, and factors are the firm "
            f"MW that hold {metric}. {metric} is a count, and need not be convex, so another fleet "
            "may meet it for less: the gap is an estimate, and no bound."
        )

    @property
    def cautions_for_a_mix(self) -> list[str]:
        if not self.mixes.samples.model.has_jumps:
            return []
        return [
            f"With demand response that is rationed or paid back, {self._metric} is far from "
            "convex. Another mix may cost about as little as the cleared fleet, and have prices "
            "and MW that are many errors away. Try another --seed, or a target in eue."
        ]

    def plane(self, point: np.ndarray) -> Plane:
        mixes, firm = self.mixes, self.space.firm
        mixes.follow(point)
        surveyor = Surveyor(
            self._metric,
            mixes.samples.draws,
            mixes.samples.years,
            as_batch([mixes.move_to(point)]).terms,
            as_batch(mixes.ways),
            firm[self.space.regions],
        )

        def survey(at: Bell) -> Survey:
            worst = point + firm * at.band.least_mw
            return mixes.reduce(worst, partial(surveyor.survey, at), Survey.merged)

        guess_mw = self._last.saved.value @ (self._last.at - point) if self._last else 0.0
        lack = self._finder.find(survey, guess_mw)
        if lack is None:
            raise InputError(
                f"No amount of firm capacity brings this system to {self._target}. Check the "
                "target's size and unit."
            )
        at = point + firm * float(lack.mw)
        self._last = Plane(lack.mw, lack.saved, lack.bump_mw, at, lack.depth_mw)
        return self._last

    def check_slopes(self, point: np.ndarray) -> None:
        """Do nothing. The rate of a threshold is exact, even at a jump."""
