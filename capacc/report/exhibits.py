"""The plots of a report: each goes into the page, and also into files of its own."""

import base64
import io
import itertools
import re
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import matplotlib
from matplotlib.figure import Figure

from capacc.cluster import graph
from capacc.report.figures import STYLE

T = TypeVar("T")
Draw = Callable[[T], Mapping[str, Sequence[Figure]]]
"""A function that draws the figures of one thing, in named groups."""

PRINT_DPI = 200  # A plot is then sharp across half a printed page.

_drawing = threading.Lock()  # Matplotlib's settings belong to the whole process.


class Picture(NamedTuple):
    """The files of one plot, by their suffixes."""

    svg: bytes
    png: bytes


def _picture(figure: Figure) -> Picture:
    svg = io.BytesIO()
    png = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(svg, format="svg", metadata={"Date": None})
        figure.set_layout_engine("none")  # The layout is slow, and holds for both.
        figure.savefig(png, format="png", dpi=PRINT_DPI)
    return Picture(svg.getvalue(), png.getvalue())


def _pictures(draw: Draw[T], subject: T) -> dict[str, list[Picture]]:
    with _drawing:
        return {name: list(map(_picture, group)) for name, group in draw(subject).items() if group}


class Exhibits:
    """Gathers in `files` the PNG and the SVG of each plot, by the names of their files."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def _free_path(self, name: str) -> str:
        """Return a file name with no suffix for a plot. A name that is taken gets a number."""
        stem = re.sub(r"[\W_]+", "-", name.lower(), flags=re.ASCII).strip("-")[-80:]
        numbered = (f"{stem}-{number}" for number in itertools.count(2))
        paths = itertools.chain([stem], numbered)
        return next(path for path in paths if f"{path}.svg" not in self.files)

    def _kept(self, name: str, picture: Picture) -> str:
        """Keep a plot's files, and return its data URL. In an <img>, nothing can run or load."""
        path = self._free_path(name)
        self.files |= {f"{path}.{suffix}": data for suffix, data in picture._asdict().items()}
        return "data:image/svg+xml;base64," + base64.b64encode(picture.svg).decode()

    def images(
        self, draw: Draw[T], subjects: Sequence[T], labels: Sequence[str]
    ) -> list[dict[str, list[str]]]:
        """Draw each subject on the workers, and return the URLs of its plots by their groups.

        The files of a subject's plots are named by its label and their group.
        """
        found = graph.each("plots", graph.Job(_pictures, draw), subjects)
        return [
            {
                name: [self._kept(f"{label} {name}", picture) for picture in group]
                for name, group in groups.items()
            }
            for label, groups in zip(labels, found, strict=True)
        ]
