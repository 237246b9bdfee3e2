"""Is it a planet? Six checks that an eclipsing binary can fail, wherever its light went missing.

Most are usual ones, as of Kepler's Robovetter (Thompson et al. 2018, ApJS 235, 38), in a form of our own.
A check fails only for what no planet could give, so `binary` is meant to be sure. Passing them validates no
planet: a diluted binary, or a small star as large as Jupiter, passes them all.

`check_light_curve` serves `check_transit`. The last part serves `vet`, where the source may be another star.

Symbols: k is the companion's radius over the star's, b the impact parameter, and a/R the orbit's radius over
the star's. Depths are shares of the star's own light, once `dilution` has been undone.

No constant is fitted to real light curves. "If doubled: -1, +4" says that twice the value calls one planet
fewer and four binaries more `binary`, of the 300 and 150 of `tools/studies/planets_and_binaries.py doubled`.
"""

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from platofp_dask.localization.priors import NEIGHBOUR, TARGET, Priors
from platofp_dask.localization.significance import EVENT_SIGMA
from platofp_dask.measurement import Eclipses, MeanDepth
from platofp_dask.timeseries.measure import measure_signal
from platofp_dask.timeseries.series import WindowSeries
from platofp_dask.timeseries.transit import Ephemeris
from platofp_dask.vetting.occultation import BOUND_SIGMA, CENTRAL_BRIGHTNESS, Occultation, fit_occultation

if TYPE_CHECKING:
    from platofp_dask.vetting.provider import Observation

NATURES = PLANET_LIKE, UNCLEAR, BINARY = "planet_like", "unclear", "binary"
NO_VALIDATION = "These checks can unmask a binary. Passing them does not validate a planet."

# The lowest of 2.5, 3, 3.5 and 4 that called at most 0.5 % of 1,500 simulated planets binaries.
_SURE_SIGMA = 3.0  # if doubled: -1, -8
# Spots stay for many orbits, so a wave needs more. It is the lowest of those that called none of them.
_WAVE_SIGMA = 3.5  # if doubled: 0, -2
# Errors of one event's depth that a few events cannot show, as shares of it. The first is for spots, and is
# assumed. The second is for a wrong profile, if an exposure is as long as the event, and is also assumed.
_EVENT_SCATTER = 0.03  # if doubled: 0, -1
_SAMPLING_ERROR = 0.06  # if doubled: nothing
# Only strong irradiation inflates a giant planet (Demory & Seager 2011, ApJS 197, 12). These are about the
# largest known, in Jupiter radii, at two equilibrium temperatures.
_TEMPERATURES_K = (1000.0, 1800.0)  # if doubled: +4, +2
_LARGEST_PLANETS_RJUP = (1.3, 2.1)  # if doubled: 0, -4
# A catalogue's star may be this much too large, and its a/R too by the second factor. Both are assumed.
_RADIUS_MARGIN = 1.25  # if doubled: 0, -2
_DENSITY_MARGIN = 2.0  # if doubled: nothing
# A planet's surface gravity is at most twice that of 13 Jupiter masses in Jupiter's size, in cm/s^2.
_STRONGEST_GRAVITY = 6.4e4  # if doubled: nothing
# Limb and gravity darkening make the ellipsoidal wave 1.2 to 1.5 times q (R/a)^3 (Morris 1985, ApJ 295, 143).
_TIDAL_FACTOR = 1.5  # if doubled: nothing
# Near the red end of all three missions' bands, where a planet glows most.
_WAVELENGTH_M = 0.9e-6  # if doubled: -1, -13
# A transit near the dark limb is shallow for its occultation. Simulated hot Jupiters needed this margin.
_LIGHT_MARGIN = 1.25  # if doubled: -1, -5
# Tides bound the eccentricity by 1 - (this / period)^(2/3), and the second bounds it too. Both are assumed.
_CIRCULAR_PERIOD_D = 2.0  # if doubled: 0, +1
_MOST_ECCENTRICITY = 0.8

# What is assumed of a star that the user does not describe. Each favours the planet.
_LARGEST_RATIO = 0.3  # only a few planets, all of red dwarfs, have a larger k
_HOT_STAR_K = 6500.0  # lets its planet glow more
_LOW_LOGG = 4.0  # lets its planet raise higher tides
_GIANT_DENSITY = 0.02  # of the Sun's: that of a star of 4 solar radii
_HIGH_IMPACT_CHORD = 0.6  # of a central one, at b = 0.8

