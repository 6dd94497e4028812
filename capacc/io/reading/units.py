"""The units that headers give. What looks like a unit but is not known is never taken for MW."""

import re
import unicodedata
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple


class UnitOfMeasure(NamedTuple):
    name: str
    measures: str
    size: Fraction = Fraction(1)  # In MW, MWh, hours, shares or °C.
    zero: float = 0.0  # What it reads at 0 °C.


UNKNOWN = "unknown"
PER_CENT = UnitOfMeasure("%", "share", Fraction(1, 100))
_PREFIXES = {"": -6, "k": -3, "M": 0, "G": 3, "T": 6, "千k": 0, "万k": 1, "百万k": 3}
_OTHERS: dict[str, Any] = {
    "min mins minute minutes": ("time", Fraction(1, 60)),
    "h hr hrs hour hours": ("time",),
    "d day days": ("time", Fraction(24)),
    "wk wks week weeks": ("time", Fraction(168)),
    "kilowatt kilowatts квт 千瓦 kW": ("power", Fraction(1, 1000)),
    "megawatt megawatts мвт 兆瓦 MW": ("power",),
    "gigawatt gigawatts гвт GW": ("power", Fraction(1000)),
    "pu p.u.": ("share",),
    "celsius °C": ("temperature",),
    "fahrenheit °F": ("temperature", Fraction(5, 9), 32.0),
    "kelvin °K": ("temperature", Fraction(1), 273.15),
}
UNITS = {
    **{
        f"{prefix}{base}{more}".lower(): UnitOfMeasure(
            prefix + base, measures, Fraction(10) ** power
        )
        for prefix, power in _PREFIXES.items()
        for base, measures in (("W", "power"), ("Wh", "energy"))
        for more in ("", "e", "ac", "el", "dc", "p", "med")[: 7 if prefix else 1]
    },
    **{
        w.lower(): UnitOfMeasure(ws.split()[-1], *x)
        for ws, x in _OTHERS.items()
        for w in ws.split()
    },
    **dict.fromkeys(("%", "pct", "percent"), PER_CENT),
}
_SPELLINGS = (
    (r"^in\s+", ""),
    (r"(?<=w)[-_ ](ac|dc|el?)\b", r"\1"),
    (r"(?:[°º]|\bdeg(?:rees?)?[._]?)\s*([cfk])\b|^(?-i:([CFK]))$", r"°\1\2"),
    (
        r"(^|days?|weeks?|wks?|hours|hrs?|\bh)\s*(?:/|\bper )\s*(?:year|yr|annum|a|event|call)\b",
        r"\1",
    ),
    (r"(\d) (years?|yrs?)\b", r"\1-\2"),
)
_MULTIPLE = (
    r"(?i:(?<![a-z\d.,])((thousand|million)s?|hundreds|(['’]|[x×]1[,.]?)0+s?|000s?|10\^\d+))"
)
# These look like a unit: anywhere, and then only between brackets.
_ODD = re.compile(
    r"(?<![A-Za-z])a?[kKMGT]W[Hh]?[a-z]{0,5}(?![A-Za-z])|^([kKMG]VA[Rr]?|[kMGTP]J|hp|watts)$"
    rf"|[千万兆]瓦|(?i:btu)|{_MULTIPLE}$"
)
_ODD_IN_BRACKETS = re.compile(
    r"(?i)[$€£¥°‰万萬億亿]|watt|^(months?|years?|yrs?|s|secs?|seconds|1[,.]?000s?|[km]w\S{1,3})$"
)
# Any other word just before a unit may be a multiple, in any language.
_HARMLESS = r"net|gross|average|avg|mean|summer|winter|peak|total|actual|nameplate|ac|dc"
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_LAST_WORD = re.compile(r"(?:^|[\s_,/]+(?:in[\s_]+)?)([^\s_,/]{2,}|h)$", re.IGNORECASE)
_WORD_BREAK = re.compile(r"[\s_,;:/()\[\]]+|(?<=[a-z])(?=[kMGT]W)|(?<![万千百])(?=[万千百]+kW)")
_IN_TITLE = re.compile(r"(?:[(\[]|\bin |単位:?)\s*((?:thousands? (?:of )?|[万千])?[kMG]Wh?)\b")


