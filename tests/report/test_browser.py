"""The report, the dashboard and the notebooks, as people meet them."""

import contextlib
import dataclasses
import shutil

import nbformat
import pytest
from commands import ENVIRONMENT, ROOT, run, serving
from nbclient import NotebookClient
from playwright.sync_api import sync_playwright
from systems import random_system

import capacc
from capacc.cluster import clients

NAME = "<script>"
TRAP = "</td><img src=x onerror=alert(1)> $x^$"


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page = browser.new_page()
        page.problems, page.requests_made = [], []
        page.on("pageerror", lambda error: page.problems.append(error))
        page.on("dialog", lambda dialog: page.problems.append(dialog) or dialog.dismiss())
        page.on("request", lambda request: page.requests_made.append(request.url))
        yield page
        browser.close()


def test_the_report_sorts_keeps_names_as_text_and_loads_nothing(page, tmp_path):
    system = random_system(2, stores=2, regions=3)
    odd = dataclasses.replace(system.units[0], name=NAME, class_=TRAP)
    capacc.save(system.replace(name=TRAP, units=[odd, *system.units[1:]]), tmp_path / "s")
    run(
        "accredit",
        tmp_path / "s",
        "--samples",
        500,
        "--method",
        "ipa",
        "--method",
        "mri",
        "--out",
        tmp_path / "out",
    )
    page.on("console", lambda message: page.problems.append(message.text))
    page.goto(address := (tmp_path / "out/report.html").as_uri())
    table = page.locator("table.sortable")

    def column(number):
        return table.locator(f"tbody td:nth-child({number})").all_inner_texts()

    assert NAME in column(1)
    assert page.locator("h1").inner_text() == TRAP
    assert page.locator("script").count() == 1
    for descending in (False, True):
        table.get_by_role("button", name="Nameplate MW").click()
        sizes = list(map(float, column(4)))
        assert sizes == sorted(sizes, reverse=descending)
    table.get_by_role("button", name="Region").click()
    assert column(3) == sorted(column(3))
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 5
    assert page.get_by_role("heading", name="Regions and interfaces").is_visible()
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert [url for url in page.requests_made if not url.startswith("data:")] == [address]
    assert not page.problems


def test_the_dashboard_loads_and_tasks_have_plain_names(page, rts79):
    with clients.local(2) as client:
        page.goto(client.dashboard_link)
        page.wait_for_function("window.Bokeh?.documents.length > 0")
        baseline = capacc.simulate(rts79.system, 2000)
        capacc.accredit(baseline, "ipa")
        capacc.accredit(baseline, "elcc")
        names = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
        assert {"sample", "shortfall", "ipa", "elcc round 2"} <= names
        assert page.title() == "Dask: Status"
        assert all(url.startswith(("http://127.0.0.1:", "data:")) for url in page.requests_made)
        page.close()
    assert not page.problems


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
def test_notebooks_are_committed_bare_and_run(file, tmp_path, monkeypatch):
    notebook = nbformat.read(file, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}})
    client.create_kernel_manager().ip = "127.0.0.1"
    with serving("local") if "cluster" in file.stem else contextlib.nullcontext():
        client.execute(cleanup_kc=True)
    shown = {kind for cell in cells for output in cell.outputs for kind in output.get("data", ())}
    assert {"text/html", "image/png"} <= shown
