"""Aims weighted windows at the risky days, and checks the aim by plain sampling."""
