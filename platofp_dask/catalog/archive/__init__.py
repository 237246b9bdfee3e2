"""Stars from the Gaia archive."""
