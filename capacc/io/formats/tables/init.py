"""Look at a planner's files, and write a system.toml that says how they seem to be meant."""

import os
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from capacc.errors import InputError
from capacc.io.formats.tables import recipe, words
from capacc.io.formats.tables.drafts import Draft, draft_of, kind_of, questions
from capacc.io.formats.tables.gather import FILE_SUFFIXES, Gatherer
from capacc.io.formats.tables.words import COLUMNS, HEADERS
from capacc.io.reading import workbooks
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
    found = []
    for path in paths:
        if not path.exists():
            raise InputError(f"There is no file {path}.")
        known = (*FILE_SUFFIXES, *workbooks.SUFFIXES, ".nc", ".tsv")
        found += (
            sorted(p for p in path.iterdir() if p.suffix.lower() in known and p.name[0] not in ".~")
            if path.is_dir() and not recipe.is_network_folder(path)
            else [path]
        )
    if not found:
        raise InputError("There are no CSV, Parquet or workbook files there.")
    return list(dict.fromkeys(found))


def _dotted(keys: Mapping[str, Any]) -> list[str]:
    """A line for each, so that one can be changed or added by itself."""
    return [
        f"{name}.{line}" if isinstance(value, dict) else line
        for name, value in keys.items()
        for line in toml_lines(value if isinstance(value, dict) else {name: value})
    ]


def _at_issue(doubt: Any, columns: Mapping[str, str]) -> set[str]:
    """The columns in which any of its answers differs from these."""
    offered = (choice.get("columns", {}).items() for choice in getattr(doubt, "choices", ()))
    return {ours for pairs in offered for ours, theirs in pairs if theirs != columns.get(ours)}


def _choose(doubt: Any, columns: Mapping[str, str]) -> list[str]:
    """Each answer is one line. `columns` are those that the block was drafted with."""
    lines, at_issue = [], _at_issue(doubt, columns)
    for choice in getattr(doubt, "choices", ()):
        if "columns" in choice:
            choice = {"columns": {c: h for c, h in choice["columns"].items() if c in at_issue}}
        lines += _dotted(choice) if len(_dotted(choice)) < 2 else toml_lines(choice)
    return _comment(f"CHOOSE: {getattr(doubt, 'reason', doubt)}") + [f"# {x}" for x in lines]


def _block(draft: Draft, doubts: Sequence[Doubt]) -> list[str]:
    keys = {"file": draft.files if len(draft.files) > 1 else draft.files[0]}
    lines = toml_lines(keys | ({"sheet": draft.sheet} if draft.sheet else {}))
    at_issue = {ours for doubt in doubts for ours in _at_issue(doubt, draft.columns)}
    columns = {ours: theirs for ours, theirs in draft.columns.items() if ours not in at_issue}
    if columns and (at_issue or any(key(ours) != key(theirs) for ours, theirs in columns.items())):
        lines += _comment(f"Not read: {', '.join(draft.unread)}") if draft.unread else []
        for pair, line in zip(columns.items(), _dotted({"columns": columns}), strict=True):
            lines.append(line + "  # guess" * (len(set(map(key, pair))) > 1))
    lines += [f"{line}  # guess" for line in _dotted({"constant": draft.constant})]
    return lines + [line for doubt in doubts for line in _choose(doubt, draft.columns)]


def _places(drafts: Sequence[Draft]) -> Iterator[tuple[Draft, Block, str]]:
    """Each with its place in the file, and its heading."""
    for at, draft in enumerate(drafts):
        name, names = draft.name, [other.name for other in drafts]
        heading = f"[[{name}]]" if names.count(name) > 1 else f"[{name}]"
        yield draft, Block(name, names[:at].count(name)), heading


