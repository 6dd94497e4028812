"""Write a nearly empty array as a Zstandard frame, without ever building the array.

A compressor would read 70 kB for each sampled year to find a few dozen bytes that are not zero.
With numcodecs, even on one reused buffer, a baseline of `rts-gmlc` takes 2.3 times as long.
The frame (RFC 8878) needs only two kinds of block: a repeated byte, and bytes as they are.
"""

import numpy as np

from capacc.engine.kernels.jit import inline, kernel

RAW = 0  # The format's code for a block of bytes as they are.
REPEAT = 1  # Its code for a block of one repeated byte.
LARGEST_BLOCK = 1 << 17  # The most bytes that the format lets one block stand for.
MAGIC = 0xFD2FB528  # Every frame begins with this.
ZERO = 0x00  # Eight of this byte make the float64 0.
NAN = 0xFF  # Eight of this byte make a NaN.


@inline
def _put(frame: np.ndarray, at: int, value: int, width: int) -> int:
    """Write an integer as `width` bytes, the lowest first, and return the position after it."""
    for i in range(width):
        frame[at + i] = (value >> (8 * i)) & 0xFF
    return at + width


@inline
def _put_block_header(frame: np.ndarray, at: int, kind: int, size: int) -> int:
    """Begin a block that stands for `size` bytes, and return the position after its header."""
    return _put(frame, at, size << 3 | kind << 1, 3)


@inline
def _repeat(frame: np.ndarray, at: int, byte: int, cells: int) -> int:
    """Write blocks that fill so many floats with one byte, and return the position after them."""
    for done in range(0, 8 * cells, LARGEST_BLOCK):
        at = _put_block_header(frame, at, REPEAT, min(8 * cells - done, LARGEST_BLOCK))
        at = _put(frame, at, byte, 1)
    return at


@kernel
def sparse_frame(
    sample: np.ndarray, step: np.ndarray, bits: np.ndarray, lengths: np.ndarray, width: int
) -> np.ndarray:
    """Return the frame of a float64 array of shape (lengths.size, width) that is mostly zero.

    The sorted cells (sample, step) hold the floats whose bit patterns are `bits`. Each sample is
    NaN past its length.
    """
    cells = lengths.size * width
    # Room for the worst case, in which each value has a block to itself and another before it.
    frame = np.empty(32 + 15 * sample.size + 8 * lengths.size + cells // 4096, np.uint8)
    at = _put(frame, 0, MAGIC, 4)
    at = _put(frame, at, 0x38C0, 2)  # An 8-byte size follows, and the reader needs 128 KiB of room.
    at = _put(frame, at, 8 * cells, 8)
    row = written = 0
    for s in range(lengths.size):
        while row < sample.size and sample[row] == s:
            run = 1  # Consecutive cells share a block.
            while (
                row + run < sample.size
                and sample[row + run] == s
                and step[row + run] == step[row] + run
                and 8 * run < LARGEST_BLOCK
            ):
                run += 1
            at = _repeat(frame, at, ZERO, s * width + step[row] - written)
            at = _put_block_header(frame, at, RAW, 8 * run)
            for i in range(row, row + run):
                at = _put(frame, at, bits[i], 8)
            written = s * width + step[row] + run
            row += run
        if lengths[s] < width:
            at = _repeat(frame, at, ZERO, s * width + lengths[s] - written)
            at = _repeat(frame, at, NAN, width - lengths[s])
            written = (s + 1) * width
    at = _repeat(frame, at, ZERO, cells - written)
    return frame[: _put(frame, at, 1, 3)]  # An empty block, marked as the last.
