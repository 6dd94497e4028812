"""Run the command line as users do."""

import contextlib
import io
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest

from capacc.cli import execute

ROOT = Path(__file__).parents[1]
CAPACC = [sys.executable, "-m", "capacc"]
ENVIRONMENT = {"COLUMNS": "80", "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def start(*arguments, **options):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [*CAPACC, *map(str, arguments)]
    return subprocess.Popen(command, env=os.environ | ENVIRONMENT, **streams | options)


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == status, err
    assert "Traceback" not in err, err
    return out, err


def run(*arguments, status=0, cwd="."):
    """In this process, which spares the seconds that a new one takes to import."""
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch.dict(os.environ, ENVIRONMENT),
        pytest.raises(SystemExit) as ended,
    ):
        execute(list(map(str, arguments)))
    assert ended.value.code == status, err.getvalue()
    return out.getvalue(), err.getvalue()


def run_json(*arguments):
    return json.loads(run(*arguments, "--json")[0])


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


@contextlib.contextmanager
def serving(profile, file=None):
    """A cluster from `capacc cluster start`, which is stopped afterwards."""
    process = start("cluster", "start", profile, *(["--scheduler-file", file] if file else []))
    try:
        assert any("The cluster is up" in line for line in process.stderr)
        yield process
    finally:
        process.terminate()
        finish(process)
