"""Where a store keeps the files of each chunk.

A *packed* store has one zip file for a chunk's steps and one Zarr shard for its margin, as shared
file systems are slow with many files. Stores before format 4 are *loose*: each array of a chunk is
a folder of its own, and so is each piece of its margin.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from capacc.samples.store import sealed


class Layout(NamedTuple):
    """The names of a store's files, from its root."""

    root: Path
    is_packed: bool

    @property
    def separator(self) -> str:
        """What stands between the indices in the name of a file of a Zarr array."""
        return "." if self.is_packed else "/"

    def file(self, array: str, *indices: int) -> str:
        """Return the name of one file of an array at the root."""
        return self.separator.join([f"{array}/c", *map(str, indices)])

    def group(self, chunk: int) -> str:
        """Return the name of the sealed group of a chunk's steps."""
        return f"tight/{chunk}{sealed.ZIP}" if self.is_packed else f"tight/{chunk}"

    def is_finished(self, chunk: int) -> bool:
        """Return whether a chunk's last file is there. It may have been damaged since."""
        group = self.root / self.group(chunk)
        return (group if self.is_packed else group / sealed.METADATA).exists()

    def begun(self) -> int:
        """Return how many chunks have an entry in the folder `tight`."""
        with contextlib.suppress(OSError):
            names = [entry.name for entry in (self.root / "tight").iterdir()]
            return sum(bool(re.match(r"\d|.*partial$", name)) for name in names)
        return 0

    def write_margin(self, chunk: int, count: int, pieces: Iterable[bytes]) -> dict[str, int]:
        """Write the `count` pieces of a chunk's margin, and return the checksum of each by name."""
        if not self.is_packed:
            files = (self.file("margin", chunk * count + each, 0) for each in range(count))
            pairs = zip(files, pieces, strict=True)
            return {file: sealed.put(self.root, file, data) for file, data in pairs}
        return sealed.put_in_parts(self.root, self.file("margin", chunk, 0), _shard(pieces))

    def read_margin(self, group: sealed.Group, piece: int) -> bytes:
        """Return a piece of the margin of the chunk whose group this is, by its place in it."""
        names = [name for name in group.attributes["crc32"] if name.startswith("margin/")]
        return group.read(names[piece])


def _shard(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the parts of a Zarr shard: its pieces, and then the offset and the size of each."""
    sizes = []
    for piece in pieces:
        sizes.append(len(piece))
        yield piece
    offsets = np.cumsum(sizes) - sizes
    yield np.column_stack([offsets, sizes]).astype("<u8").tobytes()
