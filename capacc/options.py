"""Every option, declared once. Flags and study keys are made from these.

The functions of `capacc.library` spell them out for editors, and a test holds the two together.

Nothing heavy is imported here, so that `capacc --help` is quick.
"""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar, get_args

from capacc.errors import InputError, choose, whole_number

MOST_SAMPLES = 10**10
"""A count of samples above this is taken for a slip of the keyboard."""
Cells = dict[str, str | float | bool]
"""A part, by the columns of its table."""

DateOrder = Literal["dmy", "mdy"]
Decimal = Literal["point", "comma"]
Stamps = Literal["beginning", "middle", "ending"]
MethodName = Literal["ipa", "mri", "elcc", "efc", "ipa-paper"]
Addition = Literal["marginal", "last-in", "first-in", "delta", "path"]
Solver = Literal["secant", "bisection", "newton", "brent"]
Difference = Literal["forward", "central"]
Grouping = Literal["unit", "class", "region", "interface"]
Adjustment = Literal["load", "firm"]
Counting = Literal["marginal", "average", "unforced", "installed"]
Metric = Literal["eue", "lolh", "lold"]
StepName = Literal["auto", "pjm", "nyiso", "iso-ne"]


class Option(NamedTuple):
    """How an option is described, checked and offered as a flag or a study key."""

    help: str
    value: str | None = None  # What stands for the value in help. A switch has none.
    check: Callable[[str, Any], Any] | None = None  # From its name and value to a valid value.
    flag: str | None = ""  # Empty for its name with dashes, and None for no flag.
    in_study: bool = True
    several: bool = False  # Whether a study may give a list, of which each is run.
    heading: str | None = None  # Its heading in help, if not that of its class in HEADINGS.


def option(default: Any, *described: Any, **more: Any) -> Any:
    """Declare a field with this default. The other arguments are those of `Option`."""
    metadata = {"option": Option(*described, **more)}
    if isinstance(default, list | dict):
        return field(default_factory=type(default), metadata=metadata)
    return field(default=default, metadata=metadata)


def choice(default: str | None, help: str, literal: Any, noun: str = "", **more: Any) -> Any:
    """Declare an option that takes one of the words of a Literal. An error calls it `noun`."""
    words = get_args(literal)

    def check(what: str, word: str) -> str:
        return choose(noun or what, word, words)

    return option(default, help, "|".join(words), check, **more)


def _within(low: float, high: float, wording: str) -> Callable[[str, float], float]:
    """Return a check that a number is at least `low` and below `high`."""

    def check(what: str, value: float) -> float:
        if not low <= value < high:
            raise InputError(f"The {what} must be {wording}, not {value}.")
        return value

    return check


_count = partial(whole_number, low=1, high=MOST_SAMPLES)
_positive = _within(1e-9, math.inf, "above 0")
_share = _within(1e-9, 1, "a share such as 0.01 for 1%")
TIMES = "Reading times"
_of_times = partial(option, heading=TIMES)

# The default, the help and the word for the value of options that several classes have.
RISK = ("mean", "The risk measure: mean, cvar:0.95 or quantile:0.99.", "MEASURE")
REFERENCE = (None, "Where firm MW and added load go. Default: spread by load share.", "REGION")
CANDIDATES: tuple = ([], "A new resource, like name=B8,power_mw=100,energy_mwh=800.", "COLUMNS")
CALIBRATE = (None, "First scale the load to meet this target, like lold=0.1.", "METRIC=X")


@dataclass(frozen=True)
class Options:
    """A group of options, each of which is checked as the group is made."""

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            check = each.metadata["option"].check
            is_unset = value is None and each.default is None
            if check and not is_unset:
                object.__setattr__(self, each.name, check(each.name.replace("_", " "), value))


