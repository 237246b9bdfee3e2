"""The Dask graphs, clusters and run folders."""
