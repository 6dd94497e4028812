"""Zarr groups that are either whole or seen to be broken.

Every file is written under another name and then renamed. A group's own `zarr.json` comes last and
lists the checksum of every other file. Zarr reads a missing chunk as fill values without a word,
and its writer has no such order, so the files are laid out here by the Zarr 3 specification.

A group whose name ends in `.zip` has its own files in one such archive, which Zarr also reads.
"""

import io
import json
import os
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import zstd

from capacc.errors import CapaccError

METADATA = "zarr.json"
ZIP = ".zip"
PARTIAL = ".partial"  # Ends the name of a file that is being written.
# The waits between tries of a refused move. A lock that outlasts them all is taken to be for good.
PAUSES_S = (0.01, 0.05, 0.2, 0.5, 1.0)


class Damaged(Exception):
    """A file is missing, cut short or altered."""


def patiently(move: Callable[[Any, Any], None], source: str | Path, target: str | Path) -> None:
    """Move a file or a folder, and try again for a while if permission is refused.

    Microsoft Windows refuses while another run or a virus scanner has one of the files open.
    """
    for pause_s in PAUSES_S:
        try:
            return move(source, target)
        except PermissionError:
            time.sleep(pause_s)
    return move(source, target)


def _write(root: Path, name: str, parts: Iterable[bytes]) -> None:
    """Write a file of the store at `root`, which appears in one stroke.

    It is written beside its place, as a rename across folders takes a global lock on Lustre.
    """
    path = f"{root}/{name}"
    partial = f"{os.path.dirname(path)}/.{uuid.uuid4().hex}{PARTIAL}"
    try:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(partial, "wb") as file:
            file.writelines(parts)
        patiently(os.replace, partial, path)
    except OSError as error:
        if os.path.exists(partial):
            os.unlink(partial)
        raise CapaccError(
            f"Cannot write to the store {root}: {error.strerror}. What is written is safe. "
            "Make room or mend the permissions and run again to resume, or give another --store."
        ) from None


def put(root: Path, name: str, data: bytes) -> int:
    """Write a file of the store at `root`, and return its checksum."""
    _write(root, name, [data])
    return zlib.crc32(data)


def put_in_parts(root: Path, name: str, parts: Iterable[bytes]) -> dict[str, int]:
    """Write a file whose parts can be read alone, and return the checksum of each by its name.

    A part's name is that of the file, with its range of bytes after a "#".
    """
    checksums = {}

    def noted() -> Iterable[bytes]:
        start = 0
        for part in parts:
            checksums[f"{name}#{start}:{start + len(part)}"] = zlib.crc32(part)
            start += len(part)
            yield part

    _write(root, name, noted())
    return checksums


def _read(root: Path, name: str) -> bytes:
    """Return the bytes of a file, or of one of the parts that `put_in_parts` named."""
    file, _, bounds = name.partition("#")
    with open(f"{root}/{file}", "rb") as handle:
        if not bounds:
            return handle.read()
        start, stop = map(int, bounds.split(":"))
        handle.seek(start)
        return handle.read(stop - start)


def _comment(archive: bytes) -> bytes:
    """Return the comment that ends a zip file: the checksum of all that comes before it."""
    return b"%08x" % zlib.crc32(archive)


_COMMENT_BYTES = len(_comment(b""))


