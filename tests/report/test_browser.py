"""The report, the dashboard and the notebooks, as people meet them."""

import contextlib
import dataclasses
import datetime
import json
import re
import shutil

import nbformat
import numpy as np
import pytest
from commands import ENVIRONMENT, ROOT, run, serving
from nbclient import NotebookClient
from playwright.sync_api import sync_playwright
from systems import random_system

import capacc
from capacc import Scenario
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


@pytest.mark.integration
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
    table = page.locator("table.sortable", has_text="Over class").first

    def column(number):
        return table.locator(f"tbody td:nth-child({number})").all_inner_texts()

    assert NAME in column(1)
    assert page.locator("h1").inner_text() == TRAP
    assert page.locator("script").count() == 1
    for descending in (False, True):
        table.get_by_role("button", name=re.compile("^MW")).click()
        sizes = list(map(float, column(4)))
        assert sizes == sorted(sizes, reverse=descending)
    table.get_by_role("button", name="Region").click()
    assert column(3) == sorted(column(3))
    assert page.get_by_role("heading", name="Regions and interfaces").is_visible()
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert [url for url in page.requests_made if not url.startswith("data:")] == [address]
    assert not page.problems


CLIPPED = """() => [...document.querySelectorAll(".table, td, th")]
    .filter(box => box.clientWidth && box.scrollWidth > box.clientWidth + 1)
    .map(box => box.innerText.slice(0, 60))"""
# The share of an image's pixels that have a colour. Axes, grids and words are all grey.
INK = """async () => Promise.all([...document.images].map(async image => {
    await image.decode();
    const context = new OffscreenCanvas(560, 400).getContext("2d");
    context.drawImage(image, 0, 0, 560, 400);
    const pixels = context.getImageData(0, 0, 560, 330).data;
    let count = 0;
    for (let i = 0; i < pixels.length; i += 4) count += Math.abs(pixels[i] - pixels[i + 2]) > 40;
    return [image.alt, count];
}))"""
STUDY = """
system = "s"
samples = 300
variant = [{ name = "As it is", calibrate = "eue=60" }, { name = "No wind", retire = ["Wind"] }]
[[accredit]]
by = "class"
method = ["mri", "elcc"]
step = [0.5, 1, 2]
[[accredit]]
resources = ["Battery"]
method = ["ipa", "mri"]
addition = ["marginal", "delta"]
"""
REPORTS = {
    "assess": ["--events"],
    "accredit": ["--calibrate", "eue=60", "--seasons", "February=2,March=3", "--precision", 0.1],
    "calibrate": ["--target", "eue=60", "--adjust", "firm"],
    "curve": ["--target", "eue=60", "--price", 9, "--step", 1, "--span", 3],
    "surface": ["--add", "Wind=0:8:4", "--add", "Battery=0:4:2", "--add", "G0=0:2:2"],
    "clear": ["--offers", "offers.csv", "--voll", 30],
}


@pytest.mark.integration
@pytest.mark.parametrize("command", [*REPORTS, "run"])
def test_no_table_is_clipped_no_plot_is_empty_and_nothing_stands_twice(page, tmp_path, command):
    system = random_system(2, stores=2, regions=3)
    years = system.replace(
        scenarios=[Scenario(f"Weather year {n}", system.scenarios[0].steps) for n in range(3)],
        **_thrice(system.scenario(system.scenarios[0].name)),
    )
    capacc.save(years, tmp_path / "s")
    (tmp_path / "study.toml").write_text(STUDY)
    offers = "".join(f"{name},{20 + 7 * n}\n" for n, name in enumerate(system.resources))
    (tmp_path / "offers.csv").write_text(f"name,price\n{offers}")
    given = ["s", "--samples", 300, *REPORTS[command]] if command in REPORTS else ["study.toml"]
    run(command, *given, "--out", "out", cwd=tmp_path)
    page.goto((tmp_path / "out/report.html").as_uri())
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    for media, width in [
        *(("screen", w) for w in (1400, 1100, 1000, 768, 540, 360)),
        ("print", 688),
    ]:
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 900})
        assert not page.evaluate(CLIPPED), (media, width)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    plots = page.evaluate(INK)
    assert len(plots) > 2
    assert all(count > 60 for _, count in plots), plots
    text = page.locator("body").inner_text()
    assert "n/a" not in text
    assert datetime.date.today().isoformat() in text
    for warning in json.loads((tmp_path / "out/results.json").read_text())["warnings"]:
        assert text.count(warning) == 1
    assert ("The requirement for eue=60 is" in text) == (command == "curve")
    assert ("Among MRI 0.5 MW by class, ELCC 0.5 MW by class" in text) == (command == "run")
    is_calibrated = command in ("accredit", "run")
    assert page.locator(".verdict").first.inner_text().startswith("At the load as") == is_calibrated


def _thrice(year):
    def tiled(values):
        return np.concatenate([values] * 3)

    loads = np.concatenate([year.load_mw * scale for scale in (0.97, 1, 1.02)])
    named = {k: {n: tiled(x) for n, x in getattr(year, k).items()} for k in ("profiles", "series")}
    return {"time": tiled(year.time), "load_mw": loads, **named}


@pytest.mark.integration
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


@pytest.mark.integration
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
