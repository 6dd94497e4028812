"""The colour of a class, which follows from its name alone and so is the same in all reports."""

import colorsys
import re
import zlib

import matplotlib.colors

USUAL = {
    "from neighbours|import": "#a9b4c2",
    r"solar|photovolt|\bpv\b|\bcsp\b": "#e8b417",
    "wind": "#2fa39a",
    "batter|storage|pumped|bess": "#8e5bb5",
    "hydro|river": "#2f7fc4",
    "nuclear": "#c4506e",
    "coal|lignite": "#5f5a55",
    "oil|diesel": "#9a6a3a",
    "bio|waste|landfill|geo": "#5c9a3c",
    r"gas|\bcc\b|\bct\b|turbine": "#e07b39",
}
"""The colours that charts of supply usually give these fuels. The first that fits holds."""


def of_class(name: str) -> str:
    """Return a class's colour. Two classes of one fuel differ in shade.

    >>> of_class("Wind"), of_class("Gas CC") == of_class("Gas CT")
    ('#2fa39a', False)
    """
    digest = zlib.crc32(name.lower().encode(errors="replace"))
    along, across = digest % 97 / 96, digest // 97 % 89 / 88  # Each is from 0 to 1.
    words = next((words for words in USUAL if re.search(words, name, re.IGNORECASE)), None)
    if words is None:
        return matplotlib.colors.to_hex(colorsys.hls_to_rgb(along, 0.4 + 0.2 * across, 0.4))
    if re.fullmatch(words, name, re.IGNORECASE):
        return USUAL[words]
    hue, lightness, saturation = colorsys.rgb_to_hls(*matplotlib.colors.to_rgb(USUAL[words]))
    shade = hue + 0.05 * (across - 0.5), lightness + 0.34 * (along - 0.45), saturation
    return matplotlib.colors.to_hex(colorsys.hls_to_rgb(*shade))
