"""Write a nearly empty array as a Zstandard frame, without ever building the array.

A compressor would read 70 kB for each sampled year to find a few dozen bytes that are not zero.
With numcodecs, even on one reused buffer, a baseline of `rts-gmlc` takes 2.3 times as long.
The frame (RFC 8878) needs only two kinds of block: a repeated byte, and bytes as they are.
"""

import numpy as np

from capacc.engine.kernels.jit import inline, kernel

RAW, REPEAT = 0, 1
LARGEST_BLOCK = 1 << 17
ZERO, NAN = 0x00, 0xFF  # Eight of these make a float64 of that value.


@inline
def _put(frame: np.ndarray, at: int, value: int, width: int) -> int:
    for i in range(width):
        frame[at + i] = (value >> (8 * i)) & 0xFF
    return at + width


@inline
def _repeat(frame: np.ndarray, at: int, byte: int, cells: int) -> int:
    for done in range(0, 8 * cells, LARGEST_BLOCK):
        at = _put(frame, at, min(8 * cells - done, LARGEST_BLOCK) << 3 | REPEAT << 1, 3)
        at = _put(frame, at, byte, 1)
    return at


@kernel
def sparse_frame(
    sample: np.ndarray, step: np.ndarray, bits: np.ndarray, lengths: np.ndarray, width: int
) -> np.ndarray:
    """A float64 array of (lengths.size, width): zero, but NaN past each sample's length.

    The sorted cells (sample, step) instead hold the floats whose bit patterns are `bits`.
    """
    cells = lengths.size * width
    frame = np.empty(32 + 15 * sample.size + 8 * lengths.size + cells // 4096, np.uint8)
    at = _put(frame, 0, 0xFD2FB528, 4)
    at = _put(frame, at, 0x38C0, 2)  # An 8-byte size follows, and the window is 128 KiB.
    at = _put(frame, at, 8 * cells, 8)
    row = written = 0
    for s in range(lengths.size):
        while row < sample.size and sample[row] == s:
            run = 1
            while (
                row + run < sample.size
                and sample[row + run] == s
                and step[row + run] == step[row] + run
                and 8 * run < LARGEST_BLOCK
            ):
                run += 1
            at = _repeat(frame, at, ZERO, s * width + step[row] - written)
            at = _put(frame, at, 8 * run << 3 | RAW << 1, 3)
            for i in range(row, row + run):
                at = _put(frame, at, bits[i], 8)
            written, row = s * width + step[row] + run, row + run
        if lengths[s] < width:
            at = _repeat(frame, at, ZERO, s * width + lengths[s] - written)
            at = _repeat(frame, at, NAN, width - lengths[s])
            written = (s + 1) * width
    at = _repeat(frame, at, ZERO, cells - written)
    return frame[: _put(frame, at, 1, 3)]  # An empty block, marked as the last.
