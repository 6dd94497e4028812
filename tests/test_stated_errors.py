"""Each stated error is within a factor of 1.5 of the spread of its figure, or has a warning."""

import pytest
import stated_errors

pytestmark = pytest.mark.statistical
ROWS = [(name, error) for name in stated_errors.TABLE for error in stated_errors.errors_of(name)]


@pytest.mark.parametrize(("name", "error"), ROWS)
def test_a_stated_error_is_the_spread_of_its_figure(name, error):
    ratios = stated_errors.ratios(name, error)
    assert ratios
    assert {path: x for path, x in ratios.items() if not 1 / 1.5 <= x <= 1.5} == {}
