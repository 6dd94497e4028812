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
"""The heading, in help, of the options of a command's own question."""

_HEADING_OF = {each: heading for kind, heading in HEADINGS.items() for each in fields(kind)}


def _has_flag(field: Field) -> bool:
    return field.metadata["option"].flag is not None


@dataclass(frozen=True)
class Given:
    """The flags that were given, by the names of their options, and the run's messages so far."""

    values: dict[str, Any]
    messages: list[Message]

    def only(self, kind: type) -> dict[str, Any]:
        """Return the values that were given for the options of one kind."""
        names = [field.name for field in fields(kind) if _has_flag(field)]
        return {name: self.values[name] for name in names if name in self.values}

    def of(self, kind: type[T], **more: Any) -> T:
        """Build the options of one kind. Any keywords take the place of their flags."""
        return kind(**self.only(kind) | more)


def _write_sections(formatter: Any, records: Mapping[str, list]) -> None:
    for heading, rows in records.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)


class Commands(TyperGroup):
    """The group of all commands, whose help lists them by purpose."""

    def format_commands(self, context: Any, formatter: Any) -> None:
        records: dict[str, list] = {}
        for name, command in self.commands.items():
            purpose = getattr(command, "rich_help_panel", None)
            heading = purpose if isinstance(purpose, str) else "Commands"
            records.setdefault(heading, []).append((name, command.get_short_help_str(limit=200)))
        _write_sections(formatter, records)


class Command(TyperCommand):
    """A command whose help groups its options by purpose, and which warns of a repeated flag."""

    def format_options(self, context: Any, formatter: Any) -> None:
        records: dict[str, list] = {name: [] for name in ("Arguments", OWN, *HEADINGS.values())}
        for parameter in self.get_params(context):
            record = parameter.get_help_record(context)
            if not record or "--help" in parameter.opts:
                continue
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            else:
                heading = getattr(parameter, "rich_help_panel", None) or OWN
            records.setdefault(heading, []).append(record)
        _write_sections(formatter, records)

    def parse_args(self, context: Any, arguments: list[str]) -> list[str]:
        # The run's messages are collected from here on, for its JSON and its report.
        context.obj = context.with_resource(collected(pass_on=True))
        values, _, order = self.make_parser(context).parse_args(list(arguments))
        for option in dict.fromkeys(order):
            takes_one = not (option.multiple or getattr(option, "is_flag", False))
            times = order.count(option)
            if takes_one and times > 1:
                last = values[option.name]
                INPUT.warn(
                    f"{option.opts[0]} is given {times} times. Only the last, {last}, is used."
                )
        return super().parse_args(context, arguments)


def _whole(text: str) -> int | float:
    """Parse a count, also as 1e6 or 1,000,000. The option's own check refuses a fraction."""
    try:
        number = int(text) if text.isdigit() else float(text.replace(",", ""))
    except ValueError:
        raise typer.BadParameter(f"{text} is not a whole number.") from None
    return int(number) if float(number).is_integer() else number


def _flag_type(field: Field) -> Any:
    """Return the type that Typer is to parse an option as. A repeatable one is a list."""
    if field.type == list[int]:
        return list[int]
    if get_origin(field.type) in (list, dict) or field.name == "method":
        return list[str]
    allowed = get_args(field.type) or (field.type,)
    return next((kind for kind in (bool, str, int, float, Path) if kind in allowed), str)


def _help(field: Field, kind: Any) -> str:
    text = field.metadata["option"].help
    if get_origin(kind) is list:
        return f"{text} Repeatable."
    if kind is bool or field.default is None:
        return text
    default = field.default if isinstance(field.default, str) else f"{field.default:,.10g}"
    return f"{text} Default: {default}."


def _parameter(field: Field) -> inspect.Parameter:
    """Return the parameter for an option's flag. It is None or False unless the flag is given."""
    option = field.metadata["option"]
    kind = _flag_type(field)
    flag = typer.Option(
        option.flag or f"--{field.name.replace('_', '-')}",
        help=_help(field, kind),
        metavar=option.value,
        parser=_whole if kind is int else None,
        show_default=False,
        rich_help_panel=option.heading or _HEADING_OF.get(field),
    )
    is_switch = kind is bool and field.default is not None
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if is_switch else None,
        annotation=Annotated[kind if is_switch else kind | None, flag],
    )


def pick(kind: type, *names: str) -> list[Field]:
    """Return the named options of one kind."""
    return [each for each in fields(kind) if each.name in names]


def all_but(kind: type, *names: str) -> list[Field]:
    """Return the options of one kind, without the named ones."""
    return [each for each in fields(kind) if each.name not in names]


def with_flags(command: Callable[..., None], *groups: Any) -> Callable[..., None]:
    """Show Typer a flag for each option in the groups, and pass them to the command as `given`.

    A group is a kind of options, or a list of some of its fields.
    """
    options: dict[str, Field] = {}
    for group in groups:
        members = group if isinstance(group, list) else fields(group)
        options |= {field.name: field for field in members if _has_flag(field)}
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "given"]
    context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    parameters = [*own, context, *map(_parameter, options.values())]

    @wraps(command)
    def run(context: typer.Context, **values: Any) -> None:
        given = {}
        for name, field in options.items():
            value = values.pop(name)
            is_unused_switch = value is False and field.default is not None
            if value is True:  # A switch turns its default round.
                given[name] = not field.default
            elif value is not None and not is_unused_switch:
                given[name] = value
        command(**values, given=Given(given, context.obj))

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
