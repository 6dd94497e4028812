"""Tables as lists of rows, written as a folder of CSV files and read back."""

import csv
import warnings

import capacc


def write(folder, grids, encoding="utf-8", **dialect):
    folder.mkdir(exist_ok=True)
    for name, grid in grids.items():
        with open(folder / f"{name}.csv", "w", encoding=encoding, newline="") as file:
            csv.writer(file, **dialect).writerows(grid)
    return folder


def loaded(source, **options):
    """The system, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        system = capacc.load(source, **options)
    return system, "\n".join(str(each.message) for each in caught)


def settled(folder, **options):
    """Load a folder after doing, each time, just what the first problem's message says."""
    lines = []
    for _ in range(4):
        try:
            return loaded(folder, **options)[0]
        except capacc.InputError as error:
            header, *keys = error.problems[0].split("In system.toml:\n")[1].split("\n")
        lines += [header] * (header not in lines)
        lines.insert(lines.index(header) + 1, "\n".join(keys))
        (folder / "system.toml").write_text("\n".join(lines))
    raise AssertionError(lines)
