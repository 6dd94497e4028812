"""Look at a planner's files, and write a system.toml that says how they seem to be meant."""

import os
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from capacc.errors import InputError
from capacc.io.formats.tables import recipe, words
from capacc.io.formats.tables.drafts import Draft, doubts_about, drafts_of, kind_of, questions
from capacc.io.formats.tables.gather import FILE_SUFFIXES, Gatherer
from capacc.io.formats.tables.words import HEADERS
from capacc.io.reading import netcdf, workbooks
from capacc.io.reading.cells import key
from capacc.io.reading.layout import Wanted
from capacc.io.reading.log import Block, Doubt, Log, toml_lines, toml_value
from capacc.io.reading.table import Table
from capacc.messages import collected
from capacc.options import Reading
from capacc.system import System, physics

OPENING = """# How capacc reads this system. Paths start from this file's folder.
# Look over each line marked "guess", and settle each marked "CHOOSE". Then run: capacc check .
"""


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="#   ")


def _tables(
    paths: Sequence[Path], options: Reading
) -> Iterator[tuple[Path, str | None, Table | InputError]]:
    """Yield each file or sheet with its table, or with the error that stops it being read."""
    gatherer = Gatherer(None, Reading())
    wanted = Wanted([word for name in HEADERS for word in words.expected(name)], is_chosen=True)
    for path in paths:
        for sheet in workbooks.Workbook(path).sheets if workbooks.is_workbook(path) else [None]:
            try:
                table = gatherer.read_file(path, sheet, wanted, options)
                table.is_chosen = False
                yield path, sheet, table
            except InputError as error:
                yield path, sheet, error


def _listed(paths: Sequence[Path]) -> list[Path]:
    """Return the paths with each folder replaced by its data files, unless it is a network."""
    known = (*FILE_SUFFIXES, *workbooks.SUFFIXES, *netcdf.SUFFIXES, ".tsv")
    found = []
    for path in paths:
        if not path.exists():
            raise InputError(f"There is no file {path}.")
        if path.is_dir() and not recipe.is_network_folder(path):
            visible = [file for file in path.iterdir() if file.name[0] not in ".~"]
            found += sorted(file for file in visible if file.suffix.lower() in known)
        else:
            found.append(path)
    if not found:
        raise InputError("There are no CSV, Parquet or workbook files there.")
    return list(dict.fromkeys(found))


def _is_network_file(path: Path) -> bool:
    return path.suffix.lower() == ".nc" and not netcdf.has_series(path)


def _dotted(keys: Mapping[str, Any]) -> list[str]:
    """Write a line for each key, and for each inner key, so that one can be changed by itself."""
    lines = []
    for name, value in keys.items():
        if isinstance(value, dict):
            lines += [f"{name}.{line}" for line in toml_lines(value)]
        else:
            lines += toml_lines({name: value})
    return lines


def _at_issue(doubt: Any, columns: Mapping[str, str]) -> set[str]:
    """Return our columns for which the answers to a doubt do not all name the header drafted."""
    offered = [choice["columns"] for choice in getattr(doubt, "choices", ()) if "columns" in choice]
    named = {ours for each in offered for ours in each}
    return {ours for ours in named if any(x.get(ours) != columns.get(ours) for x in offered)}


def _choose(doubt: Any, columns: Mapping[str, str]) -> list[str]:
    """Write a doubt as a comment, and each answer as one line that the user can uncomment.

    `columns` are those that its block was drafted with.
    """
    at_issue = _at_issue(doubt, columns)
    lines = []
    for choice in getattr(doubt, "choices", ()):
        if "columns" in choice:
            choice = {"columns": {c: h for c, h in choice["columns"].items() if c in at_issue}}
        lines += _dotted(choice) if len(_dotted(choice)) < 2 else toml_lines(choice)
    return _comment(f"CHOOSE: {getattr(doubt, 'reason', doubt)}") + [f"# {x}" for x in lines]


def _block(draft: Draft, doubts: Sequence[Doubt]) -> list[str]:
    """Write the lines of one block. A column that is in doubt is left for the user to choose."""
    lines = toml_lines({"file": draft.files if len(draft.files) > 1 else draft.files[0]})
    if draft.sheet:
        lines += toml_lines({"sheet": draft.sheet})
    if draft.is_read and draft.question:
        lines += _comment(f"CHOOSE: {draft.question}")
    filters = _dotted({"without": draft.without, "where": draft.where})
    lines += [f"{line}  # guess" for line in filters]
    at_issue = {ours for doubt in doubts for ours in _at_issue(doubt, draft.columns)}
    columns = {ours: theirs for ours, theirs in draft.columns.items() if ours not in at_issue}
    guessed = {ours for ours, theirs in columns.items() if key(ours) != key(theirs)}
    if columns and (at_issue or guessed):
        if draft.unread:
            lines += _comment(f"Not read: {', '.join(draft.unread)}")
        for ours, line in zip(columns, _dotted({"columns": columns}), strict=True):
            lines.append(f"{line}  # guess" if ours in guessed else line)
    lines += [f"{line}  # guess" for line in _dotted({"constant": draft.constant})]
    return lines + [line for doubt in doubts for line in _choose(doubt, draft.columns)]


def _places(drafts: Sequence[Draft]) -> Iterator[tuple[Draft, Block, str]]:
    """Yield each draft with the block that it becomes, and that block's heading."""
    names = [draft.name for draft in drafts]
    for at, draft in enumerate(drafts):
        name = draft.name
        heading = f"[[{name}]]" if names.count(name) > 1 else f"[{name}]"
        position = sum(each.name == name and each.is_read for each in drafts[:at])
        yield draft, Block(name, position), heading


