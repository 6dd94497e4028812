"""Estimates and their errors, risk measures, the root finder and the smoothing kernel."""
