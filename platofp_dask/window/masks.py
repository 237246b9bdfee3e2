"""Binary masks. A mask is an integer whose bit n stands for pixel n = 6 row + column."""

import numpy as np

from platofp_dask.support.compiled import compiled
from platofp_dask.window.pixels import N_PIXELS, SIDE_PX

ALL_PIXELS = 2**N_PIXELS - 1
_FIRST_COLUMN = sum(1 << (SIDE_PX * row) for row in range(SIDE_PX))
_LAST_COLUMN = _FIRST_COLUMN << (SIDE_PX - 1)


@compiled
def pixels_by_nsr(signal_e: np.ndarray, variance_e2: np.ndarray) -> np.ndarray:
    """Pixels from the lowest NSR (Eq. B.1) to the highest. Ties go by pixel number."""
    merit = np.empty(len(signal_e))
    for n in range(len(merit)):
        merit[n] = float(signal_e[n]) ** 2 / variance_e2[n]
    # Counting the better pixels has no branches, and beats sorting so few.
    order = np.full(N_PIXELS, -1, np.int64)
    for n in range(N_PIXELS):
        place = 0
        for other in range(len(merit)):
            place += merit[other] > merit[n]
        while order[place] >= 0:
            place += 1
        order[place] = n
    return order


@compiled
def optimal_mask(signal_e: np.ndarray, variance_e2: np.ndarray) -> int:
    """The mask with the lowest aggregate NSR (Eq. B.2) for one star's image."""
    mask = best_mask = 0
    sum_e = sum_e2 = 0.0
    best_merit = -1.0
    for n in pixels_by_nsr(signal_e, variance_e2):
        mask |= 1 << n
        sum_e += signal_e[n]
        sum_e2 += variance_e2[n]
        if sum_e**2 / sum_e2 > best_merit:
            best_merit = sum_e**2 / sum_e2
            best_mask = mask
    return best_mask


@compiled
def extended_mask(mask: int, ring_px: int) -> int:
    """Add the 8 neighbours of each pixel, `ring_px` times, inside the window."""
    for _ in range(ring_px):
        mask |= ((mask & ~_LAST_COLUMN) << 1) | ((mask & ~_FIRST_COLUMN) >> 1)
        mask = (mask | (mask << SIDE_PX) | (mask >> SIDE_PX)) & ALL_PIXELS
    return mask


@compiled
def masked_sums(images_e: np.ndarray, mask: int) -> np.ndarray:
    """Each image's flux in the mask (Eq. 5)."""
    sums_e = np.zeros(len(images_e))
    for n in range(N_PIXELS):
        if (mask >> n) & 1:
            for star in range(len(images_e)):
                sums_e[star] += images_e[star, n]
    return sums_e
