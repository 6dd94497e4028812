"""The command line: parse, call the library, print."""

import _thread
import contextlib
import gc
import os
import shutil
import signal
import sys
import textwrap
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from capacc.errors import CapaccError, CapaccWarning, InputError, Stopped


def _stop(number: int, _frame: Any) -> None:
    """Turn a signal into an exception, so that clusters and drafts are cleaned up."""
    for each in (signal.SIGINT, signal.SIGTERM):  # A second signal ends the process at once.
        signal.signal(each, signal.SIG_DFL)
    raise Stopped(number)


def _stop_again(lost: Any) -> None:
    """Send a signal again if its exception was lost.

    Python drops what a finalizer raises, and a run of many tasks is often in one.
    """
    if not isinstance(lost.exc_value, Stopped):
        return sys.__unraisablehook__(lost)
    number = lost.exc_value.args[0]
    signal.signal(number, _stop)
    threading.Timer(0.05, _thread.interrupt_main, [number]).start()


def _tell(kind: str, message: object) -> None:
    """Print a warning, a note or an error on standard error."""
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in str(message))
    lines = f"{kind}: {text}".split("\n")
    if sys.stderr.isatty():  # In a log, a message stays on one line, where a search finds it.
        wrapper = textwrap.TextWrapper(shutil.get_terminal_size().columns - 1, "", "  ")
        wrapper.break_long_words = wrapper.break_on_hyphens = False
        lines = [line if line.startswith("    ") else wrapper.fill(line) for line in lines]
    print(*lines, sep="\n", file=sys.stderr)


@contextlib.contextmanager
def _telling_messages() -> Iterator[None]:
    """Tell each message once: a warning as it arises, and a note at the end."""
    weight_of: dict[str, str] = {}

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message)
        if category is CapaccWarning and text not in weight_of:
            weight_of[text] = message.args[0].weight
            if weight_of[text] == "warning":
                _tell("Warning", text)

    with warnings.catch_warnings(action="always", category=CapaccWarning):
        warnings.showwarning = show
        try:
            yield
        finally:
            for text, weight in weight_of.items():
                if weight == "note":
                    _tell("Note", text)


def execute(arguments: list[str]) -> None:
    """Run one command, with its messages and errors on standard error. It ends in SystemExit."""
    from capacc.cli.commands import app

    try:
        with _telling_messages():
            app(arguments, prog_name="capacc")
    except CapaccError as error:
        _tell("Error", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _tell(
            "Error", "there is not enough memory. Take fewer years, --workers or --chunk-samples."
        )
        sys.exit(1)
    except Stopped as stopped:
        _tell("Stopped", "run the same command again to resume.")
        signal_number = stopped.args[0]
        sys.exit(128 + signal_number)


def main() -> None:
    """Set this process up as the `capacc` program, and run the command that it was given."""
    # Imports make a million objects that last. Collecting less often saves a fifth of a short run.
    gc.set_threshold(500_000)
    # The kernels use a thread each, so a linear algebra pool would only take time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    sys.unraisablehook = _stop_again
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        execute(sys.argv[1:])
    finally:
        gc.freeze()  # This spares the exit a last collection of all those objects.