_LEAST_ORBITS = 5  # for a wave. With fewer, Student's threshold is out of reach
_LIGHTEST_STAR = 0.1  # as a share of the host's mass. It moves only words
_STRETCH_D = 90  # a quarter

_OF_THE_LIGHT_CURVE = ("odd_even", "secondary", "shape")  # a planet-like signal has passed one of these
_RJUP_PER_RSUN = 9.731
_SUN_LOGG = 4.438
_SUN_ORBIT_AT_ONE_DAY = 4.208  # a/R
_HC_OVER_K_M_K = 0.014388


class Outcome(enum.StrEnum):
    PASSED = "passed"
    FAILED = "failed"  # no planet could give this
    SUSPECT = "suspect"  # few planets do, or the ephemeris is in doubt
    UNTOLD = "could not tell"


class Check(NamedTuple):
    """One check: its `name`, its `outcome`, and a `text` with the figures behind that."""

    name: str
    outcome: Outcome
    text: str


@dataclass(frozen=True)
class TransitChecks:
    """Whether a signal could be a planet's. This is no validation of one.

    Attributes
    ----------
    checks : dict
        `odd_even`, `secondary`, `shape`, `radius`, `duration` and `tides`, by name. Each has an `outcome`
        (`passed`, `failed`, `suspect` or `could not tell`), and a `text` with the figures behind that.
    remark : str
        What was mended or left out in the light curve, such as a period that is twice as long.

    Examples
    --------
    >>> import platofp_dask as platofp
    >>> found = platofp.check_transit([1, 2], [1, 1], period_d=4, epoch_d=1, duration_h=3)
    >>> found.nature, str(found.checks["shape"].outcome)
    ('unclear', 'could not tell')
    """

    checks: dict[str, Check]
    remark: str = ""

    @property
    def nature(self) -> str:
        """`binary` if a check failed. `planet_like` if none is suspect, and the light curve passed one."""
        outcomes = {name: check.outcome for name, check in self.checks.items()}
        if Outcome.FAILED in outcomes.values():
            return BINARY
        has_passed = any(outcomes[name] == Outcome.PASSED for name in _OF_THE_LIGHT_CURVE)
        return PLANET_LIKE if has_passed and Outcome.SUSPECT not in outcomes.values() else UNCLEAR

    @property
    def has_findings(self) -> bool:
        """Whether any check failed or is suspect."""
        return any(check.outcome in (Outcome.FAILED, Outcome.SUSPECT) for check in self.checks.values())

    @property
    def reason(self) -> str:
        """The sentences behind `nature`."""
        for outcome in (Outcome.FAILED, Outcome.SUSPECT):
            if texts := [check.text for check in self.checks.values() if check.outcome == outcome]:
                return " ".join(texts)
        if self.nature == UNCLEAR:
            return " ".join(dict.fromkeys(self.checks[name].text for name in _OF_THE_LIGHT_CURVE))
        n_passed = sum(check.outcome == Outcome.PASSED for check in self.checks.values())
        return f"It passed {n_passed} of {len(self.checks)} checks, and failed none."

    def __str__(self) -> str:
        lines = [f"  {check.name}: {check.outcome}. {check.text}" for check in self.checks.values()]
        return "\n".join(filter(None, [self.nature, *lines, self.remark, NO_VALIDATION]))


class Host(NamedTuple):
    """The star that is taken to be eclipsed. NaN is unknown."""

    radius_rsun: float = math.nan
    teff_k: float = math.nan
    logg: float = math.nan

    @property
    def jupiter_ratio(self) -> float:
        """The k of Jupiter. A star of unknown size is taken for the Sun."""
        return 1 / _RJUP_PER_RSUN / (1 if math.isnan(self.radius_rsun) else self.radius_rsun)

    def orbit_radius(self, period_d: float) -> float:
        """a/R = 4.208 (density P^2)^(1/3), by Kepler's third law, in the Sun's density and in days.

        With no gravity, the mass is taken to be a dwarf's of that radius, and at most the Sun's.
        """
        density = 10 ** (self.logg - _SUN_LOGG) / self.radius_rsun
        if math.isnan(self.logg):
            density = min(self.radius_rsun, 1) / self.radius_rsun**3
        return _SUN_ORBIT_AT_ONE_DAY * (density * period_d**2) ** (1 / 3)


