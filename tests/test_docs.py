"""The commands in the docs run as they are written, and print what the docs show."""

import re
import runpy
import shlex
import sys

import pytest
from commands import ROOT, run

import capacc

PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.integration
@pytest.mark.parametrize("name", ["README.md", "docs/guide.md", "docs/recipes.md"])
def test_commands_run_and_print_the_figures_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = []
    for text in blocks(ROOT / name, "toml"):  # Each begins with its file's name, as a comment.
        (tmp_path / text.split()[1]).write_text(text)
    for text in blocks(ROOT / name, "csv"):
        (tmp_path / text.split()[1]).write_text(text.partition("\n")[2])
    for line in "".join(blocks(ROOT / name, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        if program == "capacc":
            printed += run(*arguments)[0].splitlines()
        elif program == "python":
            monkeypatch.setattr(sys, "argv", arguments)
            runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
        else:
            assert line == "pip install ."  # .ci/check-install does that.
    assert printed
    shown = "".join(blocks(ROOT / name, "text")).splitlines()
    assert not set(shown) - {line.rstrip() for line in printed}


@pytest.mark.integration
@pytest.mark.parametrize("name", ["README.md", "docs/usage.md"])
def test_python_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,), names = blocks(ROOT / name, "python"), {}
    exec(code, names)
    assert names["baseline"].samples == 100_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_path_of_an_elcc_gives_what_accredit_does():
    (code,), names = blocks(ROOT / "docs/development.md", "python"), {}
    exec(code, names)
    baseline = capacc.simulate(capacc.load("ieee-rts-79"), 5000)
    wanted = capacc.accredit(baseline, "elcc", resources="U400_1")
    assert names["table"].dataset.factor == pytest.approx(wanted.factor.item(), abs=1e-3)
    assert names["table"].dataset.stderr == pytest.approx(wanted.stderr.item(), rel=0.05)
