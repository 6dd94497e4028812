"""Options as flags. Nothing heavy is imported here, so that help is quick."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

import typer
from typer.core import TyperCommand, TyperGroup

from capacc.messages import INPUT, Message, collected
from capacc.options import HEADINGS

T = TypeVar("T")
OWN = "Options"
_HEADING_OF = {each: heading for kind, heading in HEADINGS.items() for each in fields(kind)}


@dataclass(frozen=True)
class Given:
    """The flags that were given, by the names of their options, and the run's messages so far."""

    values: dict[str, Any]
    messages: list[Message]

    def only(self, kind: type) -> dict[str, Any]:
        flagged = (f.name for f in fields(kind) if f.metadata["option"].flag is not None)
        return {name: self.values[name] for name in flagged if name in self.values}

    def of(self, kind: type[T], **more: Any) -> T:
        return kind(**self.only(kind) | more)


def _write_sections(formatter: Any, records: Mapping[str, list]) -> None:
    for heading, rows in records.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)


class Commands(TyperGroup):
    """Its help groups the commands by purpose."""

    def format_commands(self, context: Any, formatter: Any) -> None:
        records: dict[str, list] = {}
        for name, command in self.commands.items():
            heading = getattr(command, "rich_help_panel", None)
            records.setdefault(heading if isinstance(heading, str) else "Commands", []).append(
                (name, command.get_short_help_str(200))
            )
        _write_sections(formatter, records)


class Command(TyperCommand):
    """Says so when an option that takes one value is given several, of which the last is used.

    Its help groups the options by purpose.
    """

    def format_options(self, context: Any, formatter: Any) -> None:
        records: dict[str, list] = {name: [] for name in ("Arguments", OWN, *HEADINGS.values())}
        for each in self.get_params(context):
            heading = getattr(each, "rich_help_panel", None) or OWN
            if (record := each.get_help_record(context)) and "--help" not in each.opts:
                heading = "Arguments" if each.param_type_name == "argument" else heading
                records.setdefault(heading, []).append(record)
        _write_sections(formatter, records)

    def parse_args(self, context: Any, arguments: list[str]) -> list[str]:
        context.obj = context.with_resource(collected(pass_on=True))
        values, _, order = self.make_parser(context).parse_args(list(arguments))
        for option in dict.fromkeys(order):
            takes_one = not (option.multiple or getattr(option, "is_flag", False))
            if takes_one and (times := order.count(option)) > 1:
                last = values[option.name]
                INPUT.warn(
                    f"{option.opts[0]} is given {times} times. Only the last, {last}, is used."
                )
        return super().parse_args(context, arguments)


def _whole(text: str) -> int | float:
    """So that 1e6 and 1,000,000 will do. The option's own check refuses a fraction."""
    try:
        number = int(text) if text.isdigit() else float(text.replace(",", ""))
    except ValueError:
        raise typer.BadParameter(f"{text} is not a whole number.") from None
    return int(number) if float(number).is_integer() else number


def _parameter(each: Field) -> inspect.Parameter:
    """One that is None or False unless the flag is given."""
    option, kinds = each.metadata["option"], get_args(each.type) or (each.type,)
    kind: Any = next((k for k in (bool, str, int, float, Path) if k in kinds), str)
    help = option.help
    if get_origin(each.type) in (list, dict) or each.name == "method":
        kind, help = list[str], f"{help} Repeatable."
    elif kind is not bool and each.default is not None:
        help += f" Default: {each.default:{'' if isinstance(each.default, str) else ',.10g'}}."
    name, parser = (
        option.flag or f"--{each.name.replace('_', '-')}",
        _whole if kind is int else None,
    )
    flag = typer.Option(
        name,
        help=help,
        metavar=option.value,
        parser=parser,
        show_default=False,
        rich_help_panel=option.heading or _HEADING_OF.get(each),
    )
    is_switch = kind is bool and each.default is not None
    return inspect.Parameter(
        each.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if is_switch else None,
        annotation=Annotated[kind if is_switch else kind | None, flag],
    )


def pick(kind: type, *names: str) -> list[Field]:
    return [each for each in fields(kind) if each.name in names]


def all_but(kind: type, *names: str) -> list[Field]:
    return [each for each in fields(kind) if each.name not in names]


def with_flags(command: Callable[..., None], *groups: Any) -> Callable[..., None]:
    """Show Typer a flag for each option of these kinds, and pass them on as `given`."""
    described = [
        f for group in groups for f in (group if isinstance(group, list) else fields(group))
    ]
    options = {f.name: f for f in described if f.metadata["option"].flag is not None}
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "given"]
    context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    parameters = [*own, context, *map(_parameter, options.values())]

    @wraps(command)
    def run(context: typer.Context, **values: Any) -> None:
        given = {}
        for name, each in options.items():
            if (value := values.pop(name)) is True:  # A switch turns its default round.
                given[name] = not each.default
            elif value is not None and (value is not False or each.default is None):
                given[name] = value
        command(**values, given=Given(given, context.obj))

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
