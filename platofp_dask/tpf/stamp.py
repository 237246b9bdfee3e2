"""The stamp: the pixels of one file around one target, as a time series that can be measured.

Cutting it blanks the pixels that carry no information, takes away any sky, chooses the nominal mask whose sum
is the light curve, and finds the columns in which saturated charge bleeds.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from platofp_dask.errors import PlatofpError
from platofp_dask.measurement import Caveat, Need
from platofp_dask.store.stars import separation_arcsec
from platofp_dask.timeseries.series import WindowSeries
from platofp_dask.timeseries.transit import Ephemeris
from platofp_dask.tpf.files import Box, PixelFile, read_cadences

# The tuned numbers are assumed, unless it says otherwise. The package's docstring explains "x2".
# TESS's usual stamp. The test's time grows as the sixth power of this, so doubled it is 64 times.
MOST_SIDE_PX = 11
# A cut-out's sky is that of this share of the pixels, the faintest, in a box of this side. With fewer pixels
# than this, its changes would be mostly noise.
_SKY_SHARE = 0.3  # x2: 0
_SKY_SIDE_PX = 25  # x2: 0
_LEAST_SKY_PIXELS = 5  # x2: 0
# A stamp that says it has no sky still has one, if it is large and nine in ten pixels are above this level
# and this share of the brightest. No real sky is fainter than that level.
_LEAST_SKY_E_S = 20.0  # x2: 0 stamps
_LEAST_SKY_OF_PEAK = 0.003  # x2: 0 stamps
# A pixel is dead if it has less than this share of the others' noise, or of the sky's light.
_DEAD_SHARE = 0.2  # x2: 3 stamps
# A column's level is judged if it has this many pixels. It is false if it is this many times their scatter,
# and matters if it is this share of the brightest pixel's light.
_LEAST_COLUMN_PX = 7  # x2: 3 stamps
_COLUMN_SIGMA = 2.0  # x2: 3 stamps
_COLUMN_OF_PEAK = 0.01  # x2: 0 stamps
# A flagged stretch is left out if a tenth of it is this far off. Those of WASP-126, which do no harm, reach
# 4.
_MOST_STRAY_SIGMA = 5.0  # x2: 0 stamps
# The mask of a target for which the pipeline chose none. It has about eight pixels.
_MASK_RADIUS_PX = 1.6  # x2: -0.13, -6 %
# The PSF's core is lost under a longer run of saturated pixels.
_LONGEST_RUN_PX = 5  # x2: 0
# A cause that takes more than this share of the events is named. It changes no result.
_TOLD_SHARE = 0.1
# These only save time. A typical image comes from this many cadences. A sector at two minutes has fewer
# cadences than the most, and quicker ones are binned to that.
_N_SAMPLED = 200  # x2: 0
_MOST_CADENCES = 25_000  # x2: 0
_BIN_D = 2 / 1440  # x2: 0


class Stamp(NamedTuple):
    """Images are [row, column]. The series has the flat pixels, in electrons a second."""

    file: PixelFile
    corner_px: np.ndarray  # x and y, in the file's stamp
    series: WindowSeries
    nominal: np.ndarray  # the mask of the light curve
    runs: np.ndarray  # numbers the runs of pixels among which saturated charge may flow; 0 elsewhere
    sky_e_s: float  # what was taken from each pixel
    offsets_e_s: np.ndarray  # and from those of bad columns, besides
    n_blank: int  # cadences with no time or no image
    left_out_d: dict[str, np.ndarray]  # the times of the other cadences that the series lacks, by the cause
    shift_px: np.ndarray  # of the stars from where the WCS has them, if the scene could not follow that
    caveats: tuple[Caveat, ...]

    def to_px(self, ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
        """Positions as [x or y, star]."""
        return self.file.to_px(ra_deg, dec_deg) + (self.shift_px - self.corner_px)[:, None]

    def to_sky_deg(self, x_px: np.ndarray, y_px: np.ndarray) -> np.ndarray:
        origin_px = self.corner_px - self.shift_px
        return self.file.to_sky_deg(x_px + origin_px[0], y_px + origin_px[1])

    def on_the_clock_of(self, other: PixelFile) -> "Stamp":
        later_d = self.file.zero_bjd - other.zero_bjd
        return self._replace(
            series=self.series._replace(time_d=self.series.time_d + later_d),
            left_out_d={cause: time_d + later_d for cause, time_d in self.left_out_d.items()},
        )

    def without(self, is_left_out: np.ndarray, cause: str) -> "Stamp":
        """Leave out some cadences. The cause completes "They are left out, since ..."."""
        if not is_left_out.any():
            return self
        series = self.series
        is_kept = ~is_left_out
        motion_px = None if series.motion_px is None else series.motion_px[is_kept]
        kept = series._replace(
            time_d=series.time_d[is_kept], values=series.values[is_kept], motion_px=motion_px
        )
        return self._replace(series=kept, left_out_d=self.left_out_d | {cause: series.time_d[is_left_out]})

    def with_caveat(self, text: str, *, is_repaired: bool) -> "Stamp":
        return self._replace(caveats=(*self.caveats, Caveat(Need.SCENE, text, is_repaired)))

    def aimed_at(self, ra_deg: float, dec_deg: float) -> "Stamp":
        """With the nominal mask of a star.

        That is the pipeline's aperture if the file was made for this star, and else a circle. It takes in the
        whole of any saturated run that it touches, since only that conserves charge.
        """
        file = self.file
        left, bottom = self.corner_px
        n_rows, n_columns = self.runs.shape
        nominal = file.aperture[bottom : bottom + n_rows, left : left + n_columns]
        position_deg = np.array([[ra_deg], [dec_deg]])
        off_object_arcsec = separation_arcsec(*position_deg, *np.array(file.object_deg))[0]
        x_px, y_px = self.to_px(*position_deg)[:, 0]
        row, column = np.indices(nominal.shape) + 0.5
        circle = np.hypot(column - x_px, row - y_px) < _MASK_RADIUS_PX
        if not (nominal & circle).any() or not off_object_arcsec < file.mission.pixel_arcsec:
            nominal = circle
        nominal = nominal | np.isin(self.runs, self.runs[nominal & (self.runs > 0)])
        return self._replace(nominal=nominal, series=self.series._replace(flux_weights=1.0 * nominal.ravel()))

    def lost_events(self, ephemeris: Ephemeris) -> list[Caveat]:
        """Each cause that took much of a signal's events. It is unrepaired if it leaves nothing of them."""
        n_lost = {cause: ephemeris.touches(time_d, 0).sum() for cause, time_d in self.left_out_d.items()}
        n_kept = ephemeris.touches(self.series.time_d, 0).sum()
        n_in_events = n_kept + sum(n_lost.values())
        return [
            Caveat(
                Need.EVENT,
                f"In {self.file.path.name}, {n / n_in_events:.0%} of the events' cadences are left out, "
                f"since {cause}.",
                is_repaired=bool(n_kept),
            )
            for cause, n in n_lost.items()
            if n > _TOLD_SHARE * n_in_events
        ]

    @property
    def n_left_out(self) -> int:
        return self.n_blank + sum(map(len, self.left_out_d.values()))

    @property
    def image_e_s(self) -> np.ndarray:
        """Each pixel's median over time."""
        return _sampled(self.series.values, 0.5).reshape(self.runs.shape)

    @property
    def is_too_saturated(self) -> bool:
        """Whether charge may leave the stamp, or hides the PSF's core."""
        lengths_px = np.bincount(self.runs.ravel())[1:]
        return bool(self.runs[[0, -1]].any() or (lengths_px > _LONGEST_RUN_PX).any())


