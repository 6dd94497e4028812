"""Time riskmodels on the system in an .npz file. benchmark.py runs this in its environment.

It has no storage, so the battery is left out. Its traces stay in memory, which is its fastest way.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from riskmodels.adequacy.acg_models import Sequential

AT_ONCE = 500


def main(file: str, samples: int) -> None:
    data = dict(np.load(file))
    fails, steps = data["rate"] > 0, data["load_mw"].size
    net_mw = (data["load_mw"] - data["mw"][~fails].sum(axis=0)).astype(np.float32)
    units = {
        "capacity": data["mw"][fails].max(axis=1).round(),
        "availability": 1 - data["rate"][fails],
        "mttr": data["mttr_h"][fails],
    }
    # It has no profiles either, so a unit's fall below its highest output is added to the load.
    net_mw += units["availability"] @ (units["capacity"][:, None] - data["mw"][fails])
    fleet, unserved_mwh = Sequential.from_generator_df(pd.DataFrame(units)), 0.0
    core, wall = time.process_time(), time.perf_counter()
    for seed in range(samples // AT_ONCE):
        chains = fleet.transition_matrices, fleet.chain_states
        available_mw = Sequential.simulate_chains(AT_ONCE, steps, *chains, seed=seed + 1)
        unserved_mwh += float(np.maximum(net_mw - available_mw, 0).sum())
    times = {"core_s": time.process_time() - core, "wall_s": time.perf_counter() - wall}
    print(json.dumps({"baseline": times, "eue": unserved_mwh / samples}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