def _classes_to_fill_in(drafts: list[Draft]) -> list[str]:
    """Write a table of classes for the user to complete, if the files have no outage figures."""
    drafts = [draft for draft in drafts if draft.is_read]
    of_units = [draft for draft in drafts if draft.name in ("classes", "units")]
    if any(
        draft.columns.keys() & {"forced_outage_rate", "mttf_h", "outages_per_year"}
        for draft in of_units
    ):
        return []
    cells = []
    for draft in drafts:
        if "class" in draft.columns:
            cells += draft.table.texts(draft.columns["class"])
    classes = list(dict.fromkeys(filter(None, cells)))[:40] or ["*"]
    advice = "the files have no outage figures. Give each class its own, in place of the dots."
    lines = ["", *_comment(f"CHOOSE: {advice}"), "# [classes]"]
    for name in classes:
        assignment = toml_lines({name: 0})[0].removesuffix("0")
        lines.append(f"# {assignment}{{ forced_outage_rate = ..., mttr_h = ... }}")
    return lines


def _text(top: list[str], drafts: list[Draft], doubts: Sequence[str]) -> str:
    """Write the whole file. Each doubt goes in its own block, or else at the top."""
    blocks = []
    placed = []
    for draft, block, heading in _places(drafts):
        if not draft.is_read:
            lines = [line.removesuffix("  # guess") for line in (heading, *_block(draft, []))]
            blocks += ["", *_comment(f"CHOOSE: {draft.question}"), *(f"# {x}" for x in lines)]
            continue
        here = doubts_about(block, doubts)
        blocks += ["", f"{heading}  # {draft.why}" if draft.why else heading, *_block(draft, here)]
        placed += here
    general = [line for doubt in doubts if doubt not in placed for line in _choose(doubt, {})]
    return "\n".join([OPENING, *top, *general, *blocks, *_classes_to_fill_in(drafts), ""])


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # It is on another drive.
        return path.absolute().as_posix()


def _passed_over(folders: Sequence[Path], listed: Sequence[Path]) -> list[str]:
    """Name the files in these folders that were not listed as data."""
    return [
        f"{path.name} is not a table by its name. If it is one, give it to init by itself."
        for folder in folders
        for path in sorted(folder.glob("[!.~]*"))
        if path.is_file() and path.suffix != ".toml" and not {path, folder} & {*listed}
    ]


def _drafts(
    paths: Sequence[Path], classes: Sequence[Path], folder: Path, options: Reading
) -> tuple[list[Draft], list[str]]:
    """Return a draft for each table in these files, and a sentence on each that is not used.

    Files of one kind and with the same columns share a draft. Its paths start from `folder`.
    """
    drafts: dict[tuple, Draft] = {}
    unused = []
    for path, sheet, table in _tables(paths, options):
        if isinstance(table, InputError):
            unused.append(str(table))
            continue
        label = "classes" if path in classes else sheet or path.stem
        name, why = Log().attempt(kind_of, table, label) or (None, "")
        if name is None:
            unused.append(f"{table.source} is like none of the tables.")
            continue
        for draft in drafts_of(name, table, _relative(path, folder), sheet, why):
            rows = draft.question, repr(draft.where), repr(draft.without)
            shape = draft.name, sheet, tuple(table.columns), rows
            if shape in drafts:
                drafts[shape].files += draft.files
            else:
                drafts[shape] = draft
    return sorted(drafts.values(), key=lambda draft: list(HEADERS).index(draft.name)), unused


def _trial(file: Path, load: Callable[[Path], System]) -> tuple[list[str], list[str]]:
    """Read a first draft. Return what the user must settle, and what is only worth a look."""
    doubts: list[str] = []
    said: list[str] = []
    with collected() as messages:
        try:
            said += physics.surprises(load(file))
        except InputError as error:
            doubts += error.problems
    said += messages
    doubts += [message for message in said if isinstance(message, Doubt)]
    return doubts, [message for message in said if not isinstance(message, Doubt)]


def write(
    paths: Sequence[Path], file: Path, options: Reading, load: Callable[[Path], System]
) -> list[str]:
    """Write a system.toml for these files and folders, and return what to tell the user.

    That is a sentence on each file that is not used, and on the plants that are left out.
    A first draft is read with `load`, and the doubts that this raises go into the final one.
    """
    if file.exists():
        raise InputError(f"{file} already exists. Remove it, or give another --out.")
    listed = _listed(paths)
    unused = _passed_over([path for path in paths if path.is_dir()], listed)
    classes = _listed([Path(options.classes)]) if options.classes else []
    networks = [path for path in listed if path.is_dir() or _is_network_file(path)]
    unused += [f"{path.name}, as a system has one network." for path in networks[1:]]
    tables = [path for path in dict.fromkeys((*listed, *classes)) if path not in networks]
    with collected():  # The trial below gives these messages again.
        drafts, unread = _drafts(tables, classes, file.parent, options)
    unused += unread

    top = toml_lines({k: value for k, value in vars(options).items() if value and k != "classes"})
    if networks:
        top.append(f"network = {toml_value(_relative(networks[0], file.parent))}")
    if not options.timezone:
        top += [
            '# timezone = "America/New_York"  # For local days and clock changes.',
            '# stamp_zone = "UTC"  # If the files are written in another zone.',
        ]
    top += [line for each in unused for line in _comment(f"Not used: {each}")]
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(_text(top, drafts, []), encoding="utf-8")
        doubts, remarks = _trial(file, load)
        for draft, block, _ in _places(drafts):
            doubts += questions(draft, block, doubts) if draft.is_read else []
        for remark in remarks:
            top += _comment(f"Look at this: {remark}")
        file.write_text(_text(top, drafts, doubts), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from None
    asked = [f"Choose in {file.name}: {draft.question}" for draft in drafts if draft.question]
    return [*(f"Not used: {each}" for each in unused), *asked]