class _Orbit(NamedTuple):
    """The companion's, if it is a planet."""

    period_d: float
    duration_h: float
    host: Host

    @property
    def least_radius(self) -> float:
        """A low a/R, which favours the planet: the lesser of the density's and the duration's, P / (pi T)."""
        of_duration = 24 * self.period_d / (math.pi * self.duration_h)
        of_density = self.host.orbit_radius(self.period_d)
        least = (
            _HIGH_IMPACT_CHORD * of_duration if math.isnan(of_density) else np.fmin(of_density, of_duration)
        )
        return float(np.maximum(least, 1))

    @property
    def teff_k(self) -> float:
        return _HOT_STAR_K if math.isnan(self.host.teff_k) else self.host.teff_k

    @property
    def own_light(self) -> float:
        """The deepest occultation that a planet could have, as a share of its transit.

        A planet reflects (2/3) A (R/a)^2 as a Lambert sphere of Bond albedo A. The rest heats its dayside to
        at most T_day = T_star sqrt(R/a) (2/3 (1 - A))^(1/4) (Cowan & Agol 2011, ApJ 729, 54), which adds
        B(T_day) / B(T_star). The albedo is the one that gives most.
        """
        albedo = np.linspace(0, 0.99, 12)
        dayside_k = self.teff_k * (2 / 3 * (1 - albedo)) ** 0.25 / math.sqrt(self.least_radius)
        photon_k = _HC_OVER_K_M_K / _WAVELENGTH_M
        glow = math.expm1(photon_k / self.teff_k) / np.expm1((photon_k / dayside_k).clip(max=700))
        return _LIGHT_MARGIN * float((2 / 3 * albedo / self.least_radius**2 + glow).max())

    @property
    def highest_tides(self) -> float:
        """The amplitude of the ellipsoidal wave that a companion as heavy as the star would raise."""
        return _TIDAL_FACTOR / self.least_radius**3

    @property
    def own_tides(self) -> float:
        """The highest ellipsoidal wave that a planet could raise, as a share of its transit.

        The wave grows with the ratio of masses q, and the transit with k^2. So their ratio holds q / k^2,
        which is the planet's surface gravity over the star's, whatever the dilution.
        """
        logg = _LOW_LOGG if math.isnan(self.host.logg) else self.host.logg
        return self.highest_tides * _STRONGEST_GRAVITY / 10**logg

    @property
    def largest_ratio(self) -> float:
        """The largest k that a planet could have."""
        if math.isnan(self.host.radius_rsun):
            return _LARGEST_RATIO
        equilibrium_k = np.nan_to_num(self.teff_k / math.sqrt(2 * self.least_radius), nan=_TEMPERATURES_K[1])
        largest_rjup = float(np.interp(equilibrium_k, _TEMPERATURES_K, _LARGEST_PLANETS_RJUP))
        return _RADIUS_MARGIN * largest_rjup / _RJUP_PER_RSUN / self.host.radius_rsun


def check_light_curve(
    time_d: np.ndarray, flux: np.ndarray, ephemeris: Ephemeris, others: Sequence[Ephemeris], host: Host
) -> TransitChecks:
    """Detrend a light curve as `vet` does, and check it. A long one is cut into stretches, like quarters."""
    is_given = np.isfinite(time_d) & np.isfinite(flux)
    time_d, flux = time_d[is_given], flux[is_given]
    if not len(time_d):
        return without_an_event("No row has both a time and a flux.")
    n_stretches = max(1, round(np.ptp(time_d) / np.fmax(_STRETCH_D, 3 * ephemeris.period_d)))
    stretch = (n_stretches * (time_d - time_d.min()) / (np.ptp(time_d) + 1e-6)).astype(np.int64)
    windows = []
    for number in np.unique(stretch):
        rows = stretch == number
        windows.append(WindowSeries(time_d[rows], flux[rows, None] / np.median(flux[rows]), np.ones(1)))
    measured = measure_signal(windows, ephemeris, others)
    for window in measured.windows:
        if window is not None and window.eclipses is not None:
            found = check_eclipses(window.eclipses, host)
            return TransitChecks(found.checks, measured.remark)
    return without_an_event(measured.problems[0] or "The flux is not above 0.")


