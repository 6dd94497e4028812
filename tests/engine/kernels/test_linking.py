import numba
import numpy as np
import pytest

from capacc.engine.kernels import jit, linking


@pytest.mark.parametrize("newest_tried", [linking.NEWEST_TRIED, (0, 0)], ids=["tried", "untried"])
def test_helpers_compute_and_raise_alike_on_any_numba(monkeypatch, newest_tried):
    monkeypatch.setattr(linking, "NEWEST_TRIED", newest_tried)

    @jit.inline
    def root(x):
        if x < 0:
            raise ValueError("no root")
        return np.sqrt(x)

    @jit.helper
    def fill(values):
        for i in range(values.size):
            values[i] = root(values[i])

    roots = numba.njit(lambda values: fill(values))
    values = np.array([4.0, 9.0])
    roots(values)
    assert values.tolist() == [2, 3]
    with pytest.raises(ValueError, match="no root"):
        roots(-values)
    (compiled,) = fill.overloads.values()
    has_machine_code = bool(compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))
    assert has_machine_code == (numba.version_info.short > newest_tried)
