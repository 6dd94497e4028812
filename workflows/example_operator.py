"""Write the built-in `storm-study` as the kind of files that an operator publishes.

They are for the recipe on class ratings in docs/recipes.md. All are synthetic.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from capacc.io.cases import storm_study
from capacc.system import bins, calendar

ROTATIONS = (-3, 0, 3)


def write(folder: Path) -> None:
    system = storm_study.build(rotations=ROTATIONS)
    history = system.history
    folder.mkdir(parents=True, exist_ok=True)

    generators = [(unit.name, unit.capacity_mw) for unit in system.units]
    batteries = [(each.name, each.power_mw, each.energy_mwh) for each in system.storage]
    with pd.ExcelWriter(folder / "resource_mix.xlsx") as book:
        sheet = pd.DataFrame(generators, columns=["ELCC Class", "ICAP (MW)"])
        sheet.to_excel(book, sheet_name="Generation", index=False)
        sheet = pd.DataFrame(batteries, columns=["ELCC Class", "Power (MW)", "Energy (MWh)"])
        sheet.to_excel(book, sheet_name="Storage", index=False)

    names = np.array([scenario.name for scenario in system.scenarios])
    years = [scenario.weather_year for scenario in system.scenarios]
    scenario = names[calendar.scenario_of(system)]
    load = {"Scenario": scenario, "Time": system.time, "Load (MW)": system.load_mw[:, 0]}
    pd.DataFrame(load).to_csv(folder / "load_scenarios.csv", index=False)
    rotations = pd.DataFrame({"Scenario": names, "Weather year": years})
    rotations.to_csv(folder / "rotations.csv", index=False)

    performance = pd.DataFrame(history.values, pd.Index(history.time, name="Time"), history.names)
    performance.to_csv(folder / "class_performance.csv")

    found = bins.bins_of(system)
    labels = np.array(found.names)
    past = {"Date": history.dates, "Bin": labels[found.of_history]}
    pd.DataFrame(past).to_csv(folder / "historical_bins.csv", index=False)
    ahead = {"Scenario": scenario[::24], "Date": system.time[::24], "Bin": labels[found.of_day]}
    pd.DataFrame(ahead).to_csv(folder / "scenario_bins.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    write(parser.parse_args().folder)