def cut_stamp(file: PixelFile, ra_deg: float, dec_deg: float) -> Stamp:
    """Read the pixels around a position that the file shows."""
    target_px = file.to_px(np.array([ra_deg]), np.array([dec_deg]))[:, 0]
    wide = _box_around(target_px, file.is_collected.shape, _SKY_SIDE_PX)
    box = _box_around(target_px, file.is_collected.shape, MOST_SIDE_PX)
    cadences = read_cadences(file, wide)
    is_saturated = _sampled(cadences.flux_e_s, 0.9) > file.mission.saturation_e_s
    is_dead = dead_pixels(cadences.flux_e_s) & ~is_saturated
    cadences.flux_e_s[:, is_dead] = np.nan
    rows, columns = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, wide, strict=True))
    flux_e_s = cadences.flux_e_s[:, rows, columns]
    if np.isnan(flux_e_s).all():
        raise PlatofpError(
            f"The pixels of {file.path.name} are blank or constant around the target. Check the file."
        )
    runs = saturated_runs(is_saturated[rows, columns])

    name = file.path.name
    repairs = [f"{flag} marks most cadences of {name}, and is ignored." for flag in cadences.ignored_flags]
    if n_dead := is_dead[rows, columns].sum():
        repairs.append(f"{n_dead} pixel(s) of {name} are dead or lie beyond the CCD, and are left out.")
    usual_sky_e_s = 0.0
    if file.holds_sky or _shows_a_sky(_sampled(cadences.flux_e_s, 0.5)):
        sky_e_s = sky_in(cadences.flux_e_s, (rows, columns))
        usual_sky_e_s = float(_sampled(sky_e_s, 0.5).mean())
        flux_e_s = np.subtract(flux_e_s, sky_e_s, out=sky_e_s)
        if not file.holds_sky:
            repairs.append(f"{name} says that it holds no sky, but shows one, which is taken away.")
    offsets_e_s = np.zeros(runs.shape)
    image_e_s = np.where(runs > 0, np.nan, _sampled(flux_e_s, 0.5))
    common_e_s = _negative_sky_e_s(image_e_s)
    if len(bad := bad_columns(image_e_s - common_e_s)):
        repairs.append(f"{len(bad)} column(s) of {name} have a false level, which is taken away.")
    for column in bad:
        level_e_s = column_level(flux_e_s[:, :, column]) - common_e_s
        flux_e_s[:, :, column] -= level_e_s[:, None]
        offsets_e_s[:, column] = np.sqrt(np.mean(level_e_s**2))

    series = WindowSeries(
        cadences.time_d,
        flux_e_s.reshape(-1, runs.size),
        np.zeros(runs.size),
        cadences.motion_px,
        runs.shape[1],
    )
    stamp = Stamp(
        file,
        corner_px=np.array([box[1].start, box[0].start]),
        series=series,
        nominal=np.zeros(runs.shape, bool),
        runs=runs,
        sky_e_s=usual_sky_e_s,
        offsets_e_s=offsets_e_s,
        n_blank=cadences.n_blank,
        left_out_d=cadences.flagged_d,
        shift_px=np.zeros(2),
        caveats=tuple(Caveat(Need.SCENE, text, is_repaired=True) for text in repairs),
    )
    is_lit = lit_stretches(series.values, cadences.may_have_stray_light)
    stamp = stamp.without(is_lit, "their QUALITY warns of stray light, and the sky shows it")
    if len(stamp.series.time_d) > _MOST_CADENCES:
        stamp = stamp._replace(series=_binned(stamp.series))
    return stamp.aimed_at(ra_deg, dec_deg)