@lru_cache(maxsize=1 << 12)
def unit_of(words: str) -> tuple[UnitOfMeasure | None, str]:
    """The unit that words between brackets give, and those that are left over.

    >>> [(unit.name, unit.measures, rest) for unit, rest in map(unit_of, ["GW, gross", "MW/min"])]
    [('GW', 'power', 'gross'), ('MW/min', 'unknown', '')]
    """
    tidy = words = unicodedata.normalize("NFKC", words).strip()
    for pattern, plain in _SPELLINGS:
        tidy = re.sub(pattern, plain, tidy, flags=re.IGNORECASE)
    each = [word for word in re.split(r"[\s,;/]+", tidy) if word.strip("-–—")]
    units = {UNITS[word.lower()] for word in each if word.lower() in UNITS}
    rest = [word for word in each if word.lower() not in UNITS]
    if PER_CENT in units and "/" not in tidy:
        return PER_CENT, " ".join(rest)
    if len(kinds := {unit for unit in units if unit.measures != "time"}) == 1 and "," in tidy:
        units = kinds  # As in "MW, day ahead".
    is_odd = any(_ODD.search(word) or _ODD_IN_BRACKETS.search(word) for word in rest)
    if len(units) > 1 or is_odd or (units and re.search(r"/|\bper\b|\b[x×*] ?\d|\d\s+\D", tidy)):
        return UnitOfMeasure(words, UNKNOWN), ""
    if rest and units:
        at, word = next((at, w) for at, w in enumerate(each) if UNITS.get(w.lower()) in units)
        if len(word) == 1 or (min(units).measures == "time" and not word.lower().endswith("s")):
            return None, " ".join(each)  # As in "Zone W" and "day ahead".
        if at and "," not in tidy and not re.fullmatch(_HARMLESS, each[at - 1].lower()):
            return UnitOfMeasure(words, UNKNOWN), ""
    return min(units, default=None), " ".join(rest)


@lru_cache(maxsize=1 << 12)
def split_unit(header: str) -> tuple[str, UnitOfMeasure | None]:
    """A header without its unit, and the unit.

    >>> found = map(split_unit, ["Load (GW)", "mttr_days", "North W", "実績(万kW)"])
    >>> [(stem, unit and unit.name) for stem, unit in found]
    [('Load', 'GW'), ('mttr', 'days'), ('North W', None), ('実績', '万kW')]
    """
    header = header.translate(str.maketrans("\uff08\uff09\uff3b\uff3d\uff05", "()[]%"))
    is_ours = header.endswith(("_mw", "_mwh", "_h"))  # Any brackets are then part of a name.
    for found in (*(() if is_ours else _BRACKETED.finditer(header)), *_LAST_WORD.finditer(header)):
        unit = unit_of(found[1])[0]
        is_word = found.re is _LAST_WORD
        is_unsure = unit and unit.measures == UNKNOWN and (is_word or "%" in header)
        if unit and not is_unsure and not (is_word and found[1].lower() == "min"):
            stem = " ".join((header[: found.start()] + header[found.end() :]).split())
            is_size = unit.measures in ("power", "energy")
            is_scaled = is_size and re.search(rf"{_MULTIPLE}( of)?\W*$", stem)
            return stem, UnitOfMeasure(header, UNKNOWN) if is_scaled else unit
    return (header.replace("%", "").strip(), PER_CENT) if "%" in header else (header, None)


@lru_cache(maxsize=1 << 12)
def spare_words(header: str) -> str:
    """Those between a header's brackets that are no unit."""
    rests = (unit_of(words)[1] for words in _BRACKETED.findall(header))
    return " ".join(rest for rest in rests if re.search(r"[^\W\d]", rest))


@lru_cache(maxsize=1 << 12)
def unit_within(header: str, title: str, measures: tuple[str, ...]) -> UnitOfMeasure | None:
    """A unit of one of these kinds in the midst of a header, or else in the table's title.

    >>> unit_within("Mean days per year out", "", ("time",)).name
    'days'
    """
    words = _WORD_BREAK.split(re.sub(r"(?i)(?<![a-z])per[ _][a-z]+", "", header))
    for word in reversed([word for word in words if len(word) > 1]):
        unit, is_plural = unit_of(word)[0], word.lower().endswith("s")
        if unit and unit.measures in measures and (unit.measures != "time" or is_plural):
            return unit
        if unit and unit.measures == UNKNOWN and (_ODD.search(word) or "time" in measures):
            return unit
    named = {unit for words in _IN_TITLE.findall(title) if (unit := unit_of(words)[0])}
    is_size = "power" in measures or "energy" in measures
    fits = is_size and len(named) == 1 and min(named).measures in (*measures, UNKNOWN)
    return min(named) if fits else None
