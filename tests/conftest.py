import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import capacc

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Compiled kernels are kept between runs, but away from the user's own cache.
CACHE = Path(__file__).parents[1] / ".pytest_cache" / "capacc"
os.environ["CAPACC_CACHE"] = str(CACHE)
DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        shutil.rmtree(CACHE / "baselines", ignore_errors=True)
        shutil.rmtree(CACHE / "answers", ignore_errors=True)
        from capacc.cli import first_run

        # Or each worker would compile every kernel for itself.
        missing = first_run.still_to_compile(list(first_run.STAGES))
        first_run.compile_side_by_side(missing, os.cpu_count())


def pytest_itemcollected(item):
    """Every slow test is of one of two kinds, and `-m slow` chooses both."""
    if item.get_closest_marker("integration") or item.get_closest_marker("statistical"):
        item.add_marker("slow")


def pytest_collection_finish():
    """Imports make millions of objects that last, which each collection would go through again."""
    gc.freeze()


def pytest_sessionfinish(session):
    """On CI everything that a test can skip for is installed, so a skip is a failure."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("CI does not allow skipped tests.")
        session.exitstatus = 1


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the public data files are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def rts79():
    return capacc.simulate(capacc.load("ieee-rts-79"), samples=20_000, seed=1)


@pytest.fixture(autouse=True)
def every_column_is_declared(monkeypatch):
    """In whatever output any test writes."""

    def fail(table, key):
        pytest.fail(f"capacc/results/columns.toml has no line for {key!r} of {table}")

    monkeypatch.setattr("capacc.results.columns.undeclared", fail)
