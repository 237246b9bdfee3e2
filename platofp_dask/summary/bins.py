"""Magnitude bins."""

import numpy as np

from platofp_dask.config import TargetSettings


def n_bins(targets: TargetSettings) -> int:
    return len(targets.bin_edges_p_mag) - 1


def bin_centres(targets: TargetSettings) -> np.ndarray:
    edges = np.array(targets.bin_edges_p_mag)
    return (edges[:-1] + edges[1:]) / 2


def magnitude_bin(p_mag: np.ndarray, targets: TargetSettings) -> np.ndarray:
    """Each magnitude's bin, or -1. A bin holds its lower edge, and the last holds both."""
    edges = targets.bin_edges_p_mag
    bins = np.minimum(np.searchsorted(edges, p_mag, "right") - 1, n_bins(targets) - 1)
    return np.where(p_mag <= edges[-1], bins, -1)


def is_onboard(p_mag: np.ndarray, targets: TargetSettings) -> np.ndarray:
    """Whether a target is in the range whose photometry is done on board."""
    return (p_mag >= targets.onboard_range_p_mag[0]) & (p_mag <= targets.onboard_range_p_mag[1])
