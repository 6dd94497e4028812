"""Runs a system: its compiled model, the kernels, and the outcomes under perturbations."""
