"""Draws, stores, grows and reduces samples."""
