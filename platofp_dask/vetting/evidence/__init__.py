"""The calibrated test on arrays: from a signal's windows to the evidence for each possible source."""
