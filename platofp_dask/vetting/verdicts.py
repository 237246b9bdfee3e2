"""The tables `signals` and `sources`, from the fits."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from platofp_dask.config.method import VetSettings
from platofp_dask.instrument.pointing import unit_vectors
from platofp_dask.vetting.motions import MOTION_COLUMNS
from platofp_dask.vetting.results import REJECTED
from platofp_dask.window.saturation import FLAGS

_LEAST_SIGMA, _BRIGHTENING_SIGMA = 3, 5
# Beyond the strongest neighbours, a star is listed if it could make the signal with three times its light.
_ALWAYS_LISTED, _DEEPEST_PPM = 10, 3e6
_SATURATED = " A window saturates or a bleed trail crosses it, so the test cannot be trusted here."


def source_table(sources: pd.DataFrame, fits: pd.DataFrame, vet: VetSettings) -> pd.DataFrame:
    """Each signal's stars, the likeliest first, in the terms of a ground observer."""
    target = sources[sources["is_target"]].set_index("number").loc[sources["number"]]
    ra_deg, dec_deg = target["ra"].to_numpy(), target["dec"].to_numpy()
    vectors = unit_vectors(sources["ra"].to_numpy(), sources["dec"].to_numpy())
    east, north = (
        (vectors * axis).sum(axis=-1)
        for axis in (unit_vectors(ra_deg + 90, 0 * dec_deg), unit_vectors(ra_deg, dec_deg + 90))
    )
    separation_arcsec = np.where(sources["is_target"], 0, 3600 * np.degrees(np.arcsin(np.hypot(east, north))))
    # No eclipse can make these signals, so they say nothing against any star.
    is_no_eclipse = fits["has_impossible_shift"] | (fits["depth"] < -_BRIGHTENING_SIGMA * fits["depth_error"])
    can_clear = ~is_no_eclipse.loc[sources["number"]].to_numpy()
    table = sources[["number", "source_id", "probability"]].assign(
        separation_arcsec=separation_arcsec,
        position_angle_deg=np.where(
            separation_arcsec > 1e-6, np.degrees(np.arctan2(east, north)) % 360, np.nan
        ),
        delta_p_mag=sources["p_mag"] - target["p_mag"].to_numpy(),
        needed_depth_ppm=sources["needed_depth_ppm"],
        ra=sources["ra"],
        dec=sources["dec"],
        p_mag=sources["p_mag"],
        p_value=_p_values(
            sources["chi_square"], fits["degrees_of_freedom"].loc[sources["number"]].to_numpy()
        ),
        is_target=sources["is_target"],
        is_cleared=can_clear & (sources["probability"] < (1 - vet.sure_probability) / 10),
        **{name: sources[name] for name in MOTION_COLUMNS},
    )
    could_be = (table["needed_depth_ppm"].abs() < _DEEPEST_PPM) | (table["probability"] > 1e-6)
    is_listed = (
        could_be
        | table["is_target"]
        | (sources.groupby("number")["spr"].rank(ascending=False) <= 1 + _ALWAYS_LISTED)
    )
    return table[is_listed].sort_values(["number", "probability", "source_id"], ascending=[True, False, True])


def _p_values(chi_square: pd.Series, degrees: np.ndarray) -> np.ndarray:
    """With a single readout there is nothing to test, and every source fits."""
    return np.where(degrees > 0, chdtrc(np.maximum(degrees, 1), chi_square), 1.0)


def signal_table(
    rows: pd.DataFrame, fits: pd.DataFrame, sources: pd.DataFrame, vet: VetSettings
) -> pd.DataFrame:
    """A row for each signal, by its number. Those that could not be judged are undecided."""
    by_signal = rows.groupby("number")
    target, best = (
        sources[sources["is_target"]].set_index("number"),
        sources.drop_duplicates("number").set_index("number"),
    )
    table = (
        by_signal[["signal", "source_id"]]
        .first()
        .assign(
            verdict="undecided",
            p_value=target["p_value"],
            target_probability=target["probability"],
            unknown_probability=fits["unknown_probability"],
            best_source_id=best["source_id"].astype("Int64"),
            best_probability=best["probability"],
            reason=by_signal["problem"].first(),
            depth_ppm=1e6 * fits["depth"],
            depth_error_ppm=1e6 * fits["depth_error"],
            degrees_of_freedom=fits["degrees_of_freedom"].astype("Int64"),
            n_windows=by_signal.size(),
            n_uncleared=(~sources["is_cleared"] & ~sources["is_target"])
            .groupby(sources["number"])
            .sum()
            .astype("Int64"),
        )
    )
    is_flagged = rows.filter(FLAGS).any(axis=1).groupby(rows["number"]).any()
    is_flagged |= fits["is_saturated"].reindex(table.index, fill_value=False)
    is_sure = table["target_probability"] > vet.sure_probability
    is_rejected, significance = (
        table["p_value"] < vet.false_alarm_rate,
        table["depth_ppm"] / table["depth_error_ppm"],
    )
    # The first case that holds decides.
    cases = [
        (table["reason"] != "", "undecided", table["reason"]),
        (
            fits["has_impossible_shift"].reindex(table.index, fill_value=False),
            "undecided",
            "No source can move the centroid so far at this depth. Are the shifts in px, and depths in ppm?",
        ),
        (
            table["target_probability"].isna() | table["p_value"].isna(),
            "undecided",
            "No source can give this signal in these masks. Check them, and the depths.",
        ),
        (
            significance < -_BRIGHTENING_SIGMA,
            "undecided",
            "The star brightens. A loss of light has a positive depth.",
        ),
        (
            is_rejected & (table["target_probability"] > 0.5),
            "off_target",
            "The target does not fit, but no other source is likely. Check the errors, masks and tolerances.",
        ),
        (
            is_rejected & (table["unknown_probability"] > 0.5),
            "off_target",
            "The target does not fit, and no catalogued star is likely.",
        ),
        (is_rejected, "off_target", REJECTED),
        (
            significance < _LEAST_SIGMA,
            "undecided",
            f"The nominal depth is below {_LEAST_SIGMA} sigma.",
        ),
        (is_sure, "on_target", "No other source is likely."),
        (
            table["degrees_of_freedom"].fillna(0) == 0,
            "undecided",
            "A single depth cannot tell the target from other sources that are bright enough.",
        ),
        (
            table["unknown_probability"] > (1 - table["target_probability"]) / 2,
            "undecided",
            "A source that is not in the catalogue would fit too.",
        ),
    ]
    conditions = [np.asarray(condition, bool) for condition, _, _ in cases]
    table["verdict"] = np.select(conditions, [verdict for _, verdict, _ in cases], "undecided")
    reason = np.select(
        conditions, [np.asarray(words, object) for _, _, words in cases], "A neighbour would fit too."
    )
    table["reason"] = np.where(is_flagged, reason + _SATURATED, reason)
    table["is_trusted"] = ~is_flagged
    return table
