"""Each stated error is within a factor of 1.5 of the spread of its figure, or has a warning."""

import pytest
import spreads
import stated_errors

pytestmark = pytest.mark.statistical
MARKET_RUNS = (24, 96)
"""Markets are slow, and 24 runs tell a spread only to 15%. A ratio that looks off gets more."""

ROWS = [(name, error) for name in stated_errors.TABLE for error in stated_errors.errors_of(name)]


@pytest.mark.parametrize(("name", "error"), ROWS)
def test_a_stated_error_is_the_spread_of_its_figure(name, error):
    ratios = stated_errors.ratios(name, error)
    assert ratios
    assert {path: x for path, x in ratios.items() if not 1 / 1.5 <= x <= 1.5} == {}


@pytest.mark.parametrize("name", spreads.CASES)
def test_so_is_that_of_a_market_unless_a_warning_calls_it_rough(name):
    runs = []
    for count in MARKET_RUNS:
        runs += [spreads.cleared(name, seed) for seed in range(len(runs), count)]
        ratios = spreads.ratios(runs)
        off = {key: x for key, each in ratios.items() for x in each if not 1 / 1.5 <= x <= 1.5}
        if not off:
            break
    assert any(ratios.values())
    assert off == {}
