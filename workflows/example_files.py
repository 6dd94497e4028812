"""Write the files of docs/guide.md, shaped as a planner's often are. All are synthetic.

The weather and the fleet are those of the built-in `new-england`. The prices are made up.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import capacc

YEARS = 6
FUELS = {"CC": "Gas", "CT": "Gas", "Peaker": "Oil", "Steam": "Oil", "Solar PV": "Solar"}
FUELS |= {"BTM PV": "Solar", "Land wind": "Wind", "Offshore wind": "Wind"}
SHAPES = {"pv": "sun", "rooftop pv": "sun", "land wind": "wind", "offshore wind": "sea wind"}
SHAPES |= {"river": "river"}


def write(folder: Path) -> None:
    system, random = capacc.load("new-england"), np.random.RandomState(1)
    steps = sum(scenario.steps for scenario in system.scenarios[:YEARS])
    time = pd.DatetimeIndex(system.time[:steps], name="Timestamp")
    kinds = [unit.name.rsplit(" ", 1)[0] for unit in system.units]
    units = pd.DataFrame(
        {
            "Unit Name": [unit.name for unit in system.units],
            "Fuel Type": [FUELS.get(kind, kind) for kind in kinds],
            "Capacity (MW)": [unit.capacity_mw for unit in system.units],
            "EFORd (%)": [100 * (unit.forced_outage_rate or 0) for unit in system.units],
            "MTTR (h)": [unit.mttr_h for unit in system.units],
            "Profile": [SHAPES.get(unit.profile or "") for unit in system.units],
        }
    ).round(1)
    stores = pd.DataFrame(
        {
            "Name": [store.name for store in system.storage],
            "Type": "Storage",
            "Power (MW)": [store.power_mw for store in system.storage],
            "Energy (MWh)": [store.energy_mwh for store in system.storage],
            "RTE": [store.round_trip_efficiency for store in system.storage],
        }
    )
    shapes = {new: system.profiles[old][:steps] for old, new in reversed(SHAPES.items())}
    oil = units.loc[units["Fuel Type"] == "Oil", "Unit Name"]
    prices = dict(zip(oil, 1000 * random.randint(30, 90, len(oil)), strict=True))
    prices |= {"New solar": 6000, "New battery": 35_000}

    folder.mkdir(parents=True)
    with pd.ExcelWriter(folder / "fleet.xlsx") as book:
        units.to_excel(book, sheet_name="Generators", index=False)
        stores.to_excel(book, sheet_name="Batteries", index=False)
    pd.DataFrame({"Demand (MW)": system.load_mw[:steps, 0]}, time).to_csv(folder / "load.csv")
    pd.DataFrame(shapes, time).to_csv(folder / "profiles.csv")
    offers = pd.DataFrame({"price": prices, "assumed_mw": {"New solar": 4000, "New battery": 3000}})
    offers.rename_axis("name").to_csv(folder / "offers.csv")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="A new one.")
    write(parser.parse_args().folder)