def _text(top: list[str], drafts: list[Draft], doubts: Sequence[str]) -> str:
    lines, placed, rest = [], [], []
    for draft, block, heading in _places(drafts):
        here = [d for d in doubts if isinstance(d, Doubt) and d.block[:2] == block[:2]]
        lines += ["", heading + (f"  # {draft.why}" if draft.why else ""), *_block(draft, here)]
        placed += here
    lines = [OPENING, *top, *(x for d in doubts if d not in placed for x in _choose(d, {})), *lines]
    if not any(
        draft.columns.keys() & {"forced_outage_rate", "mttf_h"}
        for draft in drafts
        if draft.name in ("classes", "units")
    ):
        classes = [
            c
            for d in drafts
            if d.name in COLUMNS and (h := d.columns.get("class"))
            for c in d.table.texts(h)
        ]
        rest += _comment(
            "CHOOSE: the files have no outage figures. Give each class its own, in place of the "
            "dots."
        )
        rest += [
            "# [classes]",
            *(
                f"# {toml_lines({name: 0})[0][:-1]}{{ forced_outage_rate = ..., mttr_h = ... }}"
                for name in list(dict.fromkeys(filter(None, classes)))[:40] or ["*"]
            ),
        ]
    return "\n".join([*lines, *[""] * bool(rest), *rest, ""])


def write(
    paths: Sequence[Path], file: Path, options: Reading, load: Callable[[Path], System]
) -> list[str]:
    """A first draft is read with `load`, to find the doubts. Returns what is not used."""
    if file.exists():
        raise InputError(f"{file} already exists. Remove it, or give another --out.")
    folders, paths, drafts = list(filter(Path.is_dir, paths)), _listed(paths), list[Draft]()
    unused = [
        f"{path.name} is not a table by its name. If it is one, give it to init by itself."
        for folder in folders
        for path in sorted(folder.glob("[!.~]*"))
        if path.is_file() and path.suffix != ".toml" and not {path, folder} & {*paths}
    ]
    top = toml_lines({k: value for k, value in vars(options).items() if value and k != "classes"})
    classes = _listed([Path(options.classes)]) if options.classes else []

    def relative(path: Path) -> str:
        try:
            return Path(os.path.relpath(path, file.parent)).as_posix()
        except ValueError:  # On another drive.
            return path.absolute().as_posix()

    networks = [path for path in paths if path.suffix.lower() == ".nc" or path.is_dir()]
    top += [f"network = {toml_value(relative(path))}" for path in networks[:1]]
    unused += [f"{path.name}, as a system has one network." for path in networks[1:]]
    paths = [path for path in dict.fromkeys((*paths, *classes)) if path not in networks]
    if not options.timezone:
        top += [
            '# timezone = "America/New_York"  # For local days and clock changes.',
            '# stamp_zone = "UTC"  # If the files are written in another zone.',
        ]
    with collected():
        for path, sheet, table in _tables(paths, options):
            if isinstance(table, InputError):
                unused.append(str(table))
                continue
            label = "classes" if path in classes else sheet or path.stem
            name, why = Log().attempt(kind_of, table, label) or (None, "")
            if name is None:
                unused.append(f"{table.source} is like none of the tables.")
                continue
            twin = next(
                (
                    d
                    for d in drafts
                    if (d.name, d.sheet, list(d.table.columns))
                    == (name, sheet, list(table.columns))
                ),
                None,
            )
            if twin:
                twin.files.append(relative(path))
                continue
            drafts.append(draft_of(name, table, relative(path), sheet, why))
    top += [line for each in unused for line in _comment(f"Not used: {each}")]
    drafts.sort(key=lambda draft: list(HEADERS).index(draft.name))
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(_text(top, drafts, []), encoding="utf-8")
        with collected() as messages:
            try:
                doubts, raised = [], physics.surprises(load(file))
            except InputError as error:
                doubts, raised = list(error.problems), []
        raised += messages
        doubts += [message for message in raised if isinstance(message, Doubt)]
        for draft, block, _ in _places(drafts):
            doubts += questions(draft, block, doubts)
        for message in (message for message in raised if not isinstance(message, Doubt)):
            top += _comment(f"Look at this: {message}")
        file.write_text(_text(top, drafts, doubts), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from None
    return unused
