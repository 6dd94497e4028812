"""Reading 30 years of hourly profiles: time against pandas, and peak memory, each in a process."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from benchmark import child

TIMED = "import time, pandas, capacc.io.sources\n"
TIMED += "import capacc.io.formats.tables.assemble, capacc.io.formats.pypsa\n"
TIMED += "start = time.perf_counter(); {}; print(time.perf_counter() - start)"


def write(folder: Path, profiles: int) -> float:
    """Returns the MB of the profiles."""
    random, times = np.random.default_rng(1), pd.date_range("1990", "2020", freq="h")[:-1]
    time = {"time": times.strftime("%Y-%m-%d %H:%M")}
    load = pd.DataFrame(time | {"load_mw": random.uniform(500, 900, times.size).round(1)})
    load.to_csv(folder / "load.csv", index=False)
    names = [f"site {i}" for i in range(profiles)]
    units = pd.DataFrame({"name": names, "class": "Wind", "capacity_mw": 50, "profile": names})
    units.to_csv(folder / "units.csv", index=False)
    table = pa.table(time | {name: random.random(times.size).round(3) for name in names})
    pyarrow.csv.write_csv(
        table, folder / "profiles.csv", pyarrow.csv.WriteOptions(quoting_style="none")
    )
    return (folder / "profiles.csv").stat().st_size / 1e6


def main() -> None:
    print("| Profiles | File MB | Seconds | Against pandas.read_csv | Peak GB |\n|" + "---|" * 5)
    for profiles, turns in ((50, 5), (500, 1)):
        with tempfile.TemporaryDirectory() as folder:
            size_mb = float(child(sys.executable, __file__, folder, profiles)[0])
            codes = (f"capacc.load({folder!r})", f"pandas.read_csv({folder!r} + '/profiles.csv')")
            runs = [
                [child(sys.executable, "-W", "ignore", "-c", TIMED.format(code)) for code in codes]
                for _ in range(turns)
            ]
        ours, theirs = np.median([[float(text) for text, _ in run] for run in runs], axis=0)
        peak_gb = runs[0][0][1]["peak_mb"] / 1000
        print(f"| {profiles} | {size_mb:.0f} | {ours:.1f} | {ours / theirs:.1f} | {peak_gb:.2f} |")


if __name__ == "__main__":
    # A child inherits its parent's peak memory, so the files are written in a process of their own.
    print(write(Path(sys.argv[1]), int(sys.argv[2]))) if sys.argv[1:] else main()
