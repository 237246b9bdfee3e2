"""The run: its inputs, what is stale, its tiles and its Dask graph, and going back into a finished run."""
