"""The units that headers give. What looks like a unit but is not known is never taken for MW."""

import re
import unicodedata
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple


class UnitOfMeasure(NamedTuple):
    """A unit, the kind of quantity that it measures, and how it converts to capacc's own."""

    name: str
    measures: str
    size: Fraction = Fraction(1)  # In MW, MWh, hours, shares or °C.
    zero: float = 0.0  # What it reads at 0 °C.


UNKNOWN = "unknown"
PER_CENT = UnitOfMeasure("%", "share", Fraction(1, 100))
# The power of ten from each prefix of W and Wh to mega. Japanese files count kW in thousands.
_PREFIXES = {"": -6, "k": -3, "M": 0, "G": 3, "T": 6, "千k": 0, "万k": 1, "百万k": 3}
# What may follow such a unit and changes nothing, as in MWe, MWac and MWp.
_SUFFIXES = ("e", "ac", "el", "dc", "p", "med")
# The other units by their spellings, of which the last is the name.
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


def _units() -> dict[str, UnitOfMeasure]:
    """Return every known unit by each of its spellings in lower case."""
    units: dict[str, UnitOfMeasure] = {}
    for prefix, power in _PREFIXES.items():
        suffixes = ("", *_SUFFIXES) if prefix else ("",)  # "We" and "Wel" are words.
        for base, measures in (("W", "power"), ("Wh", "energy")):
            unit = UnitOfMeasure(prefix + base, measures, Fraction(10) ** power)
            units |= {f"{prefix}{base}{suffix}".lower(): unit for suffix in suffixes}
    for spellings, meaning in _OTHERS.items():
        words = spellings.split()
        units |= {word.lower(): UnitOfMeasure(words[-1], *meaning) for word in words}
    return units | dict.fromkeys(("%", "pct", "percent"), PER_CENT)


UNITS = _units()

# Patterns, and what each is replaced by before units are looked up.
_SPELLINGS = (
    (r"^in\s+", ""),  # in MW
    (r"(?<=w)[-_ ](ac|dc|el?)\b", r"\1"),  # MW-ac
    (r"(?:[°º]|\bdeg(?:rees?)?[._]?)\s*([cfk])\b|^(?-i:([CFK]))$", r"°\1\2"),  # deg F
    (  # days per year
        r"(^|days?|weeks?|wks?|hours|hrs?|\bh)\s*(?:/|\bper )\s*(?:year|yr|annum|a|event|call)\b",
        r"\1",
    ),
    (r"(\d) (years?|yrs?)\b", r"\1-\2"),  # 10 year, which is a description and not a unit.
)
# Words that multiply a unit, such as "thousands" and "x1000".
_MULTIPLE = (
    r"(?i:(?<![a-z\d.,])((thousand|million)s?|hundreds|(['’]|[x×]1[,.]?)0+s?|000s?|10\^\d+))"
)
# Words that look like a unit wherever they are, though capacc does not know them.
_ODD = re.compile(
    r"(?<![A-Za-z])a?[kKMGT]W[Hh]?[a-z]{0,5}(?![A-Za-z])|^([kKMG]VA[Rr]?|[kMGTP]J|hp|watts)$"
    rf"|[千万兆]瓦|(?i:btu)|{_MULTIPLE}$"
)
# Words that look like one only between brackets.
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
    """Return the unit that the words between some brackets give, and the words that are left.

    >>> [(unit.name, unit.measures, rest) for unit, rest in map(unit_of, ["GW, gross", "MW/min"])]
    [('GW', 'power', 'gross'), ('MW/min', 'unknown', '')]
    """
    words = unicodedata.normalize("NFKC", words).strip()
    tidy = words
    for pattern, plain in _SPELLINGS:
        tidy = re.sub(pattern, plain, tidy, flags=re.IGNORECASE)
    each = [word for word in re.split(r"[\s,;/]+", tidy) if word.strip("-–—")]
    units = {UNITS[word.lower()] for word in each if word.lower() in UNITS}
    rest = [word for word in each if word.lower() not in UNITS]
    if PER_CENT in units and "/" not in tidy:
        return PER_CENT, " ".join(rest)

    not_of_time = {unit for unit in units if unit.measures != "time"}
    if len(not_of_time) == 1 and "," in tidy:  # As in "MW, day ahead".
        units = not_of_time
    is_odd = any(_ODD.search(word) or _ODD_IN_BRACKETS.search(word) for word in rest)
    is_compound = units and re.search(r"/|\bper\b|\b[x×*] ?\d|\d\s+\D", tidy)
    if len(units) > 1 or is_odd or is_compound:
        return UnitOfMeasure(words, UNKNOWN), ""
    if not units:
        return None, " ".join(rest)

    (unit,) = units
    if rest:
        position = next(i for i, word in enumerate(each) if UNITS.get(word.lower()) == unit)
        word = each[position].lower()
        if len(word) == 1 or (unit.measures == "time" and not word.endswith("s")):
            return None, " ".join(each)  # As in "Zone W" and "day ahead".
        if position and "," not in tidy and not re.fullmatch(_HARMLESS, each[position - 1].lower()):
            return UnitOfMeasure(words, UNKNOWN), ""
    return unit, " ".join(rest)


