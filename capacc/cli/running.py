"""From flags to a study, and from its results to the terminal."""

import contextlib
import json
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console

from capacc.analyses.accreditation.settling import settled
from capacc.cli import computing, first_run
from capacc.cli.flags import Given
from capacc.engine.model.model import model_of
from capacc.errors import CapaccError, InputError
from capacc.io import sources
from capacc.messages import by_weight
from capacc.options import (
    Accreditation,
    Assessment,
    Cells,
    Changes,
    Clearing,
    Computing,
    Convolution,
    Options,
    Outlook,
    Output,
    Reading,
    Sampling,
    Subjects,
    Surface,
    Tracing,
)
from capacc.report import output, terminal
from capacc.report.console import say
from capacc.results.records import Record
from capacc.study.request import Case, Study, subjects
from capacc.study.runner import Runner
from capacc.system import System, assumptions, physics, summary
from capacc.system.parts import TEXT_COLUMNS

Printer = Callable[[Console, Record], None]

SAMPLES_BEFORE_RSE = 10_000
"""With a target RSE, a run starts with fewer samples than usual, as those may be enough."""


def _pairs(flag: str, text: str) -> dict[str, str]:
    """Parse a flag's value like A=1,B=2. A name may hold commas, and a value may not."""
    items = re.findall(r"[^=]*=[^,]*,?|.+", text)
    pairs = [item.rpartition("=") for item in items]
    found = {key.strip(): value.strip(" ,") for key, _, value in pairs}
    if not found or "" in found or len(found) < len(pairs):
        raise InputError(
            f"{flag} {text!r} will not do. Give distinct NAME=VALUE pairs, with commas between."
        )
    return found


def _number_or_text(text: str) -> float | str:
    try:
        return float(text.removesuffix("%")) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return text


def _cells(text: str) -> Cells:
    """Parse a --candidate into the cells of its row."""
    pairs = _pairs("--candidate", text)
    return {
        key: pairs[key] if key in TEXT_COLUMNS else _number_or_text(pairs[key]) for key in pairs
    }


def _mix(text: str) -> tuple[str, dict[str, float]]:
    """Parse a --portfolio into a name for it and its MW by member."""
    try:
        mix = {name: float(mw) for name, mw in _pairs("--portfolio", text).items()}
    except ValueError as error:
        raise InputError(f"--portfolio takes MW for each name, like A=5,B=5: {error}.") from None
    return " + ".join(f"{mw:g} {name}" for name, mw in mix.items()), mix


def _candidates(given: Given) -> list[Cells]:
    return list(map(_cells, given.values.get("candidates", ())))


def accreditations(given: Given) -> list[Accreditation]:
    """Return the options of an accreditation by each --method that was given."""
    portfolios = dict(map(_mix, given.values.get("portfolios", ())))
    resources = subjects(given.of(Subjects, candidates=_candidates(given), portfolios=portfolios))
    methods = dict.fromkeys(given.values.get("method") or [None])
    return [
        settled(given.of(Accreditation, method=method, resources=resources)) for method in methods
    ]


def _one_case(source: str, given: Given, *questions: Options) -> Study:
    """Build the study of one case that a command stands for.

    A target RSE is of the metric that the questions are about, and the report judges by their
    target unless it is given one.
    """
    asked = {key: value for options in questions for key, value in vars(options).items()}
    sampling = given.only(Sampling) | {"target_metric": asked.get("metric", "eue")}
    case = Case([given.of(Changes)], sampling)
    target = given.values.get("target", asked.get("target"))
    defaults = {"samples": SAMPLES_BEFORE_RSE} if sampling.get("target_rse") else {}
    return Study(source, given.of(Reading), [case], questions, target, defaults=defaults)


def _show(document: Record, given: Given, printer: Printer) -> None:
    """Print a document, as JSON if that was asked for and otherwise as tables."""
    document = document | by_weight(given.messages)
    if given.of(Output).json:
        print(json.dumps(document, indent=1, allow_nan=False))
    else:
        printer(Console(highlight=False), document)


def _kernels(runner: Runner, detailed: bool) -> list[str]:
    """Foresee which kernels a study will call, so that they can be compiled side by side."""
    study = runner.study
    asked = [each for each in study.questions if not isinstance(each, Assessment | Tracing)]
    is_searched = bool(study.market or study.outlook)
    by_ipa = any(str(getattr(each, "method", "")).startswith("ipa") for each in asked)
    is_calibrated = any(each.calibrate for case in study.cases for each in case.changes)
    return first_run.stages_for(
        model_of(runner.system(study.cases[0])),
        focus=bool(runner.first_sampling.focus),
        slopes=by_ipa or detailed or is_searched,
        outcomes=bool(asked) or is_calibrated or is_searched,
    )


