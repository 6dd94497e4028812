"""The meaning of each bit in the outage state of a step.

A step's state is a few 64-bit words, with a bit set for each part that is out. A term of a
perturbation names one bit, and acts only while that bit is clear.
"""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from capacc.engine.kernels.layout import NEVER_OUT
from capacc.system import outages
from capacc.system.parts import Fallible


def are_set(out: np.ndarray, bits: np.ndarray | int) -> np.ndarray:
    """Return for each row of out[row, word] whether a bit is set, or each of an array of bits."""
    words = out[:, bits // 64]
    shifts = np.asarray(bits % 64, np.uint64)
    return (words >> shifts) & np.uint64(1) == 1


class Bits:
    """The bit of each part that can be out, and of each load level.

    The system's own parts come first, and only their words are stored. Candidates follow, and then
    the levels: `below_level[i]` is set in a sample whose load level is lower than level i. A unit
    with partial outages has a pair of bits within one word: `out`, and `reduced` just above it.
    With a history, the whole first word is taken by the day that was drawn.
    """

    def __init__(
        self, parts: Sequence[Fallible], candidates: Collection[str], levels: int, has_history: bool
    ) -> None:
        self.out: dict[str, int] = {}
        self.reduced: dict[str, int] = {}
        last = 63 if has_history else NEVER_OUT
        last_stored = last
        for part in parts:
            is_pair = bool(outages.derate_of(part))
            last += 1
            if is_pair and last % 64 == 63:  # The pair would straddle two words.
                last += 1
            self.out[part.name] = last
            if is_pair:
                last += 1
                self.reduced[part.name] = last
            if part.name not in candidates:
                last_stored = last
        self.below_level = [NEVER_OUT, *range(last + 1, last + levels)]
        self.stored_words = last_stored // 64 + 1
        self.words = (last + levels - 1) // 64 + 1

    def mask(self, bits: Iterable[int]) -> np.ndarray:
        """Return the words of a state in which just these bits are set."""
        words = np.zeros(self.words, np.uint64)
        for bit in bits:
            words[bit // 64] |= np.uint64(1 << bit % 64)
        return words

    def of(self, name: str) -> list[int]:
        """Return a part's bits: none, one for full outages, or one more for partial outages."""
        return [table[name] for table in (self.out, self.reduced) if name in table]
