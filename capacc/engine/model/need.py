"""What a question needs of the sampled steps, if skipping the others is to change no result."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Need:
    """All that decides which steps can bear on a question.

    Whatever keeps only some steps (a store, or episodes held in memory) is made for one Need,
    and serves a question only if that `covers` the question's. Otherwise the steps are drawn again.
    """

    loss_mw: np.ndarray
    """The most that a perturbation takes from the margin, by (region, t). One t stands for all."""

    charging_mw: np.ndarray
    """The most that a perturbation can draw from a surplus to charge or repay, by (region, 1)."""

    debt_steps: int
    """The most steps for which demand response can be owed, that of candidates included."""

    any_start: bool = False
    """Whether a perturbation changes the energy with which a storage starts."""

    calls: bool = False
    """Whether a call on demand response matters even where no shortfall comes of it."""

    adds_state: bool = False
    """Whether candidates have storage or demand response, whose past may reach further back."""

    @cached_property
    def every_step(self) -> bool:
        """Return whether no step may be skipped, which an infinite loss asks for."""
        return bool(self.loss_mw.min() == np.inf)

    @property
    def most_mw(self) -> np.ndarray:
        """Return the MW that a step must have to spare to be quiet, by (region, t)."""
        return self.loss_mw + self.charging_mw

    @cached_property
    def summed(self) -> "Need":
        """Return this need summed over the regions, as if they were one."""
        loss_mw = self.loss_mw.sum(axis=0, keepdims=True)
        charging_mw = self.charging_mw.sum(axis=0, keepdims=True)
        return replace(self, loss_mw=loss_mw, charging_mw=charging_mw)

    def covers(self, other: "Need") -> bool:
        """Return whether the steps that are kept for this need are enough for another."""
        about = 1 + 1e-12  # Sums of equal MW may round differently.
        return (
            bool((other.loss_mw <= self.loss_mw * about).all())
            and bool((other.most_mw <= self.most_mw * about).all())
            and other.debt_steps <= self.debt_steps
            and other.any_start <= self.any_start
            and other.calls <= self.calls
            and other.adds_state <= self.adds_state
        )

    @cached_property
    def key(self) -> tuple:
        """Return a small hashable value that is equal for equal needs."""
        digest = hashlib.sha256(self.loss_mw.tobytes() + self.charging_mw.tobytes()).digest()
        return digest, self.debt_steps, self.any_start, self.calls, self.adds_state

    def __dask_tokenize__(self) -> tuple:
        """Identify this need to `caching.key_of`, without hashing its arrays each time."""
        return "Need", self.key
