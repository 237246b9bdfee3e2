"""The plan for the test that `vet` applies: learn a library, weigh each star's offers, and choose jointly."""

import numpy as np
import pandas as pd

from platofp_dask.assignment import budgets
from platofp_dask.assignment.calibrated.masks import CENTROID_MASK, FLUX_MASK
from platofp_dask.assignment.calibrated.options import (
    Candidates,
    Conditions,
    fill_options,
    no_options,
    tailor_freely,
)
from platofp_dask.assignment.calibrated.star_choices import (
    LIMITS,
    Terms,
    decisive_chi_squares,
    make_offers,
    rejection_table,
)
from platofp_dask.assignment.codes import (
    ECOB,
    EFX,
    FLUX,
    NCOB,
    NONE,
    NOT_FIXED,
    RESOURCE_OF,
    RESOURCES,
    SFX,
    TCOB,
    TFX,
)
from platofp_dask.assignment.library import Library, choose_shapes, linked
from platofp_dask.assignment.onboard import OnBoard, Plan
from platofp_dask.instrument.views import cameras_per_unit
from platofp_dask.support.hashing import Purpose, lottery_number
from platofp_dask.survey.assigned import Yardsticks
from platofp_dask.survey.chosen_windows import (
    TileWindows,
    first_rows,
    ranges,
    scene_tolerance,
    window_scenes,
)
from platofp_dask.survey.kernel_inputs import Method
from platofp_dask.survey.revisit import Revisit
from platofp_dask.window.kernel import strength_gain
from platofp_dask.window.pixels import Scene

# The library is learnt on this many windows, which give far more shapes than it can hold.
_TEACHING_WINDOWS = 30_000
# Centroid masks are weighed for more windows than get one, since which will is not yet known.
_CENTROID_CHOICE = 3
_SPARE_FLUX_WORTH = 0.02  # in FPs; enough to keep the common extended masks in the library
_KEYS = ["source_id", "unit", "p_mag", "tile"]


def calibrated_plan(
    on_board: OnBoard,
    paper_shapes: np.ndarray,
    revisit: Revisit,
    scales: tuple[float, ...],
) -> tuple[Plan, list[float], Yardsticks]:
    """The plan, its weighted catch at each scale of the budget, and an account of what it leaves."""
    settings = revisit.settings
    windows = on_board.windows[_KEYS].assign(n_windows=on_board.by_window(on_board.n_windows))
    rejection = rejection_table(settings.vet.false_alarm_rate, 3 * int(on_board.n_windows.max(initial=1)))
    own_masks, shapes = np.zeros((len(windows), 2), np.int64), paper_shapes
    if settings.assign.tailored:
        own_masks, shapes = _learn_library(on_board, windows, revisit, rejection)
    masks, offers, limits = _weigh_offers(on_board, windows, own_masks, shapes, revisit, rejection)

    priority, room = (
        on_board.stars["priority"].to_numpy(),
        budgets.capacities(settings.budget, offers.n_units),
    )
    weighted = (
        offers._replace(value=offers.value * priority[offers.star]) if (priority != 1).any() else offers
    )
    choice = budgets.best_choice(weighted, room)
    slots, caught = offers.slots[choice.offer], offers.value[choice.offer]
    _spend_spare_fluxes(on_board, slots, room, masks, shapes, has_no_fp=limits["expected_fp"].to_numpy() == 0)

    metric, mask_second = _name_metrics(on_board, slots, masks)
    expected_fp, expected_caught = (
        on_board.by_window(values / on_board.n_windows)
        for values in (limits["expected_fp"].to_numpy(), caught)
    )
    plan = Plan(
        metric, mask_second, expected_fp, expected_caught, expected_caught, settings.vet.false_alarm_rate
    )
    totals = [
        budgets.best_total(weighted, budgets.capacities(settings.budget, offers.n_units, s)) for s in scales
    ]
    return plan, totals, _account(limits, caught, priority, choice)


def _conditions(scene: Scene, method: Method, rejection: np.ndarray) -> Conditions:
    tolerance, n_cameras = scene_tolerance(scene, method.settings), cameras_per_unit(method.settings)
    return Conditions(tolerance, method.population, method.rules, n_cameras, decisive_chi_squares(rejection))


