"""Whether the lines can serve every region, for many steps at once and with no search for flows.

They can if and only if each group of regions has enough of its own and of what its lines can bring
in (Gale, 1957). Only groups that hang together need be tried, and with few regions those are few.

`terms` has a column for each step. Its rows are each region's surplus, each link's MW forward and
back, and then two of working room. A *cut* says which of them add up for one group.
"""

import itertools

import numpy as np

from capacc.engine.kernels.jit import helper

MOST_REGIONS = 6  # With more, a search for flows is quicker.


def cuts_of(regions: int, links: np.ndarray) -> np.ndarray:
    """By (cut, row of the terms). There are none for one region, or for many.

    >>> cuts_of(2, np.array([(0, 1)], [("origin", int), ("end", int)])).astype(int).tolist()
    [[1, 0, 0, 1], [0, 1, 1, 0], [1, 1, 0, 0]]
    """
    ends = list(zip(links["origin"].tolist(), links["end"].tolist(), strict=True))
    ways = [way for a, b in ends for way in ((a, b), (b, a))]
    groups = [frozenset([region]) for region in range(regions * (1 < regions <= MOST_REGIONS))]
    for group in groups:  # Each grows by one neighbour at a time.
        larger = (group | {a} for a, b in ways if b in group)
        groups += [each for each in dict.fromkeys(larger) if each not in groups]
    rows = (
        [*(r in group for r in range(regions)), *(b in group and a not in group for a, b in ways)]
        for group in groups
    )
    return np.fromiter(itertools.chain(*rows), bool).reshape(len(groups), regions + len(ways))


@helper
def find_least_cut(cuts: np.ndarray, terms: np.ndarray, count: int) -> None:
    """Put into the last row of the first `count` columns the MW that the worst group has spare."""
    total_mw, least_mw = terms[-2], terms[-1]
    least_mw[:count] = np.inf
    for cut in range(cuts.shape[0]):
        total_mw[:count] = 0.0
        for row in range(cuts.shape[1]):
            mw = terms[row]
            for i in range(np.uint64(count * cuts[cut, row])):
                total_mw[i] += mw[i]
        for i in range(np.uint64(count)):
            least_mw[i] = min(least_mw[i], total_mw[i])
