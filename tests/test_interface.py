"""What editors, type checkers and `help` show of the library is what it takes."""

import dataclasses
import inspect
import re
import subprocess
import sys
import threading
import warnings

import pytest
from commands import ROOT
from systems import small, unit

import capacc
from capacc import options
from capacc.messages import collected

KINDS = {
    "load": options.Reading,
    "convolve": options.Convolution,
    "simulate": options.Sampling,
    "accredit": options.Accreditation,
    "calibrate": options.Calibration,
    "curve": options.Curve,
    "surface": options.Surface,
    "clear": options.Clearing,
}
SCRIPT = """
import capacc

system = capacc.load("rts-gmlc").scale_load(0.95).retire(["Coal"])
baseline = capacc.simulate(system, samples=1000, focus=True)
factors = capacc.accredit(baseline, "elcc", by="class", step="pjm", precision=0.01)
count: int = factors.sizes["resource"] + baseline.head(10).samples
capacc.plots.factors(factors).savefig("factors.png")
capacc.accredit(baseline=baseline, method="elc")  # wrong
capacc.accredit(baseline, grouping="class")  # wrong
capacc.calibrate(system)  # wrong
baseline.metrics(by="zone")  # wrong
"""


def public_functions():
    for owner in (capacc, capacc.plots, capacc.Baseline, capacc.System):
        for name in getattr(owner, "__all__", dir(owner)):
            if inspect.isfunction(thing := getattr(owner, name)) and not name.startswith("_"):
                yield pytest.param(thing, id=f"{owner.__name__}.{name}")


@pytest.mark.parametrize("name", KINDS)
def test_the_keywords_are_the_options(name):
    _, *keywords = inspect.signature(getattr(capacc, name)).parameters.values()
    declared, defaults = dataclasses.fields(KINDS[name]), KINDS[name]()
    assert [(k.name, k.kind is k.KEYWORD_ONLY) for k in keywords] == [
        (each.name, each.kw_only) for each in declared
    ]
    for keyword in keywords:
        assert (keyword.default or None) == (getattr(defaults, keyword.name) or None)


@pytest.mark.parametrize("function", list(public_functions()))
def test_a_docstring_has_every_argument_the_result_and_an_example(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    for name in signature.parameters.keys() - {"self"}:
        assert re.search(rf"^\**{name}\n    \S", text, re.MULTILINE), name
    assert ("\nReturns\n---" in text) == (signature.return_annotation is not None)
    assert "\nExamples\n--------\n>>> " in text


def test_the_reference_lists_every_name():
    listed = re.findall(r"^::: capacc\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert {*listed, "__version__"} == set(capacc.__all__)


@pytest.mark.integration
def test_a_type_checker_finds_the_mistakes_in_a_script_and_no_more(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    wrong = {n for n, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r":(\d+): error", said))) == wrong, said


def test_a_warning_is_a_value_that_stays_with_its_result():
    baseline = capacc.simulate(small([5, 5], units=[unit("G", 4)]), 1)
    new = unit("New", 5)
    with pytest.warns(capacc.CapaccWarning) as caught:
        found = capacc.accredit(baseline, resources=new)
    (message,) = caught[0].message.args
    assert (message.kind, message.subject, message.weight) == ("method", "New", "warning")
    assert found.attrs["warnings"] == message
    assert caught[0].filename == __file__


def test_a_quiet_block_in_one_thread_hides_nothing_of_another():
    system = small([5], units=[unit("G", 9, forced_outage_rate=0.1)])
    with warnings.catch_warnings(record=True) as caught, collected() as own:
        warnings.simplefilter("always")
        other = threading.Thread(target=capacc.simulate, args=(system, 1))
        other.start()
        other.join()
    assert not own
    assert any("No mttr_h" in str(each.message) for each in caught)