def _learn_library(
    on_board: OnBoard,
    windows: pd.DataFrame,
    revisit: Revisit,
    rejection: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The best masks of a sample of windows (0 for the others), and the library's shapes."""
    settings = revisit.settings
    numbers = lottery_number(windows["source_id"].to_numpy() + windows["unit"].to_numpy(), 0, Purpose.SPREAD)
    sample = np.sort(np.argsort(numbers, kind="stable")[:_TEACHING_WINDOWS])
    own_masks, worth = np.zeros((len(windows), 2), np.int64), np.zeros((len(windows), 2))
    for rows, (found, caught) in revisit.map_tiles(
        "Tailoring masks", _tailor_tile, windows.iloc[sample], rejection=rejection
    ):
        own_masks[sample[rows]], worth[sample[rows]] = found, caught
    worth *= on_board.by_window(on_board.stars["priority"].to_numpy())[:, None]
    # Each kind of mask is worth as much as its budget can use. Extended masks serve the spare fluxes.
    budget = settings.budget
    bids = [
        (own_masks[sample, FLUX_MASK], worth[sample, FLUX_MASK] * min(budget.flux, budget.targets)),
        (
            own_masks[sample, CENTROID_MASK],
            worth[sample, CENTROID_MASK] * min(_CENTROID_CHOICE * budget.extended_centroids, budget.targets),
        ),
        (
            on_board.windows["mask_ext"].to_numpy()[sample],
            np.full(len(sample), _SPARE_FLUX_WORTH * budget.targets),
        ),
    ]
    return own_masks, choose_shapes(on_board.fixed_masks(), bids, budget.mask_shapes)


def _tailor_tile(job: TileWindows, method: Method, rejection: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_windows = job.columns["n_windows"]
    found, caught = np.zeros((len(n_windows), 2), np.int64), np.zeros((len(n_windows), 2))
    for rows, scene, targets in window_scenes(job.tile.read(), job.columns, method):
        found[rows], caught[rows] = tailor_freely(
            scene, targets, n_windows[rows], _conditions(scene, method, rejection)
        )
    return found, caught


def _weigh_offers(
    on_board: OnBoard,
    windows: pd.DataFrame,
    own_masks: np.ndarray,
    shapes: np.ndarray,
    revisit: Revisit,
    rejection: np.ndarray,
) -> tuple[np.ndarray, budgets.Offers, pd.DataFrame]:
    """Each window's two masks, and each star's offers and LIMITS."""
    windows = windows.assign(
        mask_ext=on_board.windows["mask_ext"],
        mask_sec=on_board.windows["mask_sec"],
        own_flux=own_masks[:, FLUX_MASK],
        own_centroid=own_masks[:, CENTROID_MASK],
        unit_bit=on_board.unit_bits,
        fixed=on_board.by_window(on_board.stars["fixed"].to_numpy()),
    )
    library = linked(shapes if revisit.settings.assign.tailored else shapes[:0])
    shared = {"rejection": rejection, "library": library, "shapes": shapes}
    parts = list(revisit.map_tiles("Weighing offers", _weigh_tile, windows, **shared))

    n_stars, star_of_row = len(on_board.stars), on_board.by_window(np.arange(len(on_board.stars)))
    masks, counts, limits = (
        np.zeros((len(windows), 2), np.int64),
        np.zeros(n_stars, np.int64),
        np.zeros((n_stars, len(LIMITS))),
    )
    for rows, (its_masks, its_counts, _, _, its_limits) in parts:
        stars = np.unique(star_of_row[rows])
        masks[rows], counts[stars], limits[stars] = its_masks, its_counts, its_limits
    # The offers go in the order of the stars, so that nothing depends on the tiles.
    first = np.r_[0, counts.cumsum()]
    caught, slots = np.empty(first[-1]), np.empty((first[-1], len(RESOURCES)), np.uint32)
    while parts:
        rows, (_, its_counts, its_caught, its_slots, _) = parts.pop()
        places = ranges(first[np.unique(star_of_row[rows])], its_counts)
        caught[places], slots[places] = its_caught, its_slots
    return masks, budgets.Offers(first, caught, slots, on_board.n_units), pd.DataFrame(limits, columns=LIMITS)


def _weigh_tile(
    job: TileWindows, method: Method, rejection: np.ndarray, library: Library, shapes: np.ndarray
) -> tuple[np.ndarray, ...]:
    settings, columns = method.settings, job.columns
    options, candidates = (
        no_options(len(columns["unit"]), settings.window.max_listed),
        _candidates(columns, library, shapes),
    )
    for rows, scene, targets in window_scenes(job.tile.read(), columns, method):
        conditions = _conditions(scene, method, rejection)
        fill_options(
            options, rows, scene, targets, np.array(columns["n_windows"]), candidates, library, conditions
        )
    first, gain = first_rows(columns["source_id"]), strength_gain(cameras_per_unit(settings), method.rules)
    fixed = columns["fixed"][first[:-1]]
    fixed_choice = np.where(fixed == NOT_FIXED, NOT_FIXED, RESOURCE_OF[fixed] + 1)
    terms = Terms(method.population, gain, settings.thresholds.eta_fp, settings.tolerance.flux, rejection)
    return options.masks, *make_offers(options, first, np.array(columns["unit_bit"]), fixed_choice, terms)


def _candidates(columns: dict[str, np.ndarray], library: Library, shapes: np.ndarray) -> Candidates:
    """The paper's masks where the user fixes them or nothing is tailored, else where each search starts."""
    metric, is_tailored = columns["fixed"], len(library.shapes) > 0
    extended, secondary = (
        np.where(pd.Index(shapes).get_indexer(columns[name]) >= 0, columns[name], 0)
        for name in ("mask_ext", "mask_sec")
    )
    fixed = np.zeros((len(metric), 2, 2), np.int64)
    fixed[:, FLUX_MASK, 0] = extended * np.where(
        metric == SFX, secondary == 0, (metric == EFX) | (not is_tailored)
    )
    fixed[:, FLUX_MASK, 1] = secondary * ((metric == SFX) | ((metric != EFX) & (not is_tailored)))
    fixed[:, CENTROID_MASK, 0] = extended * ((metric == ECOB) | (not is_tailored))
    masks = np.array([[columns["own_flux"], secondary], [columns["own_centroid"], extended]]).transpose(
        2, 0, 1
    )
    return Candidates(fixed, pd.Index(library.shapes).get_indexer(masks.ravel()).reshape(masks.shape))


def _spend_spare_fluxes(
    on_board: OnBoard,
    slots: np.ndarray,
    room: np.ndarray,
    masks: np.ndarray,
    shapes: np.ndarray,
    has_no_fp: np.ndarray,
) -> None:
    """Give the brightest stars that need none an extended flux, against sources that the catalogue lacks."""
    spare = (room - budgets.slots_used(slots, on_board.n_units))[FLUX]
    extended = on_board.windows["mask_ext"].to_numpy()
    may_ask = on_board.by_window(has_no_fp & (on_board.stars["fixed"].to_numpy() == NOT_FIXED))
    rows = np.flatnonzero(may_ask & np.isin(extended, shapes))
    order = rows[np.argsort(on_board.windows["p_mag"].to_numpy()[rows], kind="stable")]
    is_served = budgets.grant(order, on_board.unit_bits, spare)
    slots[:, FLUX] |= on_board.by_star(on_board.unit_bits * is_served).astype(np.uint32)
    masks[is_served, FLUX_MASK] = extended[is_served]


def _name_metrics(on_board: OnBoard, slots: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    has_flux, has_nominal, has_extended = (
        on_board.by_window(bits) & on_board.unit_bits > 0 for bits in slots.T
    )
    extended, secondary = (on_board.windows[name].to_numpy() for name in ("mask_ext", "mask_sec"))
    mask = np.where(has_flux, masks[:, FLUX_MASK], masks[:, CENTROID_MASK])
    mask = np.where(mask == 0, extended, mask) * (
        has_flux | has_extended
    )  # 0 only if a metric is fixed in vain
    flux = np.select([mask == extended, mask == secondary], [EFX, SFX], TFX)
    metric = np.select(
        [has_flux, has_nominal, has_extended], [flux, NCOB, np.where(mask == extended, ECOB, TCOB)], NONE
    )
    fixed = on_board.by_window(on_board.stars["fixed"].to_numpy())
    return np.where(fixed == NOT_FIXED, metric, fixed), mask


def _account(
    limits: pd.DataFrame, caught: np.ndarray, priority: np.ndarray, choice: budgets.Choice
) -> Yardsticks:
    """The bound and the gap, which are weighted by priority, and where the FPs go, as shares of all."""
    # With a budget of 0, any high price gives the bound.
    most_fp = (priority * limits["expected_fp"]).to_numpy().max(initial=0)
    weighted_fp = priority @ limits["expected_fp"] or np.nan
    shares = limits.sum() / (limits["expected_fp"].sum() or np.nan)
    share_caught = caught.sum() / (limits["expected_fp"].sum() or np.nan)
    return {
        "bound": choice.bound / weighted_fp,
        "gap": (choice.bound - priority @ caught) / weighted_fp,
        "slot_worth_fp": dict(zip(RESOURCES, choice.prices.clip(max=most_fp).sum(axis=1), strict=True)),
        "escapes": {
            "too_close": shares["too_close"],
            "too_faint": 1 - shares["best_offer"] - shares["too_close"],
            "no_budget": shares["best_offer"] - share_caught,
        },
        "limits": {
            "nominal_depths_only": shares["nominal_only"],
            "no_budgets": shares["best_offer"],
            "imagettes": shares["imagettes"],
        },
    }
