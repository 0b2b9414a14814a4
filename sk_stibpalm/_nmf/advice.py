"""Warnings about fits that cannot give what the user hopes for."""

import warnings

from .data.sources import Data
from .params import InitialFactors, NMFParams
from .transform import Encoding

# As a share of the largest value in X: a W H that is as good as zero.
_CRUSHED = 1e-4


def warn_of_penalties(params: NMFParams, given: InitialFactors) -> None:
    learned = given.n_fixed < given.rank
    for message in filter(None, (learned and _one_sided(params), _idle_l1(params, learned))):
        warnings.warn(str(message), UserWarning, stacklevel=4)


def _one_sided(params: NMFParams) -> str | None:
    """A penalty on one factor has no minimum while the other is free to grow."""
    if bool(params.alpha_W) == bool(params.weight_H) or params.norm or params.sum_to_one:
        return None
    shrinks, grows = "WH" if params.alpha_W else "HW"
    cure = f"Set alpha_{grows} above 0 too"
    if params.loss.quadratic:
        cure = (
            f"Set normalize='l2' to fix the scale of the components, or alpha_{grows} above 0 too"
        )
    return (
        f"alpha_W={params.alpha_W} with alpha_H={params.alpha_H!r} penalises {shrinks} alone, "
        f"so the fit escapes it by shrinking {shrinks} and growing {grows}. {cure}. For sparsity, "
        f"max_nonzero_{shrinks} needs no penalty."
    )


def _idle_l1(params: NMFParams, learned: bool) -> str | None:
    """A penalty on a sum that is fixed anyway."""
    reasons, unit_sums = {}, params.norm == 1 and learned
    if params.weight_H and unit_sums:
        reasons["H"] = "normalize='l1' fixes the sum of each component"
    if params.alpha_W and unit_sums and params.loss.beta == 1:
        reasons["W"] = "with normalize='l1', Kullback-Leibler ties a code's sum to its row's"
    if params.alpha_W and params.sum_to_one:
        reasons["W"] = "sum_to_one fixes the sum of each code"
    form = "An l1 penalty gives no sparsity on {0}, since {1}. Use max_nonzero_{0} for that."
    return " ".join(form.format(*pair) for pair in reasons.items()) if params.l1_ratio else None


def warn_of_result(params: NMFParams, data: Data, encoding: Encoding) -> None:
    if encoding.largest < _CRUSHED and data.stats.most > 0 and params.penalised:
        warnings.warn(
            f"The penalties (alpha_W={params.alpha_W}, alpha_H={params.alpha_H!r}) drove "
            "the whole factorisation to zero. Lower them.",
            UserWarning,
            stacklevel=4,
        )
