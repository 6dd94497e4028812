"""Reads and writes systems, and holds the built-in ones."""
