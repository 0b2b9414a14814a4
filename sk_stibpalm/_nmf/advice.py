"""Warnings about fits that cannot give what the user hopes for."""

import warnings

from .data.source import Data
from .encode import Encoding
from .given import Given
from .request import Request

# As shares of the largest value in X: a W H that is as good as zero, and one that is absurd.
_CRUSHED, _WILD = 1e-4, 100


def warn_if_one_sided(request: Request, given: Given) -> None:
    """A penalty on one factor has no minimum while the other is free to grow."""
    if (
        bool(request.alpha_W) == bool(request.weight_H)
        or request.norm
        or given.n_fixed == given.rank
    ):
        return
    shrinks, grows = "WH" if request.alpha_W else "HW"
    warnings.warn(
        f"alpha_W={request.alpha_W} with alpha_H={request.alpha_H!r} penalises {shrinks} alone, "
        f"so the fit escapes it by shrinking {shrinks} and growing {grows}. Set normalize='l2' "
        f"(or 'l1') to fix the scale of the components, or set alpha_{grows} above 0 too.",
        UserWarning,
        stacklevel=4,
    )


def warn_of_result(request: Request, data: Data, encoding: Encoding) -> None:
    if encoding.largest < _CRUSHED and data.survey.most > 0 and request.penalised:
        message = (
            f"The penalties (alpha_W={request.alpha_W}, alpha_H={request.alpha_H!r}) drove "
            "the whole factorisation to zero. Lower them."
        )
    elif encoding.largest > _WILD and data.masked:
        message = (
            f"Some unobserved entries are predicted at {encoding.largest:.0f} times the largest "
            "observed one, since rows have too few observations for this rank. Lower "
            "n_components, or set a small alpha_W."
        )
    else:
        return
    warnings.warn(message, UserWarning, stacklevel=4)
