"""Which bit of a step's state says what. A perturbation acts only while its bit is clear."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from capacc.engine.kernels.layout import NEVER_OUT
from capacc.system import outages
from capacc.system.parts import Fallible


def are_set(out: np.ndarray, bits: np.ndarray | int) -> np.ndarray:
    """For each row of out[row, word]: whether a bit is set, or each of an array of bits."""
    return out[:, bits // 64] >> np.asarray(bits % 64, np.uint64) & np.uint64(1) == 1


class Bits:
    """First come the system's own parts, whose bits are stored, then candidates and load levels.

    A unit with partial outages has a pair within one word: `out`, and `reduced` just above it.
    """

    def __init__(self, parts: Sequence[Fallible], candidates: Collection[str], levels: int) -> None:
        self.out, self.reduced, last, last_stored = dict[str, int](), dict[str, int](), 0, 0
        for part in parts:
            is_pair = bool(outages.derate_of(part))
            last = self.out[part.name] = last + 1 + (is_pair and last % 64 == 62)
            if is_pair:
                last = self.reduced[part.name] = last + 1
            last_stored = last_stored if part.name in candidates else last
        self.below_level = [NEVER_OUT, *range(last + 1, last + levels)]
        self.stored_words, self.words = last_stored // 64 + 1, (last + levels - 1) // 64 + 1

    def mask(self, bits: Iterable[int]) -> np.ndarray:
        words = np.zeros(self.words, np.uint64)
        for bit in bits:
            words[bit // 64] |= np.uint64(1 << bit % 64)
        return words

    def of(self, name: str) -> list[int]:
        return [table[name] for table in (self.out, self.reduced) if name in table]
