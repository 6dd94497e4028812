"""Carry an estimate's errors through a calculation that is too slow to repeat for every batch.

A market is a linear program, which cannot be solved for each of 256 batches. It would also say
little, as one batch moves the figures too little to change which offers are taken. So the batches
are put into 16 groups, and the calculation is repeated on 15 *halves* of those groups. A half
strays from the whole by about the whole's own error. This is balanced repeated replication, and the
halves are the rows of a Hadamard matrix.

An array of *replicates* has the whole first, then the halves, and then the samples without each
weather year.
"""

import numpy as np
from scipy.linalg import hadamard
from scipy.special import ndtri

from capacc.stats.estimate import BATCHES, Estimate

GROUPS = 16
"""An error from this many is good to about 18%. Each one more is another run of the calculation."""

HALVES = GROUPS - 1
OF_HALVES = slice(1, GROUPS)
OF_YEARS = slice(GROUPS, None)

_SIGNS = hadamard(GROUPS)[1:]
"""By (half, group): 1 if the half leaves the group out, and -1 if it takes it twice."""

_IN_GROUP = BATCHES // GROUPS


def _normal_scores() -> np.ndarray:
    """Return a number for each half, spread like a standard normal and in a mixed order."""
    ranks = np.arange(HALVES) * 4 % HALVES
    scores = ndtri((ranks + 0.5) / HALVES)
    return scores / scores.std()


def replicates_of(figure: Estimate) -> np.ndarray:
    """Return the replicates of a figure, along a new first axis.

    Any numerical error moves the halves too, each by a normal score of its own.
    """
    group_moves = figure.batch_moves.reshape(*figure.shape, _IN_GROUP, GROUPS).sum(axis=-2)
    half_moves = group_moves @ _SIGNS.T + figure.numerical[..., None] * _normal_scores()
    whole = figure.value[..., None]
    return np.moveaxis(np.concatenate([whole, whole + half_moves, figure.years], axis=-1), -1, 0)


def estimate_of(replicates: np.ndarray) -> Estimate:
    """Return the estimate that has these replicates, by the inverse Hadamard transform.

    Each group's move is shared out among its batches, with signs that alternate. The shares add up
    to the move, and their squares to the group's part of the variance. Such estimates are paired
    with each other, and hardly at all with those that come straight from batches.

    >>> replicates = np.r_[5.0, 5 + 0.3 * _normal_scores()]
    >>> figure = estimate_of(replicates)
    >>> round(float(figure.stderr), 9), bool(np.allclose(replicates_of(figure), replicates))
    (0.3, True)
    """
    values = np.moveaxis(np.asarray(replicates, float), 0, -1)
    whole = values[..., 0]
    with np.errstate(invalid="ignore"):
        group_moves = (values[..., OF_HALVES] - whole[..., None]) @ _SIGNS / GROUPS
    swing = np.sqrt((GROUPS / HALVES - 1 / _IN_GROUP) / _IN_GROUP)
    shares = 1 / _IN_GROUP + swing * (-1) ** np.arange(_IN_GROUP)
    batch_moves = (shares[:, None] * group_moves[..., None, :]).reshape(*whole.shape, BATCHES)
    batches = whole[..., None] + batch_moves
    return Estimate(whole, batches, values[..., OF_YEARS], np.zeros(whole.shape))


def stderr(replicates: np.ndarray) -> np.ndarray:
    """Return the error of sampling: the root mean square by which the halves stray."""
    return np.sqrt(np.mean(np.square(replicates[OF_HALVES] - replicates[0]), axis=0))
