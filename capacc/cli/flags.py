"""The options that commands share, in groups. Nothing heavy is imported here."""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from capacc.errors import noting_warnings, warn

NOTED: ContextVar[list[str]] = ContextVar("noted")
"""The warnings of the command that is running, from the parsing of its options on."""


class Command(TyperCommand):
    """Says so when an option that takes one value is given several, of which the last is used."""

    def parse_args(self, context: Any, arguments: list[str]) -> list[str]:
        NOTED.set(context.with_resource(noting_warnings()))
        values, _, order = self.make_parser(context).parse_args(list(arguments))
        for option in dict.fromkeys(order):
            takes_one = not (option.multiple or getattr(option, "is_flag", False))
            if takes_one and (times := order.count(option)) > 1:
                last = values[option.name]
                warn(f"{option.opts[0]} is given {times} times. Only the last, {last}, is used.")
        return super().parse_args(context, arguments)


def flag(help: str, *names: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(
        *names, help=help, metavar=metavar, show_default=more.pop("show", False), **more
    )


def _count(text: str | int) -> int:
    """So that 1e6 and 1,000,000 will do."""
    try:
        number = float(str(text).replace(",", ""))
        if number >= 1 and number == int(number):
            return int(number)
    except (ValueError, OverflowError):
        pass
    raise typer.BadParameter(f"{text} is not a whole number above 0.")


def count(help: str) -> Any:
    return flag(help, metavar="N", parser=_count)


SystemName = Annotated[
    str,
    typer.Argument(
        metavar="SYSTEM",
        show_default=False,
        help="rts-gmlc, ieee-rts-79 or new-england; or a folder of tables, an RTS-GMLC folder, "
        "a .xlsx or .pras file, or a store.",
    ),
]
Json = Annotated[bool, flag("Print one JSON object instead of tables.", "--json")]
Risk = Annotated[str, flag("mean, cvar:0.95 or quantile:0.99.", metavar="MEASURE", show=True)]
Reference = Annotated[
    str | None,
    flag("Where firm MW and added load go. Default: spread by load share.", metavar="REGION"),
]


@dataclass
class Reading:
    load_scale: Annotated[float | None, flag("Multiply the load.", metavar="X")] = None
    copper_plate: Annotated[bool, flag("Merge the regions.", "--copper-plate")] = False
    retire: Annotated[
        list[str] | None, flag("Remove a resource or class. Repeatable.", metavar="NAME")
    ] = None
    season: Annotated[
        str | None, flag("Count only a season (summer) or months (6-9).", metavar="WHEN")
    ] = None
    scenario: Annotated[str | None, flag("Use one scenario only.", metavar="NAME")] = None
    storage_policy: Annotated[
        str | None, flag("time-to-go (default) or priority.", metavar="POLICY")
    ] = None
    timezone: Annotated[
        str | None, flag("Of local times, like America/New_York.", metavar="ZONE")
    ] = None
    date_order: Annotated[str | None, flag("For dates like 01/02/2030.", metavar="dmy|mdy")] = None
    decimal: Annotated[str | None, flag("For numbers like 1,234.", metavar="point|comma")] = None
    stamps: Annotated[
        str | None, flag("Which end of its step a time marks: beginning or ending.", metavar="END")
    ] = None
    encoding: Annotated[
        str | None, flag("Of CSV files that are not Unicode, like cp1250.", metavar="CODE_PAGE")
    ] = None


@dataclass
class Sampling:
    samples: Annotated[int | None, count("Study periods to sample. Default: 100,000.")] = None
    seed: Annotated[int | None, flag("Of the random streams. Default: 1.", metavar="S", min=0)] = (
        None
    )
    store: Annotated[
        Path | None, flag("Keep the baseline here. Default: the cache.", metavar="PATH")
    ] = None


@dataclass
class Storing:
    target_rse: Annotated[
        float | None, flag("Add samples until the RSE is this, like 0.01.", metavar="X")
    ] = None
    max_samples: Annotated[int, count("The cap for --target-rse. Default: 10,000,000.")] = (
        10_000_000
    )
    headroom: Annotated[float | None, flag("The cap on the stored margin.", metavar="MW")] = None
    uncapped: Annotated[bool, flag("Store the margin in all hours.", "--uncapped")] = False
    chunk_samples: Annotated[int | None, count("Samples for each task. Changes no result.")] = None
    every_step: Annotated[
        bool, flag("Screen out no step. Very slow, and changes no result.", "--every-step")
    ] = False


@dataclass
class Output:
    out: Annotated[Path | None, flag("Write CSV, JSON and an HTML report here.", metavar="DIR")] = (
        None
    )
    json: Json = False


@dataclass
class Computing:
    workers: Annotated[int | None, flag("Cores to use here. Default: all.", metavar="N")] = None
    cluster: Annotated[
        str | None, flag("Run as SLURM jobs from a YAML profile.", metavar="PROFILE")
    ] = None
    scheduler: Annotated[
        str | None, flag("Attach to a running cluster.", metavar="ADDRESS_OR_FILE")
    ] = None
    dry_run: Annotated[bool, flag("Print the SLURM job script and stop.", "--dry-run")] = False


@dataclass
class Shared(Computing, Storing, Reading, Output, Sampling):
    """Every shared option. Help lists them in the reverse of this order."""


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each field of a dataclass parameter as an option of its own."""
    given = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in given if is_dataclass(p.annotation)}
    keyword = inspect.Parameter.KEYWORD_ONLY
    flat = [p.replace(kind=keyword) for p in given if p.name not in groups] + [
        inspect.Parameter(f.name, keyword, default=f.default, annotation=f.type)
        for group in groups.values()
        for f in fields(group)
    ]

    @wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: kind(**{f.name: values.pop(f.name) for f in fields(kind)})
            for name, kind in groups.items()
        }
        command(**values, **built)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
