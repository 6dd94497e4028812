"""The notes that stand under tables, the same in the terminal and on the page."""

FOCUSED = (
    "Each sample is one weighted day. The chance of a shortfall in a period, and the depth and "
    "distribution of events, need whole periods, so they are not given."
)

HISTORY_DAYS = (
    "Each share is of the unserved energy on the days that drew this one. --json and --out give "
    "every day."
)

WEATHER = (
    "The weather error is that of having these weather years and no others, and the range is "
    "what leaving out one year gives. More samples do not narrow them."
)

SHARING = (
    "A region sheds load only if its own resources fall short. If several do, and the lines "
    "between them have room, they share the shortfall in proportion to what each lacks. Each then "
    "counts that day, so a high LOLD in a region need not mean that its lines are congested."
)

FLOWS = (
    "These are means over the steps with a shortfall. A flow is from the first region to the "
    "second. Full is the share of those steps in which the interface is at its limit."
)

SHIFT = (
    "Net load is the load less wind, sun and other output that follows a profile, on the days that "
    "hold the risk. An addition helps most in the hours of risk, and so moves the risk to the "
    "hours in which it helps least. The next MW is then worth less."
)

MRI = "MRI, the marginal reliability impact, is the MWh of EUE that one more firm MW saves."

MOVED = (
    "As firm MW move to a region from the rest, MRI is what one more saves. Below 0, the region "
    "has more than its share."
)

SURFACE = (
    "ELCC is the load that all the added MW carry at the same risk. A tranche's factor is what "
    "its step added to that, for each MW. The next MW's factor is the marginal ELCC in that larger "
    "fleet, so it differs from the factor in today's."
)

CALIBRATED = (
    "This requirement is for the scaled load, so it is the fleet's own nameplate. `capacc outlook` "
    "gives the requirement for a forecast load. The scale is itself an estimate, so the "
    "reliability that is then measured can differ from the target, within the errors of both."
)

TRANCHES = (
    "Each is added by itself. ELCC is the load that all its added MW carry at the same risk, and a "
    "tranche's factor is what its step added to that, for each MW."
)

PAYMENTS = (
    "A payment is the MW cleared, times the factor, times the price of a perfect MW, which in "
    "the auction is that of its region. An offer asks so much for each MW, as a mean of its steps. "
    "Prices and costs are for one study period, in the currency of the offers."
)
