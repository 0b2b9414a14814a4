"""Pictures of fitted models, in the style of scikit-learn's displays.

Drawing needs matplotlib, which the ``plot`` extra installs.
"""

from ._factorization import (
    ComponentsDisplay,
    ConvergenceDisplay,
    RankDisplay,
    StabilityDisplay,
    TopWordsDisplay,
)
from ._images import DeconvolutionDisplay

__all__ = [
    "ComponentsDisplay",
    "ConvergenceDisplay",
    "DeconvolutionDisplay",
    "RankDisplay",
    "StabilityDisplay",
    "TopWordsDisplay",
]

for _name in __all__:  # Pickles and the manual name the public path.
    globals()[_name].__module__ = __name__
