"""The screen by cuts keeps the very steps that a search for flows keeps."""

import numpy as np
import pytest
from systems import random_system

from capacc.engine.model.model import Model
from capacc.samples.drawing import rows


@pytest.mark.parametrize("seed", range(20))
def test_cuts_and_flows_find_the_same_tight_steps(seed):
    system = random_system(seed, 2, regions=2 + seed % 5, features=seed % 2 == 1)
    model = Model(system)
    screen = model.screen(model.need(seed % 3))
    by_cuts, by_flows = (
        rows.joined(found for _, found in rows.draw(model, each, seed, range(60)))
        for each in (screen, screen._replace(cuts=screen.cuts[:0]))
    )
    assert screen.cuts.size
    assert 0 < by_flows.t.size < 60 * model.longest
    for ours, theirs in zip(by_cuts, by_flows, strict=True):
        np.testing.assert_array_equal(ours, theirs)
