"""Stars in: readers, the store, the synthetic field and the archive."""
