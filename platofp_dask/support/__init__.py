"""Files, the cache, compiling, hashing and the log."""
