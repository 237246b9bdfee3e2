"""Periods and epochs: reading them, and finding the signals that are another star's eclipse."""