def _zipped(files: Mapping[str, bytes]) -> bytes:
    """Return a zip archive of some files. They have no date, so the bytes are always the same."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.comment = _comment(b"")
        for name, data in files.items():
            member = zipfile.ZipInfo(name)
            member.create_system = 3  # Unix, whichever system writes it.
            archive.writestr(member, data)
    body = buffer.getvalue()[:-_COMMENT_BYTES]
    return body + _comment(body)


def _unzipped(data: bytes) -> dict[str, bytes]:
    if data[-_COMMENT_BYTES:] != _comment(data[:-_COMMENT_BYTES]):
        raise ValueError("The archive is not as it was written.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def array_metadata(
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: Any,
    dimensions: Sequence[str],
    separator: str = "/",
    **attributes: Any,
) -> dict[str, Any]:
    """Return the Zarr 3 metadata of an array whose chunks are written by `compress`."""
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": np.dtype(dtype).name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [max(size, 1) for size in chunks]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        "fill_value": "NaN" if np.dtype(dtype).kind == "f" else 0,
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "zstd", "configuration": {"level": 1, "checksum": False}},
        ],
        "attributes": attributes,
        "dimension_names": list(dimensions),
    }


def sharded(metadata: dict[str, Any], shard: Sequence[int]) -> dict[str, Any]:
    """Return the metadata of the same array, with its chunks in files of this shape."""
    inside = {
        "chunk_shape": metadata["chunk_grid"]["configuration"]["chunk_shape"],
        "codecs": metadata["codecs"],
        "index_codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "index_location": "end",
    }
    return metadata | {
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(shard)}},
        "codecs": [{"name": "sharding_indexed", "configuration": inside}],
    }


def group_metadata(**attributes: Any) -> dict[str, Any]:
    """Return the Zarr 3 metadata of a group."""
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def compress(array: np.ndarray) -> bytes:
    return zstd.compress(np.ascontiguousarray(array), 1)


def decompress(data: bytes, shape: Sequence[int], dtype: Any) -> np.ndarray:
    array = np.empty(shape, dtype)
    zstd.decompress(data, array)
    return array


def _chunk_name(array: str, dimensions: int) -> str:
    """Return the name of the only chunk of an array."""
    return f"{array}/c" + "/0" * dimensions


def write_group(
    root: Path,
    name: str,
    arrays: Mapping[str, np.ndarray],
    dimensions: Mapping[str, Sequence[str]],
    others: Mapping[str, int],
    **attributes: Any,
) -> None:
    """Write arrays of one chunk each. The seal also covers `others`, files already written."""
    files = {}
    for key, array in arrays.items():
        metadata = array_metadata(array.shape, array.shape, array.dtype, dimensions[key])
        files[f"{key}/{METADATA}"] = json.dumps(metadata).encode()
        if array.size:
            files[_chunk_name(key, array.ndim)] = compress(array)
    checksums = {f"{name}/{file}": zlib.crc32(data) for file, data in files.items()}
    sealed = {"arrays": list(arrays), "crc32": {**others, **checksums}, **attributes}
    seal = group_metadata(**sealed, seal=zlib.crc32(json.dumps(sealed).encode()))
    files[METADATA] = json.dumps(seal).encode()
    if name.endswith(ZIP):
        put(root, name, _zipped(files))
        return
    for file, data in files.items():
        put(root, f"{name}/{file}", data)


class Group:
    """A sealed group. Opening it, and each read, raises Damaged unless the bytes are as written."""

    def __init__(self, root: Path, name: str) -> None:
        self.root = root
        self.name = name
        self._in_zip: dict[str, bytes] = {}
        try:
            if name.endswith(ZIP):
                members = _unzipped(_read(root, name))
                self._in_zip = {f"{name}/{file}": data for file, data in members.items()}
            self.attributes = json.loads(self._unchecked(f"{name}/{METADATA}"))["attributes"]
            seal = self.attributes.pop("seal")
        except (OSError, ValueError, LookupError, TypeError, AttributeError, zipfile.BadZipFile):
            raise Damaged(f"{name}/{METADATA}") from None
        if seal != zlib.crc32(json.dumps(self.attributes).encode()):
            raise Damaged(f"{name}/{METADATA}")

    def _unchecked(self, file: str) -> bytes:
        return self._in_zip[file] if file in self._in_zip else _read(self.root, file)

    def read(self, file: str) -> bytes:
        """Return the bytes of a file that the seal covers, named from the root of the store."""
        try:
            data = self._unchecked(file)
        except OSError:
            raise Damaged(file) from None
        if zlib.crc32(data) != self.attributes["crc32"].get(file):
            raise Damaged(file)
        return data

    def verify(self) -> None:
        """Read every file that the seal covers, so as to raise Damaged if any has changed."""
        for file in self.attributes["crc32"]:
            self.read(file)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all the group's arrays by name."""
        found = {}
        for key in self.attributes["arrays"]:
            metadata = json.loads(self.read(f"{self.name}/{key}/{METADATA}"))
            shape = metadata["shape"]
            dtype = metadata["data_type"]
            if all(shape):
                data = self.read(_chunk_name(f"{self.name}/{key}", len(shape)))
                found[key] = decompress(data, shape, dtype)
            else:
                found[key] = np.empty(shape, dtype)
        return found
