"""The kinds of warning that tests expect. Any other warning of capacc's fails a test.

Each kind is a pattern that is looked for anywhere in the text.
"""

import pytest

# How far the samples can be trusted.
FEW_SAMPLES = (
    r"Only \d+ (of the )?samples|rests on few samples|lost in sampling noise|Few of the .* drew"
    "|Few samples have a shortfall|No sample has a shortfall|A few weights dominate"
)
LITTLE_WEATHER = "The risk rests on little weather|Some scenarios look like copies"
PRECISION = (
    "Stopped at the cap|is out of reach|Some factors move so much|To reach the precision sooner"
)
FOCUS = (
    "Whole study periods are sampled|Storage remembers so long|The focused windows miss"
    "|Shortfalls are too rare to be sure|This question moves the risk"
)
JUMPS = "may be off by|Demand response that is paid back or rationed makes"

# What a figure means, or why there is none.
NOT_MARGINAL = "MW is large for this system|is its marginal factor times|A central difference takes"
NO_FACTOR = "[Tt]here (is|are) no (factor|ELCC|MW to add|tranches)|no factors|did not converge"
UNEVEN_RISK = "jumps past the target|within sampling error of each other|is not concave"
ONE_REGION = "of the unserved energy, behind full lines"
UNSTABLE_DELTA = "The Delta rule gives no stable answer"
ROUGH_MARKET = (
    "other samples could take all or none|offers are at the margin|is far from convex"
    "|Without one of the weather years|On fresh samples|The cleared fleet moved"
)
SHORT_OFFERS = (
    "come to less than the nameplate|falls short of|Even with all the offers"
    "|The other kind of market could not be cleared|did not clear, and so"
)

# What was assumed of a system.
NOT_A_YEAR = "is for each study period|The study period is .* years"
EMPTY_START = "These storage units start empty"
OUTAGE_RATES = (
    "No (partial_)?mttr_h|Some temperatures are outside|No part is of the class"
    "|The share out lags|The temperatures change nothing"
)
MAINTENANCE = (
    "Maintenance goes by date|The maintenance cannot be placed|The windows in the table"
    "|differ only in where their maintenance"
)
PLAN = "load.forecast|The dates of|The fleet is held all year|are not in service|forecast's energy"
FAR_FORECAST = "The forecast is far (above|below) the weather years"
HISTORY = "The risk rests on few historical days|than any in the history"
UNLIKELY_SYSTEM = (
    "so it is always|times the peak load|differ only in case|No profile for the wind or solar"
    "|People sleep at night"
)

# How files were read and written.
NOT_USED = "(is|are) not used|left out"
HOW_IT_WAS_READ = r"\.(csv|xlsx?|ods|parquet|toml|pras)\b"
PRAS = "PRAS|are carried (only )?as"
PYPSA = (
    "PyPSA|The network|Each snapshot counts|buses are merged|No store is cyclic|lost load"
    "|Inflow that is stored|Maintenance is where it was solved|The classes table has no row"
    "|These are a unit in each region|These give no more|These links (are units|deliver)"
)
STORE = "damaged chunk|of all steps are tight|The store is from an earlier capacc"
OUTPUT = "is given .* times|are of an earlier run|This run's results are in|is slow to sample"

OF_A_RANDOM_SYSTEM = (
    *(FEW_SAMPLES, LITTLE_WEATHER, FOCUS, JUMPS, NOT_MARGINAL, NO_FACTOR, UNEVEN_RISK),
    *(UNSTABLE_DELTA, NOT_A_YEAR, EMPTY_START, OUTAGE_RATES, MAINTENANCE, UNLIKELY_SYSTEM),
    *(ONE_REGION, HISTORY),
)
"""What a few samples of a tiny system may cause. Its property test cannot know which."""


def expecting(*kinds):
    """Return the mark that lets these kinds of warning pass."""
    return pytest.mark.filterwarnings(
        *(f"ignore:(?s).*({kind}):capacc.CapaccWarning" for kind in kinds)
    )
