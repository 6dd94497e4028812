"""Whether the lines can serve every region, for many steps at once and with no search for flows.

They can if and only if each group of regions has enough of its own and of what its lines can bring
in (Gale, 1957). Only groups that hang together need be tried, and with few regions those are few.

The array `terms` is by (row, step). Its rows are each region's surplus, each link's MW forward and
back, and then two of working room. A *cut* says which of the rows add up for one group.
"""

import numpy as np

from capacc.engine.kernels.jit import helper

MOST_REGIONS = 6  # With more, a search for flows is quicker.


def cuts_of(regions: int, links: np.ndarray) -> np.ndarray:
    """Return the cuts by (cut, row of the terms). There are none for one region, or for many.

    >>> cuts_of(2, np.array([(0, 1)], [("origin", int), ("end", int)])).astype(int).tolist()
    [[1, 0, 0, 1], [0, 1, 1, 0], [1, 1, 0, 0]]
    """
    ends = zip(links["origin"].tolist(), links["end"].tolist(), strict=True)
    ways = [way for origin, end in ends for way in ((origin, end), (end, origin))]
    groups = []
    if 1 < regions <= MOST_REGIONS:
        groups = [frozenset([region]) for region in range(regions)]
    for group in groups:  # Each grows by one neighbour at a time, and the loop takes those too.
        larger = (group | {source} for source, target in ways if target in group)
        groups += [each for each in dict.fromkeys(larger) if each not in groups]
    cuts = np.zeros((len(groups), regions + len(ways)), bool)
    for cut, group in zip(cuts, groups, strict=True):
        cut[:regions] = [region in group for region in range(regions)]
        cut[regions:] = [target in group and source not in group for source, target in ways]
    return cuts


@helper
def find_least_cut(cuts: np.ndarray, terms: np.ndarray, count: int) -> None:
    """Write to the last row of `terms` the MW that the worst group has spare, for `count` steps."""
    total_mw = terms[-2]
    least_mw = terms[-1]
    least_mw[:count] = np.inf
    for cut in range(cuts.shape[0]):
        total_mw[:count] = 0.0
        for row in range(cuts.shape[1]):
            if cuts[cut, row]:
                mw = terms[row]
                for i in range(np.uint64(count)):
                    total_mw[i] += mw[i]
        for i in range(np.uint64(count)):
            least_mw[i] = min(least_mw[i], total_mw[i])