def cadence_noise(flux_e_s: np.ndarray) -> np.ndarray:
    """Estimate each pixel's white noise from a series [time, ...]: 1.4826 median|f(t + 1) - f(t)| / sqrt(2).

    Differences of neighbouring cadences hold no trend, and their median no event.
    """
    step = 1 + len(flux_e_s) // _N_SAMPLED
    return 1.4826 / np.sqrt(2) * _sampled(np.abs(flux_e_s[1::step] - flux_e_s[:-1:step]), 0.5)


def dead_pixels(flux_e_s: np.ndarray) -> np.ndarray:
    """Which pixels of images [time, row, column] see no sky.

    A dead or stuck one has far less noise than the read noise that all others have. A cut-out's rows and
    columns beyond the CCD do have read noise, but are dark from end to end, while all the rest hold the sky.
    """
    noise_e_s = cadence_noise(flux_e_s)
    is_quiet = noise_e_s == 0
    if not (noise_e_s > 0).any():
        return is_quiet
    # The bright pixels of a small stamp have more noise than the sky's, and must not set the standard.
    usual_e_s = _sampled(flux_e_s, 0.5)
    is_quiet |= noise_e_s < _DEAD_SHARE * np.quantile(noise_e_s[noise_e_s > 0], _SKY_SHARE)
    is_blank = np.isnan(usual_e_s)
    is_dark = is_blank | (np.abs(usual_e_s) < _DEAD_SHARE * _LEAST_SKY_E_S)
    is_beyond = is_dark.all(axis=0) | is_dark.all(axis=1)[:, None]
    others_e_s = usual_e_s[~is_beyond & ~is_blank & ~is_quiet]
    if len(others_e_s) and np.quantile(others_e_s, 0.05) > _LEAST_SKY_E_S:  # a few may be cold
        return is_quiet | (is_beyond & ~is_blank)
    return is_quiet


