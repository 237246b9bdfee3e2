"""Simulated signals with known sources, and an experiment that checks the run's formulas."""
