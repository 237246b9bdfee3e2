"""From tables of time series to the rows of each wanted window."""
