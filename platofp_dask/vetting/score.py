"""How `vet` did on signals whose sources are known."""

import numpy as np
import pandas as pd


def score(signals: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Each of `results.SCORE_NAMES` that has signals to count, as a share and their number.

    A blank `true_source_id` is a star that the catalogue lacks. `true_kind` tells binaries from planets, and
    far sources from such stars. A signal whose windows all saturate counts, as it does in a plan's claim.
    """
    has_no_window_left = signals["n_left_out"] == signals["n_windows"]
    signals = signals[signals["p_value"].notna() | has_no_window_left]
    kind = signals.get("true_kind", pd.Series("", signals.index))
    truth = signals["true_source_id"]
    is_off = signals["verdict"] == "off_target"
    is_on = signals["verdict"] == "on_target"
    is_own = (signals["source_id"] == truth).fillna(False)
    is_named = (signals["best_source_id"] == truth).fillna(False)
    is_fp = truth.notna() & ~is_own
    is_binary = is_own & (kind == "target_binary")
    is_far = kind.str.startswith("far")
    outcomes = {
        "caught": is_off[is_fp],
        "named": is_named[is_fp & is_off],
        "sure": is_named[is_fp & is_off & (signals["best_probability"] > 0.9)],
        "fps_cleared": is_on[is_fp],
        "planets_rejected": is_off[is_own & ~is_binary],
        "planets_cleared": is_on[is_own & ~is_binary],
        "target_binaries_rejected": is_off[is_binary],
        "uncatalogued_caught": is_off[truth.isna() & ~is_far],
        "far_caught": is_off[is_far],
        "far_cleared": is_on[is_far],
    }
    return {
        name: {"share": float(np.mean(hits)), "n": len(hits)} for name, hits in outcomes.items() if len(hits)
    }
