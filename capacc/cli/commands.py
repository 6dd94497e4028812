"""The commands. Each imports its work only when it runs, so that help is quick."""

from pathlib import Path
from typing import Annotated

import typer

from capacc.cli.flags import (
    Command,
    Computing,
    Json,
    Output,
    Reading,
    Reference,
    Risk,
    Sampling,
    Shared,
    SystemName,
    flag,
    grouped,
)
from capacc.version import __version__

app = typer.Typer(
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
app.add_typer(cluster_app, name="cluster")
Standard = Annotated[
    str | None, flag("The standard in the report. Default: lold=0.1 a year.", metavar="METRIC=X")
]


def _version(asked: bool) -> None:
    if asked:
        print(f"capacc {__version__}")
        raise typer.Exit


@app.callback()
def capacc(
    version: Annotated[
        bool, flag("Print the version.", "--version", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """How much each generator or battery counts toward keeping the lights on.

    Try: capacc accredit rts-gmlc --by class
    """


@app.command(cls=Command)
@grouped
def assess(
    system: SystemName,
    shared: Shared,
    risk: Risk = "mean",
    target: Standard = None,
    hourly: Annotated[
        bool, flag("Add each hour's chance of shortfall and shadow price.", "--hourly")
    ] = False,
) -> None:
    """Reliability metrics of the baseline."""
    from capacc.cli.session import Session

    Session(system, shared, target).assess(risk, hourly)


@app.command(cls=Command)
@grouped
def accredit(
    system: SystemName,
    shared: Shared,
    method: Annotated[
        list[str] | None,
        flag(
            "ipa, mri, elcc, efc or ipa-paper. Repeatable. Default: ipa if it applies, or mri.",
            metavar="NAME",
        ),
    ] = None,
    metric: Annotated[
        str, flag("The metric to accredit by.", metavar="eue|lolh|lold", show=True)
    ] = "eue",
    risk: Risk = "mean",
    step: Annotated[str, flag("MW, auto, pjm, nyiso or iso-ne.", metavar="MW", show=True)] = "10",
    resource: Annotated[
        list[str] | None, flag("A resource or class. Repeatable. Default: all.", metavar="NAME")
    ] = None,
    candidate: Annotated[
        list[str] | None,
        flag(
            "A new resource by its columns, like name=B8,power_mw=100,energy_mwh=800. Repeatable.",
            metavar="COLUMNS",
        ),
    ] = None,
    portfolio: Annotated[
        list[str] | None,
        flag("Resources added together, like A=5,B=5 in MW. Repeatable.", metavar="MIX"),
    ] = None,
    by: Annotated[
        str, flag("unit, class, region or interface.", metavar="WHAT", show=True)
    ] = "unit",
    joint: Annotated[
        bool, flag("Perturb each class as a whole, not unit by unit.", "--joint")
    ] = False,
    addition: Annotated[
        str, flag("marginal; or last-in or first-in for the whole.", metavar="KIND", show=True)
    ] = "marginal",
    solver: Annotated[
        str, flag("secant, bisection, newton or brent.", metavar="NAME", show=True)
    ] = "secant",
    tolerance: Annotated[
        float | None, flag("Of ELCC and EFC. Default: 1% of the step, or less.", metavar="MW")
    ] = None,
    difference: Annotated[
        str, flag("Of MRI: forward or central.", metavar="KIND", show=True)
    ] = "forward",
    reference: Reference = None,
    target: Standard = None,
) -> None:
    """Accreditation factors, with standard errors."""
    from capacc.accreditation.options import Options
    from capacc.cli.session import Session, parse_subjects

    questions = [
        Options(
            method=name,
            step=step,
            metric=metric,
            risk=risk,
            by=by,
            joint=joint,
            addition=addition,
            reference=reference,
            difference=difference,
            solver=solver,
            tolerance=tolerance,
        )
        for name in dict.fromkeys(method or [""])
    ]
    subjects = parse_subjects(resource or [], candidate or [], portfolio or [])
    Session(system, shared, target).accredit(subjects, questions)


@app.command(cls=Command)
@grouped
def calibrate(
    system: SystemName,
    shared: Shared,
    target: Annotated[
        str, flag("Like lold=0.1 or eue=394.2.", metavar="METRIC=X", show=True)
    ] = "lold=0.1",
    adjust: Annotated[
        str, flag("Scale the load, or add firm MW.", metavar="load|firm", show=True)
    ] = "load",
    risk: Risk = "mean",
    reference: Reference = None,
) -> None:
    """The load scale, or the firm MW, that meets a target."""
    from capacc.cli.session import Session

    session = Session(system, shared, target)
    session.calibrate(adjust, risk, reference)


@app.command(cls=Command)
@grouped
def curve(
    system: SystemName,
    shared: Shared,
    target: Annotated[
        str | None,
        flag(
            "Centre on the requirement for this, like lold=0.1. Default: the system as it is.",
            metavar="METRIC=X",
        ),
    ] = None,
    step: Annotated[float, flag("Between points.", metavar="MW", show=True)] = 10,
    span: Annotated[float, flag("To each side of the centre.", metavar="MW", show=True)] = 100,
    price: Annotated[
        float | None, flag("At the centre, for an MRI demand curve.", metavar="X")
    ] = None,
    reference: Reference = None,
) -> None:
    """Reliability and MRI against firm capacity."""
    from capacc.cli.session import Session

    session = Session(system, shared, target)
    session.curve(step, span, price, reference)


@app.command(cls=Command)
@grouped
def exact(
    system: SystemName,
    output: Output,
    reading: Reading,
    resolution: Annotated[
        float | None, flag("Round outages to this. Default: no rounding.", metavar="MW")
    ] = None,
) -> None:
    """Exact metrics and MRI by convolution, without storage."""
    from capacc.cli.session import Session

    Session(system, Shared(**vars(reading), **vars(output))).exact(resolution)


@app.command(cls=Command)
@grouped
def check(system: SystemName, reading: Reading, json: Json = False) -> None:
    """Validate and summarise a system, without simulating."""
    from capacc.cli.session import Session

    Session(system, Shared(**vars(reading), json=json)).check()


@app.command(cls=Command)
@grouped
def convert(
    system: SystemName,
    destination: Annotated[
        Path, typer.Argument(metavar="DEST", help="A new folder, .xlsx or .pras file.")
    ],
    reading: Reading,
    json: Json = False,
) -> None:
    """Write a system as tables, a workbook or a PRAS file."""
    from capacc.cli.session import Session

    Session(system, Shared(**vars(reading), json=json)).convert(destination)


@app.command(cls=Command)
@grouped
def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    sampling: Sampling,
    output: Output,
    computing: Computing,
    load_scale: Annotated[float | None, flag("Multiply the load.", metavar="X")] = None,
    copper_plate: Annotated[bool, flag("Merge the regions.", "--copper-plate")] = False,
) -> None:
    """Run a study file. Results go to results/STUDY."""
    from capacc.cli.session import run_study

    run_study(study, load_scale, copper_plate, sampling, output, computing)


@cluster_app.command(cls=Command)
def start(
    profile: Annotated[
        str, typer.Argument(metavar="PROFILE", help="A YAML profile, or `local` for this machine.")
    ],
    scheduler_file: Annotated[
        Path | None, flag("Default: scheduler.json in the cache.", metavar="PATH")
    ] = None,
    dry_run: Annotated[bool, flag("Print the SLURM job script and stop.", "--dry-run")] = False,
) -> None:
    """Start a cluster, and keep it up until Ctrl-C."""
    from capacc.cli.computing import serve

    serve(profile, scheduler_file, dry_run)
