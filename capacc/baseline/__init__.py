"""Making a baseline, and what users read off it."""
