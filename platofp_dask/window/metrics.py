"""The metrics, each described once. Verdicts, tables, figures, plans and signals follow from ALL_METRICS.

A metric is a second measurement, beside the flux in the nominal mask, that can unmask a false positive.
docs/method.md shows how to add one.
"""

from typing import Literal, NamedTuple

MASK_TITLES = {"nom": "Nominal", "ext": "Extended", "sec": "Secondary"}
# The settings in `budget` that say how many windows of a camera can carry a metric.
SLOT_BUDGETS = ("flux", "nominal_centroids", "extended_centroids")


class Metric(NamedTuple):
    """A flux must see the eclipse, and see it deeper (Eqs. 42, 54). A centroid must move (Eqs. 62-68)."""

    title: str
    kind: Literal["flux", "centroid"]
    mask: Literal["nom", "ext", "sec", "tailored"]
    excess: str = ""  # for a flux: the column that says by how many sigma the eclipse is deeper
    has_margin: bool = True  # if not, any excess will do, and the metric is only an upper limit
    budget: str = ""  # the one of SLOT_BUDGETS that pays; blank if this only tests another metric's data
    is_planned: bool = True  # whether a plan may give it, if it has a budget

    @property
    def eta(self) -> str:
        """The column of its significance."""
        return f"eta_{self.mask}" if self.kind == "flux" else f"eta_cob_{self.mask}"

    @property
    def is_rank_1_only(self) -> bool:
        """The secondary mask is made for the rank-1 contaminant, and is judged on that one alone."""
        return self.mask == "sec"


# In the order of the output tables.
ALL_METRICS = {
    "efx": Metric("Extended flux", "flux", "ext", "excess_ext_sigma", budget="flux"),
    "efx_limit": Metric("Extended flux, no margin", "flux", "ext", "excess_ext_sigma", has_margin=False),
    "efx_diff": Metric("Extended flux, differential noise", "flux", "ext", "excess_diff_sigma"),
    "sfx": Metric("Secondary flux", "flux", "sec", "excess_sec_sigma", budget="flux"),
    "tfx": Metric("Tailored flux", "flux", "tailored", budget="flux"),
    "ncob": Metric("Nominal centroid", "centroid", "nom", budget="nominal_centroids"),
    "ecob": Metric("Extended centroid", "centroid", "ext", budget="extended_centroids"),
    "scob": Metric("Secondary centroid", "centroid", "sec", budget="extended_centroids", is_planned=False),
    "tcob": Metric("Tailored centroid", "centroid", "tailored", budget="extended_centroids"),
}
# Those that a run judges, by the name of the verdict's column. A run has no tailored masks.
METRICS = {name: metric for name, metric in ALL_METRICS.items() if metric.mask != "tailored"}
# Those that a window can carry on board, and so a signal can name.
CARRIED_METRICS = {name: metric for name, metric in ALL_METRICS.items() if metric.budget}
# Those that a plan can give, and so a target list can fix.
PLANNED_METRICS = {name: metric for name, metric in CARRIED_METRICS.items() if metric.is_planned}

# A contaminant's verdicts are the bits of one 32-bit number, so there is room for 31 metrics.
VERDICTS = ("is_fp", *METRICS)
VERDICT_BIT = {name: 1 << place for place, name in enumerate(VERDICTS)}
