"""A PSF that is a sum of Gaussians, whose integrals over pixels are exact and quick."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr


class GaussianPsf(NamedTuple):
    """Each Gaussian lies along the axes. Two of them side by side make a core that is tilted."""

    shape: tuple[int, ...]  # the stamp's rows and columns
    shares: np.ndarray  # of the light
    centres_px: np.ndarray  # [x or y, Gaussian], from the star
    sigmas_px: np.ndarray

    def __call__(self, x_px: np.ndarray, y_px: np.ndarray, ln_width: float) -> np.ndarray:
        """Images [star, pixel] of stars of unit flux, under a PSF that is exp(ln_width) times as wide."""
        in_rows, in_columns = self._profiles(x_px, y_px, np.exp(ln_width))
        images = (in_rows * self.shares[:, None]).swapaxes(1, 2) @ in_columns
        return images.reshape(len(x_px), self.shape[0] * self.shape[1])

    def _profiles(self, x_px: np.ndarray, y_px: np.ndarray, width: float) -> list[np.ndarray]:
        """The share of each Gaussian in each row, and in each column, as [star, Gaussian, row or column]."""
        profiles = []
        for axis, places_px, length_px in ((1, y_px, self.shape[0]), (0, x_px, self.shape[1])):
            centres_px = places_px[:, None] + width * self.centres_px[axis]
            edges = (np.arange(length_px + 1) - centres_px[..., None]) / (
                width * self.sigmas_px[axis, :, None]
            )
            below = ndtr(edges)
            profiles.append(below[..., 1:] - below[..., :-1])
        return profiles