def _require_factors(document: Record) -> None:
    """End the command in an error if any resource was left with no factor."""
    cases = document.get("cases", [document])
    rows = [row for case in cases for row in case.get("resources", ())]
    if any(row["factor"] is None for row in rows):
        raise CapaccError(
            "Some resources have no factor, and the warnings say why. Where a search did not "
            "converge, try --solver bisection or more --samples. With regions there may be no "
            "root, if the lines cut the --reference off from the risk."
        )


def _run(
    study: Study, given: Given, printer: Printer, out: Path | None, is_sampled: bool = True
) -> None:
    """Check a study, run it on the chosen cores, write any output, and print the results."""
    computing.narrate()
    runner = Runner(study)
    computing.check_choice(given.of(Computing))
    if out:
        output.claim(out)
    with contextlib.ExitStack() as stack:
        if is_sampled:
            kernels = _kernels(runner, out is not None)
            stack.enter_context(computing.computing(given.of(Computing), kernels))
        document = output.finish(runner, out, given.messages, sys.argv[1:])
    _show(document, given, printer)
    if out:
        has_page = is_sampled and out.is_dir()
        computing.log.info("Wrote %s", out / "report.html" if has_page else out)
    _require_factors(document)


def ask(source: str, given: Given, *questions: Options) -> None:
    """Assess a system, answer these questions of it, and print the results."""
    study = _one_case(source, given, given.of(Assessment), *questions)
    _run(study, given, terminal.case, given.of(Output).out)


def _added(given: Given) -> dict[str, Any]:
    """Return the options `add` and `candidates`, from all their flags."""
    pairs = [pair for text in given.values.get("add", ()) for pair in _pairs("--add", text).items()]
    add = dict(pairs)
    if len(add) < len(pairs):
        raise InputError("Give each name to --add once.")
    return {"add": add, "candidates": _candidates(given)}


def surface(source: str, given: Given) -> None:
    ask(source, given, given.of(Surface, **_added(given)))


def outlook(source: str, given: Given) -> None:
    """Run an outlook. Each year has baselines of its own, so --store names a folder of them."""
    sampling = given.only(Sampling)
    stores = Path(sampling.pop("store")) if "store" in sampling else None
    reading = given.of(Reading)
    case = Case([given.of(Changes)], sampling)
    options = given.of(Outlook, **_added(given))
    study = Study(source, reading, [case], [Assessment()], stores=stores, outlook=options)
    _run(study, given, terminal.outlook, given.of(Output).out)


def clear(source: str, given: Given) -> None:
    market = given.of(Clearing, candidates=_candidates(given))
    study = replace(_one_case(source, given, given.of(Assessment)), market=market)
    _run(study, given, terminal.case, given.of(Output).out)


def exact(source: str, given: Given) -> None:
    study = _one_case(source, given, given.of(Convolution))
    _run(study, given, terminal.exact, given.of(Output).out, is_sampled=False)


def run_study(path: Path, given: Given) -> None:
    from capacc.study import spec

    study = spec.read(path, given.only(Sampling), given.of(Changes))
    _run(study, given, terminal.study, given.of(Output).out or Path("results", path.stem))


def _system(source: str, given: Given) -> System:
    """Read a system, and make the changes that the flags ask for."""
    study = _one_case(source, given)
    return Runner(study).system(study.cases[0])


def check(source: str, plot: Path | None, given: Given) -> None:
    system = _system(source, given)
    assumptions.warn(system, *physics.surprises(system))
    if plot:
        from capacc.report import series_figures

        series_figures.save(system, plot)
    _show(summary.summarise(system), given, terminal.summary)


def convert(source: str, destination: Path, given: Given) -> None:
    system = _system(source, given)
    sources.save(system, destination)
    done = {"system": system.name, "destination": str(destination)}
    _show(done, given, lambda console, _: say(console, f"Wrote {destination}"))


def init(files: list[Path], out: Path, given: Given) -> None:
    """Write a system.toml for the user's files, and say what is left for them to do."""
    from capacc.io.formats.tables import init, recipe

    file = out if out.suffix == ".toml" else out / recipe.NAME
    remarks = init.write(files, file, given.of(Reading), lambda path: sources.load(path, Reading()))
    for each in remarks:
        print(each)
    text = file.read_text(encoding="utf-8")
    guesses = text.count("  # guess")
    doubts = text.count("# CHOOSE:")
    print(f"Wrote {file}, with {guesses} guess(es) to look over and {doubts} doubt(s) to settle.")
    print(f"Then run: capacc check {file.parent if file.name == recipe.NAME else file}")