@dataclass(frozen=True, kw_only=True)
class Reading(Options):
    """The answers to what a user's tables can leave in doubt."""

    timezone: str | None = _of_times(None, "The system's own, like America/New_York.", "ZONE")
    stamp_zone: str | None = _of_times(
        None, "That of the times in the files, if another: UTC.", "ZONE"
    )
    date_order: str | None = choice(None, "For dates like 01/02/2030.", DateOrder, heading=TIMES)
    decimal: str | None = choice(None, "For numbers like 1,234.", Decimal)
    stamps: str | None = choice(None, "Where in its step a time is.", Stamps, heading=TIMES)
    encoding: str | None = option(None, "Of CSV files that are not Unicode, like cp1250.", "PAGE")
    first_date: str | None = _of_times(None, "Of a series that only counts its hours.", "DATE")
    dates: str | None = _of_times(None, "Keep these days, like 2016-01-01..2019-12-31.", "FROM..TO")
    year_start: int | str | None = _of_times(
        None, "Split into years that start then, like 7.", "MONTH"
    )
    year_days: int | None = _of_times(
        None, "If leap years lack a day.", "365", partial(whole_number, low=365, high=365)
    )
    ignore_year: bool = _of_times(False, "Match profiles to the load by the day of the year.")
    fill_gaps_h: float | None = _of_times(
        None, "Interpolate gaps up to this long.", "HOURS", _within(0, 8760, "hours from 0 up")
    )
    step_h: float | None = _of_times(
        None, "Average the series to steps this long.", "HOURS", _within(1 / 7200, 1e6, "above 0")
    )
    sum_load: bool = option(False, "Add up the zones or columns of the load as one.")
    study_date: int | str | None = option(None, "Keep the parts that are in service then.", "DATE")
    summer_months: str | None = option(None, "When summer ratings hold. Default: 5-10.", "MONTHS")
    keep_totals: bool = option(False, "Take no row or column for a total.")
    classes: Any = option(None, "A table of defaults by class, such as outage rates.", "FILE")
    bus_regions: Any = option(None, "For PyPSA: bus, none, or a column of the buses.", "COLUMN")


@dataclass(frozen=True, kw_only=True)
class Changes(Options):
    """The changes to make to a system, in the order in which they are made."""

    tables: dict[str, str] = option({}, "Files to read in place of these tables.", flag=None)
    external_regions: list[str] = option([], "Neighbours, which only give help.", "REGIONS")
    external_target: str | None = option(
        None, "First bring each neighbour to this, like lold=0.1.", "METRIC=X"
    )
    year: int | None = option(
        None,
        "Take this year's fleet and forecast load.",
        "YEAR",
        partial(whole_number, low=1000, high=9999),
    )
    scenario: str | None = option(None, "Use one scenario only.", "NAME")
    retire: list[str] = option([], "Remove a resource or class.", "NAME")
    scale: dict[str, float] = option({}, "Resize resources or classes.", flag=None)
    add: list[Cells] = option([], "Add resources.", flag=None)
    copper_plate: bool = option(False, "Merge the regions.")
    storage_policy: str | None = option(None, "time-to-go (default) or priority.", "POLICY")
    season: str | None = option(None, "Count only a season (summer) or months (6-9).", "WHEN")
    load_uncertainty: float | None = option(
        None, "The standard deviation of the load forecast, like 0.05.", "SHARE"
    )
    reserve_mw: float | None = option(None, "Reserve to hold while load is shed.", "MW")
    reserve_share: float | None = option(None, "The same, as a share of load.", "SHARE")
    varying_outages: str | None = choice(
        None, "What a varying outage rate sets.", Literal["failures", "share"]
    )
    min_bin_days: int | None = option(
        None, "The fewest historical days in a bin of temperature. Default: 10.", "N"
    )
    plants_charge_storage: bool | None = option(
        None,
        "Whether budgets and tanks run for shorter storage, as by default.",
        flag="--plants-charge-storage/--no-plants-charge-storage",
    )
    calibrate: str | None = option(*CALIBRATE)
    load_scale: float | None = option(None, "Multiply the load.", "X")


@dataclass(frozen=True)
class Sampling(Options):
    """How many samples a baseline has, how they are drawn, and where they are kept."""

    samples: int = option(100_000, "Study periods to sample.", "N", _count)
    seed: int = option(
        1, "Of the random streams.", "S", partial(whole_number, low=0, high=2**63 - 1)
    )
    store: str | os.PathLike | None = option(
        None, "Keep the baseline here.", "PATH", in_study=False
    )
    _: KW_ONLY
    focus: bool | None = option(
        None, "Sample risky days, not whole periods. Far faster.", flag="--focus/--no-focus"
    )
    target_rse: float | None = option(
        None, "Add samples until the RSE is this, like 0.01.", "X", _share
    )
    target_metric: str = option("eue", "The metric of the target RSE.", flag=None)
    max_samples: int = option(10_000_000, "The most for a target RSE or a precision.", "N", _count)
    headroom_mw: float | None = option(
        None, "The cap on a new store's margin.", "MW", flag="--headroom"
    )
    capped: bool = option(True, "Uncapped, the margin is stored in all hours.", flag="--uncapped")
    chunk_samples: int | None = option(None, "Samples for each task. Changes no result.", "N")
    every_step: bool = option(False, "Screen out no step. Very slow, and changes no result.")