def check_eclipses(eclipses: Eclipses, host: Host, dilution: float = 1.0) -> TransitChecks:
    """All checks. `dilution` is the host's own depth over the light curve's."""
    primary = eclipses.primary
    deepest = max([primary, eclipses.odd, eclipses.even], key=_lower_bound)
    if not deepest.depth > EVENT_SIGMA * deepest.error:
        return without_an_event(f"The light curve shows no clear event: {_depth_text(primary)}.")
    # The signal may be the shallower of a binary's two eclipses.
    other_dips = [its.dip for its in eclipses.secondaries if its.dip.n_events > 1]
    deepest = max([deepest, *other_dips], key=_lower_bound)
    orbit = _Orbit(eclipses.period_d, eclipses.duration_h, host)
    fit = fit_occultation(eclipses.fold, eclipses.exposure, dilution * primary.depth, dilution)
    duration = _duration(fit.least_width * eclipses.duration_h, fit.least_ratio, orbit)
    # A duration that we mended may be that of another planet's transit.
    if duration.outcome == Outcome.FAILED and eclipses.is_mended:
        duration = duration._replace(outcome=Outcome.SUSPECT)
    shape = _shape(fit, orbit)
    # Unless the transit is whole, a giant planet may graze, however shallow it is.
    ratio = fit.least_ratio if shape.outcome == Outcome.PASSED else max(fit.least_ratio, host.jupiter_ratio)
    return _gathered(
        _odd_even(eclipses, orbit),
        _secondary(eclipses, orbit),
        shape,
        _radius(dilution * deepest.depth, dilution * deepest.error, orbit, fit.least_ratio),
        duration,
        _tides(eclipses, orbit, max(deepest.depth, ratio**2 / dilution), dilution),
    )


def check_depth(
    depth: float,
    depth_error: float,
    period_d: float,
    duration_h: float,
    host: Host,
    why: str = "There is no light curve to check.",
) -> TransitChecks:
    """What the host's own depth can tell with no light curve. `why` says why there is none."""
    orbit = _Orbit(period_d, duration_h, host)
    untold = without_an_event(why).checks
    if not depth > BOUND_SIGMA * depth_error:
        return TransitChecks(untold)
    radius = _radius(depth, depth_error, orbit)
    return TransitChecks(
        untold | {"radius": radius, "duration": _duration(duration_h, math.sqrt(depth), orbit)}
    )


def without_an_event(why: str) -> TransitChecks:
    names = ("odd_even", "secondary", "shape", "radius", "duration", "tides")
    return _gathered(*(Check(name, Outcome.UNTOLD, why) for name in names))


def _gathered(*checks: Check) -> TransitChecks:
    return TransitChecks({check.name: check for check in checks})


def _lower_bound(mean: MeanDepth) -> float:
    return mean.depth - BOUND_SIGMA * mean.error if mean.n_events else -math.inf


def _share_text(share: float) -> str:
    return f"{100 * share:.3g} %" if abs(share) >= 0.01 else f"{1e6 * share:,.0f} ppm"


def _depth_text(mean: MeanDepth) -> str:
    if not mean.n_events:
        return "none is well covered"
    if abs(mean.depth) >= 0.01:
        return f"{100 * mean.depth:.2f} ± {100 * mean.error:.2f} %"
    return f"{1e6 * mean.depth:,.0f} ± {1e6 * mean.error:,.0f} ppm"


def _difference_error(first: MeanDepth, second: MeanDepth, sampling: float) -> float:
    """A few events cannot show their own scatter, so an assumed one counts as two more degrees of freedom.

    If the period suits the cadence, the two kinds of event are always sampled differently. What a wrong
    profile then does to their depths does not average out. `sampling` is that difference, in durations.
    """
    assumed_share = 2 / (first.n_events + second.n_events)
    of_scatter = sum((_EVENT_SCATTER * mean.depth) ** 2 / mean.n_events for mean in (first, second))
    of_sampling = _SAMPLING_ERROR * min(sampling, 1) * (first.depth + second.depth) / 2
    return math.sqrt(first.error**2 + second.error**2 + assumed_share * of_scatter + of_sampling**2)


