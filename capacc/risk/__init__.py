"""The value and the slope of a risk measure under perturbations."""
