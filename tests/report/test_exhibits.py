"""What a planner takes from a report into a filing: its plots, its colours and its first lines."""

import html

import numpy as np
import openpyxl
import pytest
from commands import run
from expected import FEW_SAMPLES, NOT_A_YEAR, expecting
from systems import small, unit

import capacc
from capacc.analyses.planning import shift
from capacc.library.baseline import samples_of
from capacc.options import Surface
from capacc.report import colours, numbers, outlook_figures

pytestmark = expecting(FEW_SAMPLES, NOT_A_YEAR)
ASKED = ["ieee-rts-79", "--samples", 300]


def test_every_plot_is_a_file_and_a_later_run_leaves_none_of_them(tmp_path):
    run("accredit", *ASKED, "--by", "class", "--retire", "Nuclear", "--out", tmp_path)
    page = html.unescape((tmp_path / "report.html").read_text())
    for kind in ("png", "svg"):
        assert len(list(tmp_path.glob(f"figures/*.{kind}"))) == page.count("<img") > 4
    assert "Changed from the system as read: retire: Nuclear." in page.partition("<h2")[0]
    assert "LOLE (days a year)" in page
    assert "Marginal ELCC (IPA)" in page
    for name in ("factors", "event"):
        assert colours.of_class("Hydro") in (tmp_path / f"figures/{name}.svg").read_text()

    (tmp_path / "figures/mine.png").write_text("mine")
    run("exact", "ieee-rts-79", "--out", tmp_path)
    assert [file.name for file in tmp_path.glob("figures/*")] == ["mine.png"]


def test_a_workbook_opens_on_its_result(tmp_path):
    run("accredit", *ASKED, "--by", "class", "--out", tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert (book.active.title, book.sheetnames[1]) == ("resources", "about")


@pytest.mark.parametrize("lold", [(0.085, 0.11), (0.02, 0.3), (0.0, 2.0)])
def test_the_ticks_of_an_outlook_are_plain_numbers(lold):
    years = [
        {"year": year, "metrics": {"lold": {"value": value, "stderr": value / 30}}}
        for year, value in enumerate(lold, 2030)
    ]
    figure = outlook_figures.reliability({"target": "lold=0.1", "years": years})
    figure.draw_without_rendering()
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels(which="both")]
    assert len([float(label.replace("\N{MINUS SIGN}", "-")) for label in labels if label]) > 1


def test_an_error_that_is_only_rounding_is_not_shown():
    assert numbers.with_error(3e-13, 4e-12) == "0"
    assert numbers.weather_error({"x_weather_stderr": 4e-12}, "x") == "± 0"


def test_solar_moves_the_risk_into_the_evening():
    hour = np.arange(24)
    sun = 1.0 * ((hour > 8) & (hour < 17))
    load_mw = 500.0 + 400 * (hour == 14) + 330 * (hour == 19)
    units = [unit(f"G{i}", 100, forced_outage_rate=0.05, mttr_h=9) for i in range(10)]
    system = small(load_mw, units=[*units, unit("PV", 10, profile="sun")], profiles={"sun": sun})
    baseline = capacc.simulate(system, 20_000)
    surface = capacc.surface(baseline, {"PV": [0, 300]})
    found = shift.by_hour_of_day(samples_of(baseline), Surface(add={"PV": [0, 300]}), surface)
    np.testing.assert_allclose(found["net_load_mw"], [load_mw - 10 * sun, load_mw - 310 * sun])

    def exact_share(loads_mw):
        eue = [capacc.convolve(small(np.full(2, mw), units=units)).eue.item() for mw in loads_mw]
        return np.divide(eue, sum(eue))

    before, after = found["risk_share"]
    assert before == pytest.approx(exact_share(load_mw - 10 * sun), abs=0.03)
    carried_mw = surface.elcc_mw[-1].item()
    assert after == pytest.approx(exact_share(load_mw + carried_mw - 310 * sun), abs=0.03)
    assert (before.argmax(), after.argmax()) == (14, 19)
