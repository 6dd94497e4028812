"""Move a system off the kinks of its risk, so that its slopes belong together.

At a kink, as where two storages empty at the same step, each way has a slope of its own on each
side. The slopes of several ways need not then make a plane that lies under the risk. They do at a
system that is next to the kink and not on it.
"""

import math

from capacc.engine import perturbation
from capacc.engine.kernels.tolerances import PAST_TIES_MW
from capacc.engine.model.model import Model
from capacc.engine.perturbation import Perturbation
from capacc.system.description import home_regions, home_resources

GOLDEN = (math.sqrt(5) - 1) / 2
"""No two multiples of the golden ratio have the same fraction, so no two nudges tie again."""


def past_ties(model: Model) -> Perturbation:
    """Return a tiny and different addition to each region, storage and demand response."""
    ways = [perturbation.firm(model, region) for region in home_regions(model.system)]
    own = home_resources(model.system)
    ways += [perturbation.more_of(model, name) for name in model.index_of if name in own]
    sizes_mw = [PAST_TIES_MW * (1 + number * GOLDEN % 1) for number in range(len(ways))]
    return Perturbation.total(way * mw for way, mw in zip(ways, sizes_mw, strict=True))