@dataclass(frozen=True, kw_only=True)
class Assessment(Options):
    """What an assessment of reliability reports beside its metrics."""

    risk: str = option(*RISK)
    hourly: bool = option(False, "Add each hour's risk and shadow price, and the lines' flows.")
    events: bool = option(False, "Add how large the events are, and the calls on demand response.")


@dataclass(frozen=True, kw_only=True)
class Tracing(Options):
    """Which samples are traced. With none, it is the worst."""

    sample: list[int] = option([], "A sample's number, from 0.", "N")
    worst: int | None = option(
        None,
        "Trace so many of the samples that add most to EUE.",
        "COUNT",
        partial(whole_number, low=1, high=20),
    )


@dataclass(frozen=True, kw_only=True)
class Subjects(Options):
    """What is accredited, as commands and studies give it. With none, every resource is."""

    resources: list[str] = option([], "A resource or class.", "NAME", flag="--resource")
    candidates: list[Cells] = option(*CANDIDATES, flag="--candidate")
    portfolios: dict[str, dict[str, float]] = option(
        {}, "Resources added together, like A=5,B=5 in MW.", "MIX", flag="--portfolio"
    )


@dataclass(frozen=True)
class Accreditation(Options):
    """How capacity factors are measured. `step` is the increment: the MW added to measure one."""

    method: str | None = choice(
        None, "Default: ipa for eue, or else mri.", MethodName, several=True
    )
    _: KW_ONLY
    resources: Any = option(
        None, "Names of resources or classes, candidates and Portfolios.", flag=None, in_study=False
    )
    metric: str = option("eue", "The metric to accredit by.", "eue|lolh|lold", several=True)
    risk: str = option(*RISK, several=True)
    addition: str = choice(
        "marginal",
        "Credit one more MW, each whole alone, or shares of all together.",
        Addition,
        several=True,
    )
    step: float | str = option(10.0, "MW, auto, pjm, nyiso or iso-ne.", "MW", several=True)
    solver: str = choice("secant", "How ELCC and EFC search for their roots.", Solver, several=True)
    difference: str = choice(
        "forward",
        "MRI compares a step more with none, or with a step less.",
        Difference,
        several=True,
    )
    by: str = choice("unit", "What gets a factor.", Grouping, "grouping")
    joint: bool = option(False, "Perturb each class as a whole, not unit by unit.")
    reference: str | None = option(*REFERENCE)
    tolerance: float | None = option(
        None, "Of a search. Default: 1% of the step, or less.", "MW", _positive
    )
    precision: float | None = option(
        None, "Add samples until every factor's error is this, like 0.001.", "X", _share
    )
    seasons: str | list[str] | dict[str, str] | None = option(
        None, "Also give factors for each of these, like summer=5-10,winter=11-4.", "SEASONS"
    )
    why: bool = option(False, "Split each factor's distance from 1 into its causes.")
    calibrate: str | None = option(*CALIBRATE, flag=None)


@dataclass(frozen=True)
class Calibration(Options):
    """The reliability target to meet, and what is adjusted to meet it."""

    target: str = option("lold=0.1", "To be met, like eue=394.2 or lold=0.1,neue=20.", "METRIC=X")
    _: KW_ONLY
    adjust: str = choice("load", "Scale the load, or add firm MW.", Adjustment, "adjustment")
    risk: str = option(*RISK)
    reference: str | None = option(*REFERENCE)


@dataclass(frozen=True)
class Curve(Options):
    """The points of a curve of risk against firm MW."""

    target: str | None = option(
        None, "Centre on the requirement for this, like lold=0.1.", "METRIC=X"
    )
    _: KW_ONLY
    step: float = option(10.0, "Between points.", "MW", _positive)
    span: float = option(100.0, "To each side of the centre.", "MW")
    price: float | None = option(None, "At the centre, for an MRI demand curve.", "X", _positive)
    voll: float | None = option(
        None, "With --price, find the least-cost reserve margin.", "PRICE_PER_MWH", _positive
    )
    reference: str | None = option(*REFERENCE)
    moved_to: str | None = option(
        None, "Move the firm MW here from the other regions, and add none.", "REGION"
    )


