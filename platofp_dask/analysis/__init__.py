"""Counts to tables, and the assignment of metrics."""
