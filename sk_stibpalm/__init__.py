"""Scikit-learn estimators on STiBPALM, a stochastic inertial Bregman solver."""

import typing as _typing

from ._nmf import ConsensusNMF, SparseNMF, SparseNMFCV, non_negative_factorization, top_features
from ._solver import Inertia
from ._solver.minimize import minimize

__version__ = "0.4.0"
__all__ = [
    "BlindDeconvolution",
    "ConsensusNMF",
    "Inertia",
    "PoissonDeconvolution",
    "SparseNMF",
    "SparseNMFCV",
    "minimize",
    "non_negative_factorization",
    "top_features",
]

if _typing.TYPE_CHECKING:
    from ._deconvolution import BlindDeconvolution, PoissonDeconvolution
else:

    def __getattr__(name: str) -> type:
        # Deblurring needs scipy.signal, whose import would slow the start of every NMF job.
        if name not in ("BlindDeconvolution", "PoissonDeconvolution"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import _deconvolution

        return getattr(_deconvolution, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