@dataclass(frozen=True)
class Surface(Options):
    """The grid of additions whose ELCC is wanted."""

    add: dict[str, str | list[float]] = option(
        {}, "MW to add of a resource, class or candidate.", "NAME=FROM:TO:STEP"
    )
    _: KW_ONLY
    candidates: list[Cells] = option(*CANDIDATES, flag="--candidate")
    metric: str = option("eue", "The metric to hold.", "eue|lolh|lold")
    risk: str = option(*RISK)
    reference: str | None = option(*REFERENCE)
    tolerance: float | None = option(None, "Of each search.", "MW", _positive)
    separately: bool = option(False, "Add each by itself, in place of a grid. Any number will do.")


@dataclass(frozen=True)
class Outlook(Options):
    """The years of a plan to assess, and the additions to value in them."""

    years: str | int | list[int] | None = option(
        None, "Like 2027:2036 or 2030,2035. Default: those of the load forecast.", "FROM:TO"
    )
    _: KW_ONLY
    target: str | None = option(None, "Like lold=0.1,neue=20. Default: lold=0.1.", "METRIC=X")
    precision: float = option(0.01, "The largest error of a class's factor.", "X", _share)
    add: dict[str, str | list[float]] = option(
        {}, "Tranches of a resource, class or candidate, by itself.", "NAME=FROM:TO:STEP"
    )
    candidates: list[Cells] = option(*CANDIDATES, flag="--candidate")
    tranche_years: str | int | list[int] | None = option(
        None, "The years in which to value them. Default: all.", "YEARS"
    )
    counting: str = choice("marginal", "How resources count toward the requirement.", Counting)
    seasons: str | list[str] | dict[str, str] | None = option(
        None, "Also give load and resources in these, like summer=5-10,winter=11-4.", "SEASONS"
    )


@dataclass(frozen=True)
class Clearing(Options):
    """The offers of a capacity market, and what it buys them for."""

    offers: Any = option(None, "A table of name and price, and mw for steps.", "FILE")
    _: KW_ONLY
    voll: float | None = option(
        None, "Minimise cost plus this value of lost load times EUE.", "PRICE_PER_MWH", _positive
    )
    target: str | None = option(None, "Buy the cheapest fleet that meets this.", "METRIC=X")
    demand: Any = option(None, "Clear fixed factors against this curve of mw and price.", "FILE")
    zones: Any = option(None, "The auction's zones: name, regions, min_mw and max_mw.", "FILE")
    candidates: list[Cells] = option(*CANDIDATES, flag="--candidate")
    compare: bool = option(True, "Clear only the market that is asked for.", flag="--no-compare")


@dataclass(frozen=True, kw_only=True)
class Convolution(Options):
    """The precision of metrics that are worked out by convolution, without samples."""

    resolution_mw: float | None = option(
        None, "Round outages to this.", "MW", _positive, "--resolution"
    )


@dataclass(frozen=True, kw_only=True)
class Standard(Options):
    """The reliability standard that a report compares the system with."""

    target: str | None = option(None, "For the report. Default: lold=0.1 a year.", "METRIC=X")


@dataclass(frozen=True, kw_only=True)
class Output(Options):
    """Where results go, and in which form."""

    out: Path | None = option(
        None, "A folder for CSV, JSON and a report, or an .xlsx file.", "PATH"
    )
    json: bool = option(False, "Print one JSON object instead of tables.")


@dataclass(frozen=True, kw_only=True)
class Computing(Options):
    """The cores or the cluster that a command runs on."""

    workers: int | None = option(None, "Cores to use here. Default: all.", "N")
    cluster: str | None = option(
        None, "Run as SLURM jobs from a YAML profile, or with 'allocation', in your job.", "PROFILE"
    )
    scheduler: str | None = option(None, "Attach to a running cluster.", "ADDRESS_OR_FILE")
    dry_run: bool = option(False, "Print the SLURM job script and stop.")


HEADINGS: dict[type, str] = {
    Subjects: "What to accredit",
    Accreditation: "How to accredit",
    Standard: "Results",
    Output: "Results",
    Sampling: "Sampling",
    Changes: "Changing the system",
    Reading: "Reading your files",
    Computing: "Where it runs",
}
"""The headings of help, in order. The options of a command's own question come before them all."""

Chosen = TypeVar("Chosen", bound=Options)


def options_from(kind: type[Chosen], arguments: Mapping[str, Any]) -> Chosen:
    """Pick one group of options out of the arguments of a library function, which has them all."""
    return kind(**{each.name: arguments[each.name] for each in fields(kind)})
