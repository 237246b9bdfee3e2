"""What tables of ephemerides call their columns: ours, the KOIs', the TOIs' and the binaries'."""

from platofp_dask.catalog.known_layouts import ENTRY_NAMES, KNOWN_LAYOUTS
from platofp_dask.tables.columns import Number, names_of
from platofp_dask.tables.layout import Dialect, Layout

_EPOCHS = (
    *(f"{stem}_{clock}" for stem in ("epoch", "t0") for clock in ("bjd", "btjd", "bkjd", "mjd", "jd")),
    *("koi_time0bk", "koi_time0", "Transit Epoch", "pl_tranmid", "bjd0", "epoch_days", "epoch_s"),
    *("t0", "t0_d", "tc", "transit_time", "epoch"),
)
_PERIOD_ERRORS = (
    *("period_error", "period_err", "period_days_err", "period_uncert", "e_Per"),
    *("koi_period_err1", "pl_orbpererr1"),
)
_EPOCH_ERRORS = (
    *("epoch_error", "epoch_err", "epoch_bjd_err", "transit_epoch_bjd_err", "Transit Epoch error", "t0_err"),
    *("koi_time0bk_err1", "pl_tranmiderr1", "bjd0_err", "bjd0_uncert", "e_BJD0"),
)
_MAGNITUDES = (
    *("magnitude", "p_mag", "koi_kepmag", "kepmag", "TESS mag", "Tmag", "st_tmag", "sy_tmag"),
    *("phot_g_mean_mag", "Gmag", "g_mag", "Vmag"),
)
_DEPTH = Number("depth_ppm", "ppm", -1e6, 1e6, aliases=("koi_depth", "pl_trandep"))

NUMBERS = (
    # ExoFOP gives a single transit the period 0.
    Number("period_d", "d", 0, 1e6, aliases=("koi_period", "pl_orbper", "period", "Per", "orbital_period")),
    Number("epoch_d", aliases=_EPOCHS),  # its unit may name a clock, so clocks.py reads that
    Number("duration_h", "h", 1e-3, 1e4, aliases=("koi_duration", "pl_trandurh", "pl_trandur")),
    Number("period_error_d", "d", 0, 1e6, aliases=_PERIOD_ERRORS),
    Number("epoch_error_d", "d", 0, 1e6, aliases=_EPOCH_ERRORS),
    _DEPTH,
    Number("depth_percent", low=0, high=100, aliases=("pl_trandep",)),
    Number("mag", low=-5, high=35, aliases=_MAGNITUDES),
    Number("kic", low=1, is_whole=True, aliases=("kepid", "kic_id", "kepler_id")),
    # Catalogues of binaries give shares of the flux and of the period. That of TESS has two fits of each.
    Number("primary_depth", aliases=("pdepth", "prim_depth_pf", "Dp-pf")),
    Number("primary_depth_2g", aliases=("prim_depth_2g", "Dp-2g")),
    Number("primary_width", aliases=("pwidth", "prim_width_pf", "Wp-pf")),
    Number("primary_width_2g", aliases=("prim_width_2g", "Wp-2g")),
    Number("secondary_phase"),
    Number("primary_position", aliases=("prim_pos_pf", "Phip-pf")),
    Number("secondary_position", aliases=("sec_pos_pf", "Phis-pf")),
    Number("primary_position_2g", aliases=("prim_pos_2g", "Phip-2g")),
    Number("secondary_position_2g", aliases=("sec_pos_2g", "Phis-2g")),
)

# Elsewhere, kmag is the K band and sep an angle.
KEPLER_BINARIES = Dialect(
    "the Kepler EB catalogue",
    marks=("KIC", "bjd0"),
    names={"mag": ("kmag",), "secondary_phase": ("sep",)},
)

LAYOUT = Layout(
    names={
        **ENTRY_NAMES,
        **names_of(NUMBERS),
        "signal": ("signal", "signal_name", "candidate"),
        # pl_trandep is in ppm only in the Exoplanet Archive's TOI table, whose dialect says so.
        "depth_ppm": [name for name in _DEPTH.names if name != "pl_trandep"],
    },
    needs={
        "the epoch": [{"epoch_d"}],
        "the star": [
            {"ra", "dec"},
            {"source_id"},
            {"name"},
            {"host"},
            {"planet"},
            {"toi"},
            {"tic"},
            {"kic"},
            {"pic"},
        ],
    },
    remedy="A table of ephemerides has period_d, epoch_d and duration_h, and ra and dec or a source_id.",
    dialects=(*KNOWN_LAYOUTS, KEPLER_BINARIES),
)
