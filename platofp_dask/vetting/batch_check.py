"""What a whole table shows of itself: errors that are too small, and levels that are off or lacking."""

from typing import TypedDict

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import bdtrc, chdtrc

_LEAST_SIGNALS = 20
_LEAST_NOISE_SHARE = 0.5
_LEAST_FACTOR = 1.15
_FALSE_ALARM_RATE = 1e-3
_N_ROUNDS = 3
_OUTLYING_P_VALUE = 1e-3
_FACTORS = (0.1, 100.0)
_HALF_A_PIXEL = (0.33, 0.8)
# With this many readouts and no levels, a displacement that the windows share can reject a deep planet.
_MANY_DEGREES = 40


class ErrorCheck(TypedDict):
    n_signals: int
    factor: float  # by which the errors would have to grow
    p_value: float
    are_too_small: bool


def check_errors(evidence: pd.DataFrame, is_on_the_target: pd.Series) -> ErrorCheck | None:
    """Find the factor on the errors that makes the median p-value a half, or None with too few signals.

    Only signals count whose likeliest star is the target, and whose chi-square is mostly set by their noise.
    Those that even the larger errors cannot explain are FPs, and are dropped.
    """
    noise_share = (evidence["chi_square"] / evidence["noise_chi_square"]).clip(upper=1)
    is_telling = is_on_the_target & (evidence["degrees_of_freedom"] > 0) & (noise_share > _LEAST_NOISE_SHARE)
    signals = evidence.assign(noise_share=noise_share)[is_telling]
    factor = 1.0
    for _ in range(_N_ROUNDS):
        if len(signals) < _LEAST_SIGNALS:
            return None
        factor = _factor(signals)
        signals = signals[_p_values(signals, factor) > _OUTLYING_P_VALUE]
    # A quarter of the p-values should be below a quarter.
    p_value = float(bdtrc((_p_values(signals, 1) < 0.25).sum() - 1, len(signals), 0.25))
    are_too_small = factor > _LEAST_FACTOR and p_value < _FALSE_ALARM_RATE
    return ErrorCheck(
        n_signals=len(signals), factor=round(factor, 2), p_value=p_value, are_too_small=are_too_small
    )


def _p_values(signals: pd.DataFrame, factor: float) -> np.ndarray:
    """With errors that are this many times as large."""
    variance = 1 + (factor**2 - 1) * signals["noise_share"]
    return chdtrc(signals["degrees_of_freedom"].to_numpy(), (signals["chi_square"] / variance).to_numpy())


def _factor(signals: pd.DataFrame) -> float:
    def excess(factor: float) -> float:
        return float(np.median(_p_values(signals, factor))) - 0.5

    lowest, highest = _FACTORS
    if excess(lowest) > 0:
        return lowest
    if excess(highest) < 0:
        return highest
    return brentq(excess, lowest, highest, xtol=1e-3)


def error_notice(check: ErrorCheck | None) -> list[str]:
    if check is None or not check["are_too_small"]:
        return []
    return [
        f"The errors look {check['factor']:.1f} times too small, by the p-values of {check['n_signals']:,} "
        "signals whose likeliest star is the target. Real planets are then rejected far too often. Enlarge "
        "the errors, or let 'vet --series' take them from the data."
    ]


def level_notices(evidence: pd.DataFrame) -> list[str]:
    notices = []
    x_px, y_px = evidence[["centroid_x_miss_px", "centroid_y_miss_px"]].median()
    least_px, most_px = _HALF_A_PIXEL
    if x_px * y_px > 0 and least_px < abs(x_px) < most_px and least_px < abs(y_px) < most_px:
        notices.append(
            f"The centroids lie {x_px:+.2f} px in x and {y_px:+.2f} px in y from the catalogue's. They must "
            "count from the window's corner, so that the first pixel's centre is at 0.5. Check them."
        )
    is_uncalibrated = (evidence["degrees_of_freedom"] >= _MANY_DEGREES) & ~evidence["has_levels"]
    if is_uncalibrated.any():
        notices.append(
            f"{is_uncalibrated.sum():,} signal(s) have many windows, but no levels. The tolerances take each "
            "window's displacement as its own, so a common one can reject a planet. Give flux_e and the "
            "other levels."
        )
    return notices
