"""Whether each contaminant is a false positive, and which metrics catch it: in a draw, and in expectation."""

import numpy as np

from platofp_dask.support.compiled import compiled
from platofp_dask.window.apertures import Response
from platofp_dask.window.chances import centroid_chance, flux_test_signal, share_above
from platofp_dask.window.metrics import METRICS, Metric
from platofp_dask.window.records import CONTAMINANT, Population, Rules

_COLUMNS = CONTAMINANT.names or ()
_ETA_NOM = _COLUMNS.index("eta_nom")
# METRICS as compiled code can read it, with each column's place in a CONTAMINANT.
_TESTS = np.array(
    [
        (m.kind == "flux", m.has_margin, _COLUMNS.index(m.eta), _COLUMNS.index(m.excess or m.eta))
        for m in METRICS.values()
    ]
)


def verdict_bits(contaminants: np.ndarray, scale: np.ndarray, rules: Rules) -> np.ndarray:
    """The sum of VERDICT_BIT for each CONTAMINANT and case. `scale` multiplies its significances.

    `scale` and the result are [contaminant, case]. Only a false positive (Eq. 19) can be caught.
    """
    return _judge(contaminants.view(np.float32).reshape(-1, len(_COLUMNS)), scale, rules)


@compiled
def _judge(contaminants: np.ndarray, scales: np.ndarray, rules: Rules) -> np.ndarray:
    bits = np.zeros(scales.shape, np.uint32)
    for row in range(len(contaminants)):
        for case in range(scales.shape[1]):
            scale = scales[row, case]
            if not contaminants[row, _ETA_NOM] * scale > rules.eta_fp:
                continue
            bits[row, case] = 1
            for metric in range(len(_TESTS)):
                is_flux, has_margin, eta_column, excess_column = _TESTS[metric]
                eta = contaminants[row, eta_column]
                excess = contaminants[row, excess_column]
                # A NaN, as in the secondary mask beyond rank 1, fails either test.
                if is_flux:
                    margin_sigma = rules.depth_margin_sigma if has_margin else 0.0
                    is_caught = scale > flux_test_signal(eta, 1.0, excess, 1.0, margin_sigma, rules)
                else:
                    is_caught = eta * scale > rules.eta_centroid
                if is_caught:
                    bits[row, case] |= 2 << metric
    return bits


def catch_probability(metric: Metric, row: dict[str, float], population: Population, rules: Rules) -> float:
    """The share of the population with which a contaminant is a false positive that the metric catches.

    `row` is its row of the table `contaminants`. Its significances are in proportion to the strength of
    the eclipse that it drew, so they give the strength that each test needs.
    """
    strength = row["depth_ppm"] * row["duration_h"] ** 0.5
    is_fp_above = strength * rules.eta_fp / row["eta_nom"]
    if not row[metric.eta] > 0:
        return 0.0
    if metric.kind == "flux":
        margin_sigma = rules.depth_margin_sigma if metric.has_margin else 0.0
        needed = flux_test_signal(row[metric.eta], 1.0, row[metric.excess], 1.0, margin_sigma, rules)
        return share_above(population, max(is_fp_above, strength * needed))
    spr = row[f"spr_{metric.mask}"]
    eta_without_lambda = row[metric.eta] * (1 - 1e-6 * row["depth_ppm"] * spr)
    return centroid_chance(population, is_fp_above, Response(spr, eta_without_lambda), 1 / strength, rules)
