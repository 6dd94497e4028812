"""TOML files whose keys are checked against a model, with mistakes put in the user's terms."""

import datetime
import itertools
import re
import tomllib
import unicodedata
from collections.abc import Callable
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from capacc.errors import InputError, suggest

T = TypeVar("T")
Several = Annotated[
    list[T], BeforeValidator(lambda x: x if isinstance(x, list) else [x]), Field(min_length=1)
]
Whole = Annotated[
    int, BeforeValidator(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x)
]
Text = Annotated[str, BeforeValidator(lambda x: str(x) if type(x) is int else x)]  # name = 2027
# What stands in for each type, so that strict checking still takes 1e5 for a count.
_LENIENT: dict[Any, Any] = {
    int: Whole,
    int | None: Whole | None,
    str: Text,
    str | None: Text | None,
    list[str]: list[Text],
    Any: str | None,
}
_PATH = re.compile(  # One backslash between double quotes starts an escape, such as \n.
    r"""\b(file|workbook|network|system|offers|demand|zones|classes) *= *(\[[^]']*?)?"""
    r"""(?P<path>"(?:[^"\\\n]|\\\\)*\\(?![\\"]|u[0-9a-fA-F]{4})[^"\n]*")"""
)


def keys_of(*kinds: type) -> dict[str, tuple[Any, Any]]:
    """Return the type and the default of each option of these classes that a file may give."""
    keys = {}
    for each in itertools.chain(*map(fields, kinds)):
        option: Any = each.metadata["option"]
        kind: Any = _LENIENT.get(each.type, each.type)
        default = each.default if each.default_factory is MISSING else each.default_factory()
        if option.several:
            kind = Several[kind]
            default = [default]
        if option.in_study:
            keys[each.name] = kind, default
    return keys


def section(**keys: Any) -> Any:
    """Return a model that has these keys, each given as its type and default, and no others."""
    for name, (kind, default) in keys.items():
        if kind in (str, str | None):
            keys[name] = _LENIENT[kind], default
    return create_model("Section", __config__=ConfigDict(extra="forbid", strict=True), **keys)


def _keys_at(model: Any, location: tuple) -> list[str]:
    """Return the keys that a model allows at a place within it."""
    for part in location:
        if isinstance(part, str):
            model = model.model_fields[part].annotation
            while not (isinstance(model, type) and issubclass(model, BaseModel)):
                model = get_args(model)[0]
    return list(model.model_fields)


def _explain(model: Any, error: Any) -> str:
    """Put one of pydantic's errors in the terms of the file."""
    location = error["loc"]
    place = "".join(f"[{at + 1}]" if isinstance(at, int) else f".{at}" for at in location)[1:]
    if error["type"] == "extra_forbidden":
        return f"unknown key {place!r}. {suggest(location[-1], _keys_at(model, location[:-1]))}"
    if error["type"] == "missing":
        return f"the key {place!r} is missing. Add it."
    if location == ("format",):
        return f"this capacc reads format 1, not {error['input']!r}. Upgrade capacc."
    if error["type"] == "list_type" and isinstance(error["input"], dict):
        return f"write [[{place}]], with two pairs of brackets."
    return f"{place} = {error['input']!r} will not do. {error['msg']}."


def _dates_as_text(value: Any) -> Any:
    """Turn TOML's own dates and times into text, as options take them, at any depth."""
    if isinstance(value, dict):
        return {key: _dates_as_text(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_dates_as_text, value))
    return str(value) if isinstance(value, datetime.date | datetime.time) else value


def read(path: Path, model: Any, prepare: Callable[[dict], dict] = dict) -> Any:
    """Read a TOML file into a model. `prepare` may rearrange its contents before the check."""
    try:
        data = path.read_bytes()
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        # Names must have the form that they take when tables are read.
        text = unicodedata.normalize("NFC", re.sub("\r\n?", "\n", data.decode(encoding)))
        without_comments = re.sub(r"(?m)^ *#.*", "", text)
        found = _PATH.search(without_comments)
        if found:
            mended = found["path"].replace("\\", "/")
            raise InputError(
                f"{path}: the path {found['path']} has a backslash, which between double quotes "
                f"starts an escape. Write {mended}, or put it between single quotes."
            )
        return model.model_validate(prepare(_dates_as_text(tomllib.loads(text))))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValidationError as error:
        raise InputError(*(f"{path}: {_explain(model, each)}" for each in error.errors())) from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: it is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: it is not valid TOML: {error}.") from None
