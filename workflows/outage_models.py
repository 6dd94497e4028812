"""Rate the classes of `storm-study` by three models of the same outage history."""

import warnings

import numpy as np

import capacc
from capacc.io.cases import storm_study
from capacc.system import bins

UNIT_MW = 500  # With mean rates, each thermal class is cut into units of about this size.
REPAIR_H = 48
SHOWN = ["Nuclear", "Coal", "Gas CC", "Gas CT", "Gas CT, dual fuel", "Storage, 4 h"]
SAMPLES = 40_000


def with_mean_rates(system: capacc.System) -> capacc.System:
    """Thermal units fail independently, at the mean rate of the day's bin."""
    units = [unit for unit in system.units if unit.class_ not in storm_study.THERMAL]
    rates = {}
    for name, (class_mw, *_) in storm_study.THERMAL.items():
        rates[f"{name} out"] = 1 - bins.expected(system, system.history.column(name))
        count = round(class_mw / UNIT_MW)
        outages = {"forced_outage_rate": f"{name} out", "mttr_h": REPAIR_H}
        units += [
            capacc.Unit(name=f"{name} {i}", class_=name, capacity_mw=class_mw / count, **outages)
            for i in range(count)
        ]
    return system.replace(units=units, series=rates, varying_outages="share")


def replayed(system: capacc.System) -> capacc.System:
    """Each weather year has the availability that it had."""
    history = system.history
    profiles = {name: np.array(history.column(name)) for name in history.names}
    return system.replace(history=None, profiles=profiles)


def row(name: str, system: capacc.System) -> str:
    """Scale the load to one day in ten years, and return the load and the factors there."""
    scale = capacc.calibrate(capacc.simulate(system, SAMPLES), "lold=0.1").load_scale.item()
    baseline = capacc.simulate(system.scale_load(scale), SAMPLES)
    factors = capacc.accredit(baseline, by="class").factor.sel(resource=SHOWN).values
    cells = [f"{scale:.3f}", f"{baseline.metrics().lold.item():.2f}"]
    return f"| {name} | {' | '.join(cells + [f'{x:.2f}' for x in factors])} |"


def main() -> None:
    warnings.simplefilter("ignore", capacc.CapaccWarning)
    drawn = storm_study.build(rotations=[0])  # A rotation of a replayed year is only a copy.
    print(f"| Model | Load scale | LOLD | {' | '.join(SHOWN)} |")
    print("|" + "---|" * (3 + len(SHOWN)))
    print(row("Mean rates", with_mean_rates(drawn)))
    print(row("Days drawn", drawn))
    print(row("Years replayed", replayed(drawn)))


if __name__ == "__main__":
    main()
