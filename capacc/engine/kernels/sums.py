"""Sums over samples, for means and their errors."""

import numpy as np

from capacc.engine.kernels.jit import vectorised_kernel


@vectorised_kernel
def add_rows(
    rows: np.ndarray,
    batch: np.ndarray,
    year: np.ndarray,
    by_batch: np.ndarray,
    by_year: np.ndarray,
    nonzero: np.ndarray,
) -> None:
    """Add each row to the sums of its batch, and to those of its year if `by_year` has rows.

    It also counts the values of each column that are not 0.
    """
    columns = rows.shape[1]
    for i in range(rows.shape[0]):
        for k in range(columns):
            by_batch[batch[i], k] += rows[i, k]
            nonzero[k] += rows[i, k] != 0.0
        if by_year.shape[0]:
            for k in range(columns):
                by_year[year[i], k] += rows[i, k]
