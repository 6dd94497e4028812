"""Capacity requirements and demand curves."""
