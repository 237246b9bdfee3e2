"""Tallies of a run's windows, and the paper's tables that follow from them."""