def _odd_even(eclipses: Eclipses, orbit: _Orbit) -> Check:
    """A binary that was found at half its period alternates between two depths.

    So does a planet, between its transit and nothing or its occultation. Only the first is a failure.
    The error of n events rests partly on their scatter, so the threshold is Student's. It is given 2 n
    degrees of freedom, which evens out the false alarms of few and of many simulated events.
    """

    def check(outcome: Outcome, text: str) -> Check:
        return Check("odd_even", outcome, text)

    odd, even = eclipses.odd, eclipses.even
    if min(odd.n_events, even.n_events) < 2:
        n_events = odd.n_events + even.n_events or eclipses.primary.n_events
        return check(
            Outcome.UNTOLD, f"Two odd and two even events are needed, and there are {n_events} in all."
        )
    error = _difference_error(odd, even, eclipses.exposure * eclipses.sampling_contrast)
    shallow, deep = sorted([odd, even])
    threshold = stdtrit(2 * (odd.n_events + even.n_events), ndtr(_SURE_SIGMA))
    sigmas = (deep.depth - shallow.depth) / error
    found = f"Odd events are {_depth_text(odd)} deep, and even ones {_depth_text(even)}"
    if sigmas > threshold:
        own_light = orbit._replace(period_d=2 * orbit.period_d).own_light
        if _lower_bound(shallow) > own_light * deep.depth:
            return check(Outcome.FAILED, f"{found}: two stars that eclipse each other ({sigmas:.0f} sigma).")
        return check(Outcome.SUSPECT, f"{found}: the period is probably twice as long.")
    if sigmas > _SURE_SIGMA:
        return check(Outcome.SUSPECT, f"{found}, but they are too few to be sure.")
    if threshold * error > eclipses.primary.depth:
        return check(Outcome.UNTOLD, f"{found}. Depths in a ratio of 3 to 1 could hide in that noise.")
    return check(Outcome.PASSED, f"{found}. A difference of {_share_text(threshold * error)} would show.")


def _secondary(eclipses: Eclipses, orbit: _Orbit) -> Check:
    """A second dip in each orbit, deeper than a planet's own light allows.

    A search that tries N phases raises the threshold z to sqrt(z^2 + 2 ln N). What it finds must also be seen
    twice, since a single dip may be an unknown planet's.
    """

    def check(outcome: Outcome, text: str) -> Check:
        return Check("secondary", outcome, text)

    if math.isnan(orbit.period_d):
        return check(Outcome.UNTOLD, "A single event has no period to fold on.")
    primary = eclipses.primary
    opposite = eclipses.secondaries[0].dip
    duty = orbit.duration_h / 24 / orbit.period_d
    allowed = orbit.own_light * primary.depth
    for phase, dip, n_phases in eclipses.secondaries:
        threshold = math.sqrt(_SURE_SIGMA**2 + 2 * math.log(n_phases))
        if not dip.depth - allowed > threshold * dip.error or (n_phases > 1 and dip.n_events < 2):
            continue
        found = f"There is a second dip of {_depth_text(dip)} at phase {phase:.2f}"
        if primary.depth - BOUND_SIGMA * primary.error < orbit.own_light * dip.depth:
            return check(
                Outcome.SUSPECT, f"{found}. This signal may be only the occultation of that transit."
            )
        error = _difference_error(dip, primary, eclipses.exposure)
        is_alike = abs(dip.depth - primary.depth) < _SURE_SIGMA * error
        for n in (2, 3):
            if is_alike and abs(phase * n - round(phase * n)) < n * duty / 4:
                return check(Outcome.SUSPECT, f"{found}, like the first: twin stars, or 1/{n} of the period.")
        return check(Outcome.FAILED, f"{found}. A planet's own light gives at most {_share_text(allowed)}.")
    if not opposite.n_events:
        return check(Outcome.UNTOLD, "No other dip is seen, but the light curve does not cover phase 0.5.")
    limit = allowed + _SURE_SIGMA * opposite.error
    found = (
        f"At phase 0.5 the depth is {_depth_text(opposite)}, and no phase has more than a planet could give."
    )
    if limit > primary.depth / 2:
        return check(Outcome.UNTOLD, f"{found} But a secondary half as deep as the event could hide.")
    return check(Outcome.PASSED, f"{found} A secondary of {_share_text(limit)} would show.")


def _size_text(ratio: float, host: Host) -> str:
    if math.isnan(host.radius_rsun):
        return f"{ratio:.2f} of the star's radius"
    return f"{ratio * host.radius_rsun * _RJUP_PER_RSUN:.2f} Jupiter radii"


