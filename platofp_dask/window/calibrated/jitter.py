"""Pointing jitter as noise. A motion changes the image by its slope, and so moves all readouts together."""

import math

import numpy as np

from platofp_dask.support.compiled import compiled

# The image is rendered at these displacements in x and y, which give its slopes and its curvatures.
_STEP_PX = 0.1
MOTIONS_PX = _STEP_PX * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])
N_JITTER_IMAGES = 5


@compiled
def jitter_images(moved_e: np.ndarray, jitter_px: float, position_px: float) -> np.ndarray:
    """Independent changes of the image at one sigma, from its total light at each of MOTIONS_PX.

    The first two are the slopes. The window's place is uncertain by `position_px`, and so are the slopes: a
    mask that the model finds balanced is not quite so. The other three stand for that.
    """
    images_e = np.empty((N_JITTER_IMAGES, moved_e.shape[1]))
    per_slope = jitter_px / (2 * _STEP_PX)
    per_curvature = jitter_px * position_px / _STEP_PX**2
    for n in range(moved_e.shape[1]):
        along_x = moved_e[1, n] + moved_e[2, n] - 2 * moved_e[0, n]
        along_y = moved_e[3, n] + moved_e[4, n] - 2 * moved_e[0, n]
        diagonal = moved_e[5, n] + moved_e[6, n] - 2 * moved_e[0, n]
        images_e[0, n] = per_slope * (moved_e[1, n] - moved_e[2, n])
        images_e[1, n] = per_slope * (moved_e[3, n] - moved_e[4, n])
        images_e[2, n] = per_curvature * along_x
        images_e[3, n] = per_curvature * along_y
        images_e[4, n] = per_curvature * (diagonal - along_x - along_y) / math.sqrt(2)
    return images_e
