"""From many runs to one model that fits as well as any.

Medians of components that the runs disagree on can fit far worse than each run does: under a
divergence, they lose every rare feature. So they must prove themselves against a single fit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..constraints import ElasticNet, NonNegative
from ..encode import Encoding, encode
from ..fitting.fit import Fit, best_run, finished, reordered, share_order
from ..fitting.recipe import Recipe
from ..fitting.restarts import Outcome
from ..fitting.solvers import recipe_for
from .medians import Clusters

# The objective may be this many times that of the best single fit: 1.5% more error.
_OBJECTIVE_SLACK = 1.03


def agreed(
    recipe: Recipe, outcomes: list[Outcome], outlier_distance: float, rng: np.random.RandomState
) -> tuple[Fit, np.ndarray]:
    """The model, and the stability of its components. The best outcome comes first."""
    params, data, given, best = recipe.params, recipe.data, recipe.given, outcomes[0]
    n_fixed, seed = given.n_fixed, rng.randint(2**31)
    clusters = Clusters(np.array([one.H[n_fixed:] for one in outcomes]), outlier_distance)
    # Random starts may all miss what the usual one finds.
    usual = recipe_for(
        replace(params, init=None, n_init=1, random_state=seed, verbose=0), data, given
    )
    single = best_run(usual, None)
    least, rival = min((single.objective, single.H), (best.objective, best.H), key=lambda x: x[0])
    del single  # It holds a W.

    def candidates() -> Iterator[np.ndarray]:
        if (medians := clusters.medians(seed)) is not None:
            yield (H := np.vstack([best.H[:n_fixed], medians]))
            yield best_run(recipe_for(usual.params, data, given._replace(H=H)), None).H
        yield rival

    for candidate in candidates():
        H = finished(recipe, data.result_dtype, candidate)[0]
        encoding = None  # It holds a W.
        if _objective(recipe, H, encoding := encode(params, data, H)) <= _OBJECTIVE_SLACK * least:
            break
    assert encoding is not None
    stability = np.append(np.ones(n_fixed), clusters.widths(H[n_fixed:]))
    order = share_order(H, encoding.sums, n_fixed)
    return Fit(*reordered(H, encoding, order), best.status, best.history), stability[order]


def _objective(recipe: Recipe, H: np.ndarray, encoding: Encoding) -> float:
    weight, ratio = recipe.data.total_count * recipe.params.weight_H, recipe.params.l1_ratio
    penalty = ElasticNet(NonNegative(), weight * ratio, weight * (1 - ratio))
    return encoding.objective + penalty.value(np.abs(H, dtype=np.float64))