def _shape(fit: Occultation, orbit: _Orbit) -> Check:
    """Some planets graze, so a V alone is only suspect. It fails if it needs too large a companion.

    Few planets graze, so the star's radius gets no margin here.
    """
    if fit.grazing_gain > BOUND_SIGMA**2:
        size = _size_text(fit.least_ratio, orbit.host)
        found = f"The event is V-shaped, and needs a companion of at least {size}"
        if fit.least_ratio > orbit.largest_ratio / _RADIUS_MARGIN:
            return Check("shape", Outcome.FAILED, f"{found}.")
        return Check("shape", Outcome.SUSPECT, f"{found}: a grazing star, or more rarely a grazing planet.")
    if fit.grazing_gain < -(BOUND_SIGMA**2):
        return Check("shape", Outcome.PASSED, "The event has the flat bottom of a whole transit.")
    return Check("shape", Outcome.UNTOLD, "A flat bottom and a V fit the event about equally well.")


def _radius(
    depth: float, error: float, orbit: _Orbit, of_shape: float = 0, *, is_target: bool = True
) -> Check:
    """A dark disc before the brightest part of the star is the smallest: k >= sqrt(depth / 1.25).

    `of_shape` is the bound on k from the event's shape, which is higher if the disc crosses near the limb.
    """
    host = orbit.host
    ratio = max(of_shape, math.sqrt(np.clip(depth - BOUND_SIGMA * error, 0, 1) / CENTRAL_BRIGHTNESS))
    size = _size_text(ratio, host)
    whose = "The star loses" if is_target else "Any likely neighbour loses at least"
    found = f"{whose} {_share_text(min(depth, 1))}, which needs a companion of at least {size}."
    if not math.isnan(host.radius_rsun):
        outcome = Outcome.FAILED if ratio > orbit.largest_ratio else Outcome.PASSED
        return Check(
            "radius", outcome, f"{found} A planet there has at most {_size_text(orbit.largest_ratio, host)}."
        )
    if ratio > _LARGEST_RATIO:
        remedy = " If the star is a red dwarf, give star_radius_rsun." if is_target else ""
        return Check("radius", Outcome.FAILED, found + remedy)
    if ratio * _RJUP_PER_RSUN > _LARGEST_PLANETS_RJUP[1]:
        return Check(
            "radius", Outcome.SUSPECT, f"{found} That is no planet, unless the star is smaller than the Sun."
        )
    return Check("radius", Outcome.UNTOLD, f"{found} The star's radius is not known.")


def _duration(duration_h: float, ratio: float, orbit: _Orbit) -> Check:
    """A central transit on a circular orbit lasts T = (P / pi) asin((1 + k) R / a).

    At apastron it is longer by sqrt((1 + e) / (1 - e)). A shorter one tells nothing, since it may graze.
    """
    if math.isnan(orbit.period_d + duration_h):
        return Check("duration", Outcome.UNTOLD, "It needs the period and the duration.")
    radius = orbit.host.orbit_radius(orbit.period_d)
    if math.isnan(radius):
        most_radius = (1 + ratio) / math.sin(math.pi * min(duration_h / 24 / orbit.period_d, 0.5))
        if (most_radius / _SUN_ORBIT_AT_ONE_DAY) ** 3 / orbit.period_d**2 < _GIANT_DENSITY:
            text = (
                f"It lasts at least {duration_h:.1f} h, which needs a giant star or a very eccentric orbit."
            )
            return Check("duration", Outcome.SUSPECT, text)
        return Check("duration", Outcome.UNTOLD, "The star's radius is not known.")
    if radius < 1:
        outcome = Outcome.FAILED if radius * _DENSITY_MARGIN < 1 else Outcome.SUSPECT
        return Check("duration", outcome, "An orbit of this period would lie inside the star.")
    central_h = (
        24 * orbit.period_d / math.pi * math.asin(min((1 + min(ratio, orbit.largest_ratio)) / radius, 1))
    )
    eccentricity = np.clip(1 - (_CIRCULAR_PERIOD_D / orbit.period_d) ** (2 / 3), 0, _MOST_ECCENTRICITY)
    longest_h = central_h * math.sqrt((1 + eccentricity) / (1 - eccentricity))
    found = f"It lasts at least {duration_h:.1f} h. A central transit of this star takes {central_h:.1f} h"
    if duration_h > _DENSITY_MARGIN * longest_h:
        return Check("duration", Outcome.FAILED, f"{found}: no planet of this star is that slow.")
    if duration_h > _DENSITY_MARGIN * central_h:
        return Check(
            "duration", Outcome.SUSPECT, f"{found}: the orbit is very eccentric, or the star is another."
        )
    return Check("duration", Outcome.PASSED, f"{found}.")


