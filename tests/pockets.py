"""A system with a risk that the rough model cannot see, and its exact EUE."""

import itertools

import numpy as np
from scipy.stats import binom
from systems import small, unit
from two_risks import DAY, HOUR, bump, tie

DAILY = 0.8 + 0.2 * bump(HOUR % 24, 17, 3)


def fleet(count, region=None, **more):
    more = {"forced_outage_rate": 0.05, "mttr_h": 24, "region": region} | more
    return [unit(f"{region or 'G'}{i}", 100, **more) for i in range(count)]


def pocket(north_mw=930):
    """Two well-tied zones behind one line. Neither is ever short by itself."""
    days = (DAY < 40) | ((DAY >= 170) & (DAY < 230))
    main = (3400 * DAILY * (0.7 + 0.3 * bump(DAY, 200, 25)))[days]
    north = (north_mw * DAILY * (0.7 + 0.3 * bump(DAY, 20, 8)))[days]
    return small(
        np.c_[main, north / 2, north / 2],
        regions=["M", "N", "O"],
        units=fleet(38, "M") + fleet(5, "N") + fleet(5, "O"),
        lines=[tie("a", "M", "N", 300), tie("b", "N", "O", 1000)],
    )


def pocket_eue(system, more_mw=(0.0, 0.0)):
    """By enumerating the units that are out on each side of the line."""
    main, north = system.load_mw[:, 0], system.load_mw[:, 1:].sum(axis=1)
    eue = 0.0
    for m, n in itertools.product(range(18), range(11)):
        a = 100 * (38 - m) - main + more_mw[0]
        b = 100 * (10 - n) - north + more_mw[1]
        unserved = np.max([0 * a, -a - b, -a - 300, -b - 300], axis=0)  # By the least cut.
        eue += binom.pmf(m, 38, 0.05) * binom.pmf(n, 10, 0.05) * unserved.sum()
    return eue