def saturated_runs(is_saturated: np.ndarray) -> np.ndarray:
    """Number the runs of saturated pixels from 1, and give 0 elsewhere.

    Charge bleeds along a column, so a run lies in one, and includes the next pixel at either end.
    """
    along_column = np.array([[0, 1, 0]] * 3)
    return ndimage.label(ndimage.binary_dilation(is_saturated, along_column), along_column)[0]


def _shows_a_sky(image_e_s: np.ndarray) -> bool:
    """In a stamp of under 7 x 7 px, the faintest pixels may hold only the wings of its star."""
    filled_e_s = image_e_s[np.isfinite(image_e_s)]
    if len(filled_e_s) < 7**2:
        return False
    return bool(np.quantile(filled_e_s, 0.1) > max(_LEAST_SKY_E_S, _LEAST_SKY_OF_PEAK * filled_e_s.max()))


def sky_in(flux_e_s: np.ndarray, box: Box) -> np.ndarray:
    """Estimate the sky [time, row, column] in a box of some images, from their faintest pixels.

    With m_i the median of pixel i over time, and c_i(t) = flux_i(t) - m_i its change,

        sky(t, x, y) = median_i(m_i) + median_i(c_i(t)) + slopes(t) . (x - mean x, y - mean y).

    Taking each pixel's own level first keeps faint stars out of the changes. The slopes follow stray light,
    which comes from one side, and are fitted to the changes by least squares. In a small stamp the sky is
    taken as flat, and in a tiny one as constant. Whatever constant is left over, the scene fits.
    """
    usual_e_s = _sampled(flux_e_s, 0.5)
    sky_e_s = np.zeros(flux_e_s[:, *box].shape)
    if np.isnan(usual_e_s).all():
        return sky_e_s
    is_sky = usual_e_s <= np.nanquantile(usual_e_s, _SKY_SHARE)
    sky_e_s += np.median(usual_e_s[is_sky])
    if is_sky.sum() < _LEAST_SKY_PIXELS:
        return sky_e_s
    changes_e_s = np.nan_to_num(flux_e_s[:, is_sky] - usual_e_s[is_sky])
    if is_sky.sum() >= 2 * _LEAST_SKY_PIXELS:
        places_px = np.indices(usual_e_s.shape)  # [axis, row, column]
        from_middle_px = places_px - places_px[:, is_sky].mean(axis=1)[:, None, None]
        slopes = changes_e_s @ np.linalg.pinv(from_middle_px[:, is_sky])  # [time, axis]
        changes_e_s -= slopes @ from_middle_px[:, is_sky]
        sky_e_s += np.tensordot(slopes, from_middle_px[:, *box], axes=1)
    sky_e_s += np.median(changes_e_s, axis=1)[:, None, None]
    return sky_e_s


def _negative_sky_e_s(image_e_s: np.ndarray) -> float:
    """The level of an image that lost too much sky in all columns alike, or 0. The scene fits that later.

    Bad columns and noise put about half of the dark pixels below 0. Such a sky puts over 3/4 there.
    That share is assumed. It was chosen after a half had failed on one of K2's faint stars.
    """
    known_e_s = image_e_s[np.isfinite(image_e_s)]
    is_negative = np.count_nonzero(known_e_s < 0) > 0.75 * len(known_e_s)
    return float(np.median(known_e_s)) if is_negative else 0.0