def _tides(eclipses: Eclipses, orbit: _Orbit, covered: float, dilution: float) -> Check:
    """A close and heavy companion stretches the star, which then looks faintest at both conjunctions.

    A planet does so too, in proportion to `covered`, its k^2 as diluted. And spots can keep time with an
    orbit. So the wave must have its troughs at the conjunctions, and be no higher than any tide can be.
    """

    def check(outcome: Outcome, text: str) -> Check:
        return Check("tides", outcome, text)

    cosine, sine = eclipses.wave
    if cosine.n_events < _LEAST_ORBITS:
        return check(Outcome.UNTOLD, f"It needs the light between the events, over {_LEAST_ORBITS} orbits.")
    allowed = orbit.own_tides * covered
    limit = allowed + stdtrit(cosine.n_events - 1, ndtr(_WAVE_SIGMA)) * cosine.error
    found = f"Between the events, the ellipsoidal wave has an amplitude of {_depth_text(cosine)}."
    if cosine.depth > limit:
        if abs(sine.depth) < cosine.depth / 2 and cosine.depth < _DENSITY_MARGIN * orbit.highest_tides:
            return check(Outcome.FAILED, f"{found} A planet raises at most {_share_text(allowed)}.")
        return check(Outcome.UNTOLD, f"{found} Its phase or its height is not that of tides, but of spots.")
    if limit > _LIGHTEST_STAR * orbit.highest_tides / dilution:
        return check(Outcome.UNTOLD, f"{found} That of a small star could hide.")
    return check(Outcome.PASSED, f"{found} Even a small star would raise more.")


def check_targets(
    observations: "Sequence[Observation]", evidence: pd.DataFrame, stars: pd.DataFrame
) -> list[TransitChecks]:
    """Each tested signal's checks, as if the target were its source. The frames are those of `Findings`."""
    spr = stars.loc[stars["is_target"], "spr"].to_numpy()
    checks = []
    for its, found, share in zip(observations, evidence.itertuples(), spr, strict=True):
        dilution = 1 / np.clip(share, 1e-6, 1)
        host = its.signal.host
        timing = (its.signal.ephemeris.period_d, its.signal.ephemeris.duration_h)
        of_depth = check_depth(dilution * found.depth, dilution * found.depth_error, *timing, host)
        eclipses = _eclipses_of(its)
        if eclipses is None:
            checks.append(of_depth)
            continue
        dilution *= _correction(eclipses.primary.depth, found.depth, found.depth_error)
        of_curves = check_eclipses(eclipses, host, dilution)
        n_tested = sum(not window.is_left_out for window in its.windows)
        if found.has_doubted_windows or n_tested < eclipses.n_windows:
            of_curves = _in_doubt(of_curves, of_depth)
        checks.append(of_curves)
    return checks


def _correction(of_light_curve: float, tested: float, error: float) -> float:
    """The factor that brings the light curve's depth within the bounds of the tested one.

    They differ if the scene showed a sky that the light curve holds, or if some windows were left out.
    """
    bounded = np.clip(of_light_curve, tested - BOUND_SIGMA * error, tested + BOUND_SIGMA * error)
    return float(bounded / of_light_curve) if of_light_curve > 0 and bounded > 0 else 1.0


def _in_doubt(of_curves: TransitChecks, of_depth: TransitChecks) -> TransitChecks:
    """A window that the verdict does not trust may hold another star's eclipses. Only the depth is sure."""
    checks = dict(of_curves.checks)
    for name, check in checks.items():
        if check.outcome == Outcome.FAILED and of_depth.checks[name].outcome != Outcome.FAILED:
            checks[name] = Check(name, Outcome.SUSPECT, f"{check.text} But not all windows are trusted.")
    return TransitChecks(checks)


def _eclipses_of(observation: "Observation") -> Eclipses | None:
    series = (window.measured.series for window in observation.windows if window.measured)
    return next((its.eclipses for its in series if its and its.eclipses), None)


