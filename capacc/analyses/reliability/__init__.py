"""The reliability of a system as it is."""
