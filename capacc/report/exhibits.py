"""The plots of a report: each goes into the page, and also into files of its own."""

import base64
import io
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence

import matplotlib
from matplotlib.figure import Figure

from capacc.report.figures import STYLE

PRINT_DPI = 200  # A plot is then sharp across half a printed page.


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

    def image(self, name: str, figure: Figure) -> str:
        """Keep a figure's files, and return its data URL. In an <img>, nothing can run or load."""
        path = self._free_path(name)
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            for kind, options in (
                ("svg", {"metadata": {"Date": None}}),
                ("png", {"dpi": PRINT_DPI}),
            ):
                buffer = io.BytesIO()
                figure.savefig(buffer, format=kind, **options)  # type: ignore[arg-type]
                self.files[f"{path}.{kind}"] = buffer.getvalue()
                figure.set_layout_engine("none")  # The layout is slow, and holds for both.
        return "data:image/svg+xml;base64," + base64.b64encode(self.files[f"{path}.svg"]).decode()

    def images(self, label: str, drawn: Mapping[str, Sequence[Figure]]) -> dict[str, list[str]]:
        """Do the same for groups of figures, whose files are named by a label and their group."""
        return {
            name: [self.image(f"{label} {name}", figure) for figure in group]
            for name, group in drawn.items()
            if group
        }
