"""The simulation inside a clearing: the risk of any fleet, and its slope by every offer."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from capacc.baseline.trials import sampled
from capacc.kernels.layout import Batch, Episodes
from capacc.kernels.tolerances import PAST_TIES_MW
from capacc.market.offers import Offers
from capacc.model.model import Model
from capacc.options import Sampling
from capacc.questions import perturbation
from capacc.questions.evaluate import Question, evaluate, shifted
from capacc.questions.perturbation import NOTHING, Perturbation, as_batch
from capacc.risk.batches import BATCHES, add_by_batch
from capacc.system import System, Unit

LEAST_SHARE = 0.01  # Of each offer in an anchor, so that it is there to be grown.
REACH, SPARE = 0.05, 0.004  # As shares of the system's size.
ROOM = 10  # Times the usual memory for held episodes, as a clearing has some fifty rounds.
GOLDEN = 0.618_033_988_75


class Cut(NamedTuple):
    """What the simulation says of one fleet. Each figure is by batch, and their mean holds."""

    taken: np.ndarray  # (step,): the share of each that is in the fleet
    eue: np.ndarray  # (batch,)
    metric: np.ndarray  # (batch,): that of the target
    saved: np.ndarray  # (batch, resource): MWh for each MW more
    firm_saved: np.ndarray  # (batch, region): the same for a perfect MW


def _sums(
    moves: tuple[np.ndarray, np.ndarray],
    ways: Batch,
    metric: str,
    model: Model,
    _: range,
    episodes: Episodes,
) -> np.ndarray:
    """By batch: EUE, the metric, and the slopes along the ways. Only short samples have any."""
    sums, samples = np.zeros((BATCHES, ways.first.size + 1)), episodes.sample
    there, short = shifted(model, episodes, moves[0]), np.zeros(samples.size, bool)
    for column, name in enumerate(dict.fromkeys(("eue", metric))):
        among = np.flatnonzero(short) if column else None
        for chosen, values in evaluate(*there, Question(as_batch([NOTHING]), name), among):
            add_by_batch(sums[:, column : column + 1], samples[chosen], values)
            short[chosen] = values[:, 0] > 0
    sums[:, 1] = sums[:, column]
    beside = shifted(model, episodes, moves[1])
    for chosen, values in evaluate(*beside, Question(ways, slope="exact"), np.flatnonzero(short)):
        add_by_batch(sums[:, 2:], samples[chosen], values)
    return sums


class Simulation:
    """Fleets are changes to an *anchor*, which is built and sampled. All share its samples.

    Whole periods are the same samples at any anchor, so that moves along with the fleets, to keep
    the changes small and quick. Windows are aimed at their anchor, and so it stays.
    """

    def __init__(
        self, system: System, offers: Offers, metric: str, sampling: Sampling, taken: np.ndarray
    ) -> None:
        self.system, self.offers, self.metric, self.sampling = system, offers, metric, sampling
        self._anchor(offers.cleared_mw(taken))
        kinds = [
            (p.region, p.profile) if isinstance(p, Unit) else (p.region, p.class_, p.table)
            for p in map(system.resources.__getitem__, offers.names)
        ]
        self._kind = np.unique(list(map(repr, kinds)), return_inverse=True)[1]

    def _anchor(self, cleared_mw: np.ndarray) -> None:
        offers = self.offers
        self.baseline = sampled(offers.built(self.system, cleared_mw, LEAST_SHARE), self.sampling)
        self._anchor_mw = np.maximum(cleared_mw, LEAST_SHARE * offers.nameplate_mw)
        self._evaluator = self.baseline.evaluator()
        self.sampling = replace(self.sampling, focus=self._evaluator.is_aimed)
        self.model = model = self._evaluator.model
        self._ways = [perturbation.more_of(model, name) for name in offers.names]
        self._firm = [perturbation.firm(model, region) for region in self.system.regions]
        # A slope taken at a kink need not bound the risk, and the best fleet is often at one.
        nudged = [*self._firm, *(perturbation.more_of(model, name) for name in model.index_of)]
        self._aside = Perturbation.total(
            way * (PAST_TIES_MW * (1 + k * GOLDEN % 1)) for k, way in enumerate(nudged)
        )

    def distance_mw(self, change_mw: np.ndarray) -> float:
        """How far a change moves the risk, roughly: resources of one kind stand for each other."""
        return float(np.abs(np.bincount(self._kind, change_mw)).sum())

    def _move(self, cleared_mw: np.ndarray) -> Perturbation:
        changes = zip(self._ways, (cleared_mw - self._anchor_mw).tolist(), strict=True)
        return Perturbation.total(way * mw for way, mw in changes)

    def is_aimed_at(self, taken: np.ndarray) -> bool:
        """Whether windows are near enough to a fleet to be precise, and miss none of its risk."""
        cleared_mw = self.offers.cleared_mw(taken)
        is_far = self.distance_mw(cleared_mw - self._anchor_mw) > REACH * self.model.size_mw / 2
        if is_far and self._evaluator.is_aimed:
            return False
        return self._evaluator.serves([self._move(cleared_mw)])

    def cut(self, taken: np.ndarray) -> Cut:
        cleared_mw = self.offers.cleared_mw(taken)
        is_far = np.abs(cleared_mw - self._anchor_mw).sum() > REACH * self.model.size_mw
        if is_far and not self._evaluator.is_aimed:
            self._anchor(cleared_mw)
        move = self._move(cleared_mw)
        moves = as_batch([move]).terms, as_batch([move + self._aside]).terms
        worst = move - Perturbation.total(self._firm) * (2 * self.model.carry_step_mw)
        self._evaluator.hold([move, worst], SPARE * self.model.size_mw / len(self._firm), ROOM)
        function = partial(_sums, moves, as_batch([*self._ways, *self._firm]), self.metric)
        means = self._evaluator.reduce("clear", function, [move, worst])
        means *= BATCHES / self.baseline.samples
        saved, firm_saved = np.split(-means[:, 2:], [len(self._ways)], axis=1)
        return Cut(taken, means[:, 0], means[:, 1], saved, firm_saved)