def without_planets_prior(
    evidence: pd.DataFrame, stars: pd.DataFrame, priors: Priors
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The posterior, once the target of each sure binary has lost its planets.

    The target's prior at its needed depth is planets + binaries, and a neighbour's is binaries alone. So its
    odds fall by binaries / (planets + binaries). The p-value does not depend on that prior.
    """
    is_binary = np.array([checks.nature == BINARY for checks in evidence["checks"]])
    if not is_binary.any():
        return evidence, stars
    target = stars[stars["is_target"]].set_index("number")
    depth = np.maximum(evidence["depth"], evidence["depth_error"])
    at_depth = (
        np.log(depth / target["spr"].clip(1e-12)).to_numpy(),
        (evidence["depth_error"] / depth).to_numpy(),
    )
    kept = (priors.at(NEIGHBOUR, *at_depth) + 1e-30) / (priors.at(TARGET, *at_depth) + 1e-30)
    factor = pd.Series(np.where(is_binary, kept, 1), evidence.index)

    of_stars = stars["probability"] * np.where(stars["is_target"], factor.loc[stars["number"]], 1)
    unlisted = evidence[["unknown_probability", "far_probability"]]
    total = (of_stars.groupby(stars["number"]).sum() + unlisted.sum(axis=1)).where(is_binary, 1)
    evidence = evidence.assign(
        **unlisted.div(total, axis=0), far_prior_odds=evidence["far_prior_odds"] / factor
    )
    return evidence, stars.assign(probability=of_stars / total.loc[stars["number"]].to_numpy())


def final_checks(
    signals: pd.DataFrame,
    evidence: pd.DataFrame,
    sources: pd.DataFrame,
    observations: "Sequence[Observation]",
) -> pd.Series:
    """Every signal's checks, once its verdict is known. What rests on a doubtful target goes."""
    checks = dict.fromkeys(signals.index, without_an_event("The signal could not be tested."))
    checks |= evidence["checks"].to_dict()
    for its in observations:
        if its.signal.number not in evidence.index and (eclipses := _eclipses_of(its)):
            why = "No window could be tested, so the depth cannot be trusted."
            checks[its.signal.number] = _whatever_the_source(check_eclipses(eclipses, Host()), why)
    for number in evidence.index[~is_sound(evidence)]:
        why = "The data bear no verdict, so the depth cannot be trusted."
        checks[number] = _whatever_the_source(checks[number], why)

    is_elsewhere = (signals["verdict"] == "off_target") | (signals["target_probability"] < 0.5)
    rivals = sources[~sources["is_target"] & ~sources["is_cleared"]].groupby("number")
    is_catalogued = rivals["probability"].sum() > 0.5
    least_depths = (1e-6 * rivals["needed_depth_ppm"].min()[is_catalogued]).to_dict()
    relative_errors = (evidence["depth_error"] / evidence["depth"]).to_dict()
    any_orbit = _Orbit(math.nan, math.nan, Host())
    for number in evidence.index[is_elsewhere[evidence.index] & is_sound(evidence)]:
        why = "The target is probably not the source, and that star's size is not known."
        checks[number] = _whatever_the_source(checks[number], why)
        depth = least_depths.get(number, math.nan)
        if depth > BOUND_SIGMA * abs(depth * relative_errors[number]):
            radius = _radius(depth, depth * relative_errors[number], any_orbit, is_target=False)
            checks[number] = TransitChecks(checks[number].checks | {"radius": radius})
    return pd.Series(checks, signals.index, object)


def is_sound(evidence: pd.DataFrame) -> pd.Series:
    """Whether nothing is amiss in a signal's data that could have spoilt its depth."""
    return evidence["objection"] == ""


def _whatever_the_source(of_target: TransitChecks, why: str) -> TransitChecks:
    """Only the checks that rest on ratios of depths, which hold for any star and any dilution.

    They can still unmask a binary. But with no depth of its own, the signal cannot be called planet-like.
    """
    given = of_target.checks
    if all(check.outcome == Outcome.UNTOLD for check in given.values()):
        return of_target
    checks = without_an_event(why).checks | {name: given[name] for name in _OF_THE_LIGHT_CURVE}
    if given["shape"].outcome in (Outcome.FAILED, Outcome.SUSPECT):
        checks["shape"] = Check("shape", Outcome.SUSPECT, "The event is V-shaped.")
    if given["tides"].outcome == Outcome.FAILED:
        checks["tides"] = given["tides"]
    if TransitChecks(checks).nature == PLANET_LIKE:
        checks["radius"] = Check("radius", Outcome.SUSPECT, why)
    return TransitChecks(checks)