@lru_cache(maxsize=1 << 12)
def split_unit(header: str) -> tuple[str, UnitOfMeasure | None]:
    """Split a header into its name and its unit, which is between brackets or is its last word.

    >>> found = map(split_unit, ["Load (GW)", "mttr_days", "North W", "実績(万kW)"])
    >>> [(stem, unit and unit.name) for stem, unit in found]
    [('Load', 'GW'), ('mttr', 'days'), ('North W', None), ('実績', '万kW')]
    """
    header = header.translate(str.maketrans("\uff08\uff09\uff3b\uff3d\uff05", "()[]%"))
    is_ours = header.endswith(("_mw", "_mwh", "_h"))  # Any brackets are then part of a name.
    bracketed = [] if is_ours else list(_BRACKETED.finditer(header))
    for found in (*bracketed, *_LAST_WORD.finditer(header)):
        unit, _ = unit_of(found[1])
        if unit is None:
            continue
        is_last_word = found.re is _LAST_WORD
        is_unsure = unit.measures == UNKNOWN and (is_last_word or "%" in header)
        means_minimum = is_last_word and found[1].lower() == "min"
        if is_unsure or means_minimum:
            continue
        stem = " ".join((header[: found.start()] + header[found.end() :]).split())
        is_size = unit.measures in ("power", "energy")
        is_scaled = is_size and re.search(rf"{_MULTIPLE}( of)?\W*$", stem)
        return stem, UnitOfMeasure(header, UNKNOWN) if is_scaled else unit
    if "%" in header:
        return header.replace("%", "").strip(), PER_CENT
    return header, None


@lru_cache(maxsize=1 << 12)
def spare_words(header: str) -> str:
    """Return the words between a header's brackets that are no unit."""
    rests = (unit_of(words)[1] for words in _BRACKETED.findall(header))
    return " ".join(rest for rest in rests if re.search(r"[^\W\d]", rest))


@lru_cache(maxsize=1 << 12)
def unit_within(header: str, title: str, measures: tuple[str, ...]) -> UnitOfMeasure | None:
    """Return a unit of one of these kinds from the midst of a header, or else from the title.

    >>> unit_within("Mean days per year out", "", ("time",)).name
    'days'
    """
    words = _WORD_BREAK.split(re.sub(r"(?i)(?<![a-z])per[ _][a-z]+", "", header))
    for word in reversed([word for word in words if len(word) > 1]):
        unit, _ = unit_of(word)
        is_plural = word.lower().endswith("s")
        if unit and unit.measures in measures and (unit.measures != "time" or is_plural):
            return unit
        if unit and unit.measures == UNKNOWN and (_ODD.search(word) or "time" in measures):
            return unit
    in_title = {unit_of(words)[0] for words in _IN_TITLE.findall(title)} - {None}
    is_size = "power" in measures or "energy" in measures
    only = in_title.pop() if is_size and len(in_title) == 1 else None
    return only if only and only.measures in (*measures, UNKNOWN) else None
