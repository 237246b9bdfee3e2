"""Stars from a HATS catalogue."""
