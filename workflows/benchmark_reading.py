"""Reading long series from CSV and Parquet: time against pandas, and peak memory."""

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


def write_scenarios(folder: Path, profiles: int) -> float:
    """Write 52 scenarios of one year as Parquet, and return the MB of the load and the profiles."""
    random = np.random.default_rng(1)
    times = pd.date_range("2030", "2031", freq="h")[:-1]
    index = {"scenario": np.repeat([f"weather {i}" for i in range(52)], times.size)}
    index["time"] = np.tile(times, 52)
    size = 52 * times.size
    load = pd.DataFrame(index | {"load_mw": random.uniform(500, 900, size).round(1)})
    load.to_parquet(folder / "load.parquet")
    names = [f"site {i}" for i in range(profiles)]
    units = pd.DataFrame({"name": names, "class": "Wind", "capacity_mw": 50, "profile": names})
    units.to_csv(folder / "units.csv", index=False)
    shares = pd.DataFrame(index | {name: random.random(size).round(3) for name in names})
    shares.to_parquet(folder / "profiles.parquet")
    return sum(file.stat().st_size for file in folder.glob("*.parquet")) / 1e6


def main() -> None:
    print("| Files | Profiles | MB | Seconds | Against pandas | Peak GB |\n|" + "---|" * 6)
    runs_of = [("csv", 50, 5), ("csv", 500, 1), ("parquet", 5, 5), ("parquet", 50, 5)]
    for kind, profiles, turns in runs_of:
        with tempfile.TemporaryDirectory() as folder:
            size_mb = float(child(sys.executable, __file__, kind, folder, profiles)[0])
            tables = ["profiles"] if kind == "csv" else ["load", "profiles"]
            by_pandas = [f"pandas.read_{kind}({folder!r} + '/{each}.{kind}')" for each in tables]
            codes = (f"capacc.load({folder!r})", "; ".join(by_pandas))
            runs = [
                [child(sys.executable, "-W", "ignore", "-c", TIMED.format(code)) for code in codes]
                for _ in range(turns)
            ]
        ours, theirs = np.median([[float(text) for text, _ in run] for run in runs], axis=0)
        figures = f"{ours:.2f} | {ours / theirs:.1f} | {runs[0][0][1]['peak_mb'] / 1000:.2f}"
        print(f"| {kind} | {profiles} | {size_mb:.0f} | {figures} |")


if __name__ == "__main__":
    if sys.argv[1:]:  # A child inherits its parent's peak memory, so another one writes the files.
        writer = {"csv": write, "parquet": write_scenarios}[sys.argv[1]]
        print(writer(Path(sys.argv[2]), int(sys.argv[3])))
    else:
        main()
