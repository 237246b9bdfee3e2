"""The calibrated test, on arrays."""
