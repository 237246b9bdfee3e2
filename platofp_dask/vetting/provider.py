"""What a provider is: all that differs among the ways in which a signal can come to `vet`.

A provider *observes* a signal. It finds the windows that saw it, says what each measured, and places the
catalogue's stars in them. The result is an `Observation`, which holds the `Experiment` that the test takes,
or a `Problem`, which says why there is none. The pipeline does all the rest, and calls a provider thus:

    in the driver    provider.find_targets(rows), and then provider.tasks(signals, rows)
    on a worker      stars = task.read_stars(), and then task.observe(some_signals, stars)

A new provider is a class with the members of `Provider`, and one with those of `Task`. It need not inherit
from either. `_provider` in api/vetting.py chooses it. tests/vetting/test_pipeline.py has a small one, and
calls the pipeline with it. For each signal, `observe` builds these records, from the inside out:

    Measurement     for each window: its readouts, their noise, and its levels  (measurement.py)
    SignalWindow    that, with the window's masks, its stars and a `Psf`        (localization/experiment.py)
    Experiment      all of the signal's SignalWindows                           (likewise)
    ObservedWindow  for each window: how the outputs name it
    Assumptions     once for the task, with `make_priors(settings, load_population(settings.eclipses))`
    Observation     the signal with all of these
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from platofp_dask.config import Settings
from platofp_dask.localization.experiment import Experiment
from platofp_dask.localization.priors import Priors
from platofp_dask.measurement import Measurement
from platofp_dask.vetting.signals import Signal

# Of a star, besides its place: the year of that place, and its proper motion in mas/yr.
MOTION_COLUMNS = ("epoch_yr", "pmra", "pmdec")
DESCRIBED_COLUMNS = ("ra", "dec", "p_mag", *MOTION_COLUMNS)


class Assumptions(NamedTuple):
    """What the test takes as known. Observations that share this very object are tested together."""

    settings: Settings
    priors: Priors
    pixel_arcsec: float  # the step on the sky behind each window's `sky_to_px`
    # From some ids to a frame with `source_id` and DESCRIBED_COLUMNS. A star that it lacks has no name, and
    # counts among the unknown sources.
    describe: Callable[[np.ndarray], pd.DataFrame]
    has_true_psf: bool = True  # a PSF that is only fitted misses some pixels, which says nothing of the stars


class ObservedWindow(NamedTuple):
    """How the outputs name and describe a window. `quarter` and `unit` are those of its `SignalWindow`."""

    quarter: int
    unit: int | None  # the group or camera, or which of a quarter's files
    is_left_out: bool = False  # it saturates or lies under a bleed trail, so the experiment lacks it
    metric: str | None = None
    ccd: int = 0
    title: str = ""  # on the page, in place of "Quarter 1"
    measured: Measurement | None = None  # if we measured it, for measured.csv and the page
    columns: Mapping[str, Any] = {}  # its further cells in measured.csv, and its `plan` if it has one


class Observation(NamedTuple):
    """A signal that was observed. `signal` is as it was given, or has a better idea of its target."""

    signal: Signal
    windows: Sequence[ObservedWindow]
    experiment: Experiment | None = None  # None if every window is left out
    assumptions: Assumptions | None = None  # needed with an experiment
    remarks: Sequence[str] = ()  # whole sentences, which follow the verdict's reason


class Problem(NamedTuple):
    """A signal that cannot be tested. It stays undecided, and stops no other."""

    signal: Signal
    cause: str  # whole sentences, with the remedy
    n_windows: int = 1
    traceback: str = ""  # only if the fault is platofp's


class Task(Protocol):
    """The work of one worker at one time. It is pickled, so it holds paths and not pixels."""

    @property
    def signals(self) -> Sequence[Signal]: ...

    def read_stars(self) -> Any:
        """The catalogue's stars, in any form that `observe` likes. A failure here stops the command."""
        ...

    def observe(self, signals: Sequence[Signal], stars: Any) -> Sequence[Observation | Problem]:
        """One outcome for each of these signals, which are all or some of the task's.

        If it raises, it is called again on fewer, until the signals at fault stand alone. A `PlatofpError`
        then becomes such a signal's `Problem`, and any other error is also reported as a fault of ours.
        """
        ...


class Origin(NamedTuple):
    """What vetting.json and the pages say of a provider's data."""

    unit: str  # the word for a window's unit, such as "group"
    quarter: str = "quarter"
    run: str = ""
    notices: Sequence[str] = ()  # which every output shows, such as that the stars are synthetic
    series_notes: Sequence[str] = ()  # on files that were passed over
    has_moved_stars: bool = False  # to the date of the observations
    more: Mapping[str, Any] = {}  # further entries of vetting.json


class Provider(Protocol):
    """Its methods run in the driver, once each and in this order."""

    @property
    def settings(self) -> Settings: ...

    def find_targets(self, rows: pd.DataFrame) -> pd.DataFrame:
        """`SignalTable.rows`, with each target's `source_id`, `ra`, `dec` and `p_mag` where they are known.

        `signals.match_targets` looks them up. A row that needs a target and has none gets a `problem`.
        """
        ...

    def tasks(self, signals: Sequence[Signal], rows: pd.DataFrame) -> tuple[Sequence[Task], list[Problem]]:
        """Each signal is in one task, or has a problem. Its own rows are those with its `number`.

        `signals` leaves out those that have a problem already, but `rows` is the whole table.
        """
        ...

    def origin(self) -> Origin: ...