def bad_columns(image_e_s: np.ndarray) -> np.ndarray:
    """The columns of an image that are raised or lowered from end to end, as by a poor correction of smear.

    A column's level is its median. It is false if it is well beyond the scatter within the column, and is one
    that starlight cannot give: below zero, or above those of both neighbours.
    """
    is_long = np.isfinite(image_e_s).sum(axis=0) >= _LEAST_COLUMN_PX
    if not is_long.any():
        return np.empty(0, int)
    level_e_s = _sampled(image_e_s, 0.5)
    scatter_e_s = 1.4826 * _sampled(np.abs(image_e_s - level_e_s), 0.5)
    beside_e_s = np.maximum(np.r_[np.inf, level_e_s[:-1]], np.r_[level_e_s[1:], np.inf]).clip(0)
    false_e_s = np.maximum(-level_e_s, level_e_s - beside_e_s)
    least_e_s = np.maximum(_COLUMN_SIGMA * scatter_e_s, _COLUMN_OF_PEAK * np.nanmax(image_e_s))
    return np.flatnonzero(is_long & (false_e_s > least_e_s))


def column_level(flux_e_s: np.ndarray) -> np.ndarray:
    """The level [time] of a column [time, row]: the median of the more typical half of its pixels."""
    usual_e_s = _sampled(flux_e_s, 0.5)
    off_e_s = np.abs(usual_e_s - np.nanmedian(usual_e_s))
    is_typical = off_e_s <= np.nanmedian(off_e_s)
    changes_e_s = np.nan_to_num(flux_e_s[:, is_typical] - usual_e_s[is_typical])
    return np.nanmedian(usual_e_s) + np.median(changes_e_s, axis=1)


def lit_stretches(flux_e_s: np.ndarray, is_flagged: np.ndarray) -> np.ndarray:
    """Which cadences of a series [time, pixel] lie in a flagged stretch that stray light has spoilt.

    TESS flags up to a third of a sector, most of which is sound once the sky is taken away. So each stretch
    is judged by the rms of its faintest pixels about their usual levels, in units of their white noise.
    """
    if not is_flagged.any() or is_flagged.all():
        return np.zeros(len(is_flagged), bool)
    usual_e_s = _sampled(flux_e_s[~is_flagged], 0.5)
    is_sky = usual_e_s <= np.nanquantile(usual_e_s, _SKY_SHARE)
    sigmas = (flux_e_s[:, is_sky] - usual_e_s[is_sky]) / cadence_noise(flux_e_s[:, is_sky])
    rms = np.sqrt((np.nan_to_num(sigmas) ** 2).mean(axis=1))
    stretch, n_stretches = ndimage.label(is_flagged)
    is_lit = [np.quantile(rms[stretch == n + 1], 0.9) > _MOST_STRAY_SIGMA for n in range(n_stretches)]
    return np.array([False, *is_lit])[stretch]


def _binned(series: WindowSeries) -> WindowSeries:
    """The means of the cadences in bins of equal length."""
    bins = np.floor((series.time_d - series.time_d[0]) / _BIN_D + 0.01)  # no cadence lies on a bin's edge
    first = np.flatnonzero(np.diff(bins, prepend=-1))
    counts = np.diff(first, append=len(bins))

    def means(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values, first).T / counts).T

    motion_px = None if series.motion_px is None else means(series.motion_px)
    return series._replace(time_d=means(series.time_d), values=means(series.values), motion_px=motion_px)


def _box_around(target_px: np.ndarray, shape: tuple[int, ...], side_px: int) -> Box:
    """A box that would reach over the stamp's edge is moved inwards."""

    def span(middle_px: float, length_px: int) -> slice:
        start = max(0, min(int(middle_px) - side_px // 2, length_px - side_px))
        return slice(start, min(start + side_px, length_px))

    return span(target_px[1], shape[0]), span(target_px[0], shape[1])


def _sampled(values: np.ndarray, quantile: float) -> np.ndarray:
    """A quantile over time, from some of the times. It is NaN for a pixel that is always blank."""
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    ordered = np.sort(values[:: 1 + len(values) // _N_SAMPLED], axis=0)  # NaNs come last
    place = (quantile * np.isfinite(ordered).sum(axis=0, keepdims=True)).astype(int)
    return np.take_along_axis(ordered, place, axis=0)[0]
