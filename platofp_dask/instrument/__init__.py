"""The instrument: where a star falls, how bright it is, and how its light spreads."""
