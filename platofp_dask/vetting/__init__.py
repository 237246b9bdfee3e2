"""Which star made a signal: its windows, each source's probability, and the verdict."""
