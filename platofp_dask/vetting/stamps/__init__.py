"""`vet` on the pixel files of Kepler, K2 and TESS: what takes the place of a run's windows."""
