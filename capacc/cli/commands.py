"""The commands. Each imports its work only when it runs, so that help is quick."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from capacc.cli.flags import Command, Commands, Given, all_but, pick, with_flags
from capacc.options import (
    Accreditation,
    Assessment,
    Calibration,
    Changes,
    Clearing,
    Computing,
    Convolution,
    Curve,
    Outlook,
    Output,
    Reading,
    Sampling,
    Standard,
    Subjects,
    Surface,
    Tracing,
)
from capacc.version import __version__

app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
cluster_app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Keep a cluster up for notebooks and later runs.",
)

# The purposes by which the help groups the commands.
FILES = "Bring your files"
RISK = "Find the risk"
WORTH = "Value resources"
MANY = "Do much at once"

app.add_typer(cluster_app, name="cluster", rich_help_panel=MANY)

SYSTEM = (all_but(Changes, "calibrate"), Reading)
"""The options of a command that reads and changes a system, and needs no samples for that."""

SAMPLED = (Sampling, Output, Changes, Reading, Computing)
"""The options of a command that samples a system."""

SystemName = Annotated[
    str,
    typer.Argument(
        metavar="SYSTEM",
        show_default=False,
        help="rts-gmlc, ieee-rts-79, new-england, full-study or storm-study; or a folder of tables "
        "or with a system.toml, an RTS-GMLC or PyPSA folder, a workbook, a .pras or PyPSA .nc "
        "file, or a store.",
    ),
]


def command(purpose: str, example: str, *groups: Any, of: typer.Typer = app) -> Callable:
    """Return a decorator that makes a command, with a flag for each option in the groups."""

    def add(function: Callable) -> Callable:
        words = f"{function.__doc__}\n\n\b\nExample:\n  capacc {example}"  # \b: do not wrap.
        register = of.command(cls=Command, help=words, rich_help_panel=purpose)
        return register(with_flags(function, *groups))

    return add


def _running() -> Any:
    """Import the module that does the work, which takes longer than printing the help."""
    from capacc.cli import running

    return running


def _starting(source: object) -> Any:
    """Say that a long command has begun, and then import the module that does the work."""
    print(f"Reading {source}", file=sys.stderr, flush=True)
    return _running()


def _version(asked: bool) -> None:
    if asked:
        print(f"capacc {__version__}")
        raise typer.Exit


@app.callback()
def capacc(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """How much each generator or battery counts toward keeping the lights on.

    Try: capacc accredit rts-gmlc --by class
    """


@command(FILES, "init units.xlsx load.csv --out my-system", Reading)
def init(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILES...", help="Tables, workbooks or folders.")
    ],
    given: Given,
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder for system.toml. Default: here.", show_default=False
        ),
    ] = Path(),
) -> None:
    """Look at your files, and write how to read them."""
    _running().init(files, out, given)


@command(FILES, "check my-system", *SYSTEM, pick(Output, "json"))
def check(
    system: SystemName,
    given: Given,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the mean day and the year of each series, as PNG or PDF."
        ),
    ] = None,
) -> None:
    """Validate and summarise a system, without simulating."""
    _running().check(system, plot, given)


@command(FILES, "convert ieee-rts-79 my-system", *SYSTEM, pick(Output, "json"))
def convert(
    system: SystemName,
    destination: Annotated[
        Path, typer.Argument(metavar="DEST", help="A new folder, .xlsx or .pras file.")
    ],
    given: Given,
) -> None:
    """Write a system as tables, a workbook or a PRAS file."""
    _running().convert(system, destination, given)


@command(RISK, "assess rts-gmlc --out results", Assessment, Standard, *SAMPLED)
def assess(system: SystemName, given: Given) -> None:
    """How reliable a system is: EUE, LOLH and LOLD."""
    _starting(system).ask(system, given)


@command(RISK, "trace rts-gmlc --worst 2 --out results", Tracing, *SAMPLED)
def trace(system: SystemName, given: Given) -> None:
    """Look inside a sample: each resource, flow and shortfall by step."""
    _starting(system).ask(system, given, given.of(Tracing))


@command(
    RISK,
    "calibrate rts-gmlc --target lold=0.1 --adjust firm",
    Calibration,
    Sampling,
    Output,
    *SYSTEM,
    Computing,
)
def calibrate(system: SystemName, given: Given) -> None:
    """The load scale, or the firm MW, that meets a target."""
    _starting(system).ask(system, given, given.of(Calibration))


@command(RISK, "curve rts-gmlc --target lold=0.1 --step 50 --span 200", Curve, *SAMPLED)
def curve(system: SystemName, given: Given) -> None:
    """Reliability against firm capacity, and a demand curve."""
    _starting(system).ask(system, given, given.of(Curve))


@command(
    RISK,
    "outlook my-plan --years 2027:2036 --out results",
    Outlook,
    Sampling,
    Output,
    all_but(Changes, "year", "calibrate"),
    Reading,
    Computing,
)
def outlook(system: SystemName, given: Given) -> None:
    """Each year of a plan: the MW short or spare, and class factors."""
    _starting(system).outlook(system, given)


@command(RISK, "exact ieee-rts-79", Convolution, Output, *SYSTEM)
def exact(system: SystemName, given: Given) -> None:
    """Exact metrics and MRI by convolution, without storage."""
    _running().exact(system, given)


@command(
    WORTH,
    "accredit rts-gmlc --by class --calibrate lold=0.1 --precision 0.002",
    Accreditation,
    Subjects,
    Standard,
    *SAMPLED,
)
def accredit(system: SystemName, given: Given) -> None:
    """How much each resource counts: factors, with standard errors."""
    _starting(system).ask(system, given, *_running().accreditations(given))


@command(WORTH, 'surface rts-gmlc --add "Solar PV=0:2000:500"', Surface, Standard, *SAMPLED)
def surface(system: SystemName, given: Given) -> None:
    """Total and marginal ELCC as more is added, together or separately."""
    _starting(system).surface(system, given)


@command(WORTH, "clear my-system --offers offers.csv --voll 30000", Clearing, *SAMPLED)
def clear(system: SystemName, given: Given) -> None:
    """Clear a capacity market, with the simulation inside."""
    _starting(system).clear(system, given)


@command(
    MANY,
    "run study.toml",
    Sampling,
    Output,
    pick(Changes, "year", "load_scale", "copper_plate"),
    Computing,
)
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    given: Given,
) -> None:
    """Run a study file. Results go to results/STUDY."""
    _starting(study).run_study(study, given)


@command(MANY, "cache --clean", pick(Output, "json"))
def cache(
    given: Given,
    clean: Annotated[
        bool, typer.Option("--clean", help="Remove cached answers, and unused baselines.")
    ] = False,
) -> None:
    """List the baselines that are kept between runs."""
    from capacc.cli.cache import show

    show(clean, given.of(Output).json)


@command(MANY, "cluster start local", pick(Computing, "dry_run"), of=cluster_app)
def start(
    profile: Annotated[
        str, typer.Argument(metavar="PROFILE", help="A YAML profile, or `local` for this machine.")
    ],
    given: Given,
    scheduler_file: Annotated[
        Path | None, typer.Option(help="Default: scheduler.json in the cache.", metavar="PATH")
    ] = None,
) -> None:
    """Start a cluster, and keep it up until Ctrl-C."""
    from capacc.cli.computing import serve

    serve(profile, scheduler_file, given.of(Computing).dry_run)
