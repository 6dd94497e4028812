"""How long the parts of a command usually take, against each other.

These only shape the progress bar and the time left, and change no result.
"""

AFTER = {
    "the whole run": 0.1,  # The tables and the plots.
    "neighbours": 9,
    "a calibration": 1,
    "sampling": 0.7,
    "answers": 0.1,
    "factors": 0.1,  # Their checks.
    # In an outlook.
    "assessing a year": 9,
    "a year's target": 2,
    # In a market.
    "a few periods": 8,
    "aiming": 2,
    "the close search": 0.4,
    "the best mix": 0.3,
    "an auction's ratings": 2,  # Its requirement and its limits.
    "a clearing": 0.2,  # Judging the mix on fresh samples.
    "a market": 0.1,
}
"""The work after each of these takes so many times as long as it."""

ROUNDS = {"smooth": 5, "stepped": 12}
"""The rounds of a search for a root, by the kind of risk."""
