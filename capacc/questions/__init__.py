"""Perturbations, and the task graphs that evaluate them on a store."""
