"""The small quantities that tell rounding from fact. Each must stay well below the next.

In MW: rounding of margins < DUST_MW < NUDGE_MW < a carried increment < MARGIN_MW.
As shares of stored energy: AT_REST < SAME_LIMIT < NUDGE_DURATION < MARGIN_DURATION < PAST_FULL.
"""

MARGINS_PER_MW = 1e9
"""Margins are rounded to this many parts of a MW, so that sums that should cancel do.

Stored baselines depend on it.
"""

LEAST_OFFER_MW = 1e-12
"""A storage that can move no more than this is empty or full, and takes no part in a step."""

TRACE_MW = 1e-10
"""A flow between regions up to this size is rounding error, and is not routed."""

DUST_MW = 1e-7
"""A shortfall up to this size is rounding error, not a shortfall."""

NUDGE_MW = 1e-6
"""How far margins are moved to look at each side of a kink. The shortfall it makes must count."""

CARRY_STEPS_MW = (1e-5, 1e-4)
"""The least and the greatest increment that is carried past a kink, to measure the slope there."""

PAST_TIES_MW = 2e-5
"""How far a mix is moved off any kink, past the nudges, to take slopes that belong together."""

MARGIN_MW = 0.01
"""What the bounding run takes beyond a question's loss, to cover nudges and carried increments."""

AT_REST = 1e-13
"""A storage this near its energy at rest is at rest."""

SAME_LIMIT = 1e-12
"""Two limits on a storage's energy that are this near bind together."""

NUDGE_DURATION = 1e-10
"""How far durations are moved to look at each side of a storage that just empties or fills."""

MARGIN_DURATION = 1e-9
"""How much longer the bounding run's storages are, so that one which just fills is not at rest."""

PAST_FULL = 1e-6
"""How far past its duration a storage's level must be seen to rise, to prove that it is full."""

SAME_PRICE = 1e-9
"""The prices on two nudged paths agree if they are this near, which allows for rounding."""

SAME_WORTH_MWH = 1e-7
"""Their derivatives by a storage's duration, which are sums of many MWh, agree if this near."""

SAME_FLOWS_MWH = 1000 * NUDGE_MW
"""Their derivatives by a size agree if this near, as flows differ by the nudge in many steps."""
