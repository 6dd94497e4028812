import numba
import numpy as np
import pytest
from systems import store, times

from capacc import DemandResponse, System
from capacc.engine.kernels import jit, linking
from capacc.engine.model.model import Model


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


def test_a_helper_is_compiled_once_whoever_calls_it_with_whatever_constants():
    @jit.helper
    def doubled(x):
        return 2 * x

    @jit.inline
    def total(x):
        return doubled(1) + doubled(2) + doubled(x)

    assert numba.njit(lambda x: total(x))(10) == 26
    (compiled,) = doubled.overloads.values()
    assert not compiled.fndesc.inline


def test_an_optional_helper_is_not_compiled_for_a_simple_fleet():
    @jit.optional
    def broken(fleet):
        return fleet.no_such_field

    call = numba.njit(lambda fleet: broken(fleet))
    simple = System(time=times(2), load_mw=np.ones(2), storage=[store("B", 1, 2)])
    assert call(Model(simple).fleet.fresh()) == 0
    with pytest.raises(numba.TypingError, match="no_such_field"):
        call(Model(simple.add(DemandResponse(name="DR", class_="DR", power_mw=1))).fleet)
