"""Sums over samples, for means and their errors."""

import numpy as np

from capacc.engine.kernels.jit import kernel


@kernel
def contrast_sums(
    values: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    scenario: np.ndarray,
    totals: np.ndarray,
) -> np.ndarray:
    """Moments of weighted sums of the columns of values[sample, column], given as a CSR matrix.

    With y for a contrast and x for contrast 0, the rows are: mean, sum of squared deviations, sum
    of products of deviations with those of x, the count of samples that are not zero, and the sums
    of y^4, y^3 x, y^2 x^2 and y x^3. If `totals` has rows, y is added to its scenario's.
    """
    first, column, weight = matrix
    count, contrasts = values.shape[0], first.size - 1
    sums, now, shift = np.zeros((8, contrasts)), np.empty(contrasts), np.empty(contrasts)
    for i in range(count):
        for k in range(contrasts):
            total = 0.0
            for j in range(np.uint64(first[k]), np.uint64(first[k + 1])):
                total += weight[j] * values[i, np.uint64(column[j])]
            now[k] = total
        if i == 0:  # Summing about one of the samples keeps a small variance from cancelling.
            for k in range(contrasts):
                shift[k] = now[k]
        x, lead = now[0], now[0] - shift[0]
        for k in range(contrasts):
            deviation = now[k] - shift[k]
            sums[0, k] += deviation
            sums[1, k] += deviation * deviation
            sums[2, k] += deviation * lead
            sums[3, k] += now[k] != 0.0
        for k in range(contrasts):
            yy, yx = now[k] * now[k], now[k] * x
            sums[4, k] += yy * yy
            sums[5, k] += yy * yx
            sums[6, k] += yx * yx
            sums[7, k] += yx * (x * x)
        for k in range(contrasts if totals.shape[0] else 0):
            totals[scenario[i], k] += now[k]
    lead = sums[0, 0]
    for k in range(contrasts if count else 0):
        sums[1, k] -= sums[0, k] * sums[0, k] / count
        sums[2, k] -= sums[0, k] * lead / count
        sums[0, k] = shift[k] + sums[0, k] / count
    return sums


@kernel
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
