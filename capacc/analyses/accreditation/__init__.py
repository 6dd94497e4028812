"""Accreditation factors: directions, derivatives and root searches."""
