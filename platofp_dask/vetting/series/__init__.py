"""`vet --series` on a run: from ephemerides and time series to rows that the test takes."""
