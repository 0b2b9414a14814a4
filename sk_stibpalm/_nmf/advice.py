"""Warnings about fits that cannot give what the user hopes for."""

import warnings

from .data.source import Data
from .encode import Encoding
from .given import Given
from .request import Request

# As a share of the largest value in X: a W H that is as good as zero.
_CRUSHED = 1e-4


def warn_of_penalties(request: Request, given: Given) -> None:
    learned = given.n_fixed < given.rank
    for message in filter(None, (learned and _one_sided(request), _idle_l1(request, learned))):
        warnings.warn(str(message), UserWarning, stacklevel=4)


def _one_sided(request: Request) -> str | None:
    """A penalty on one factor has no minimum while the other is free to grow."""
    if bool(request.alpha_W) == bool(request.weight_H) or request.norm or request.sum_to_one:
        return None
    shrinks, grows = "WH" if request.alpha_W else "HW"
    cure = f"Set alpha_{grows} above 0 too"
    if request.loss.quadratic:
        cure = (
            f"Set normalize='l2' to fix the scale of the components, or alpha_{grows} above 0 too"
        )
    return (
        f"alpha_W={request.alpha_W} with alpha_H={request.alpha_H!r} penalises {shrinks} alone, "
        f"so the fit escapes it by shrinking {shrinks} and growing {grows}. {cure}. For sparsity, "
        f"max_nonzero_{shrinks} needs no penalty."
    )


def _idle_l1(request: Request, learned: bool) -> str | None:
    """A penalty on a sum that is fixed anyway."""
    reasons, unit_sums = {}, request.norm == 1 and learned
    if request.weight_H and unit_sums:
        reasons["H"] = "normalize='l1' fixes the sum of each component"
    if request.alpha_W and unit_sums and request.loss.beta == 1:
        reasons["W"] = "with normalize='l1', Kullback-Leibler ties a code's sum to its row's"
    if request.alpha_W and request.sum_to_one:
        reasons["W"] = "sum_to_one fixes the sum of each code"
    form = "An l1 penalty gives no sparsity on {0}, since {1}. Use max_nonzero_{0} for that."
    return " ".join(form.format(*pair) for pair in reasons.items()) if request.l1_ratio else None


def warn_of_result(request: Request, data: Data, encoding: Encoding) -> None:
    if encoding.largest < _CRUSHED and data.survey.most > 0 and request.penalised:
        warnings.warn(
            f"The penalties (alpha_W={request.alpha_W}, alpha_H={request.alpha_H!r}) drove "
            "the whole factorisation to zero. Lower them.",
            UserWarning,
            stacklevel=4,
        )
