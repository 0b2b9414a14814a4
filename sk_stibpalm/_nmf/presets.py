"""What the solver's name means for NMF. No other file reads it."""

from typing import NamedTuple

from .._solver import SOLVERS
from .stopping import ProjectedGradient, Rule, Settled, TenEpochs


class Preset(NamedTuple):
    bregman: str | None = None  # None leaves it to the loss, or to the paper.
    any_loss: bool = False  # Otherwise it needs a quadratic one.
    streams: bool = False  # It can serve partial_fit.
    adapts: bool = False  # It is free to choose its parts by the data.
    classic: bool = False  # One of scikit-learn's: codes first, one sweep, no inertia.
    cyclic: bool = False  # Its sweeps take the components in order.
    keeps_zeros: bool = False
    stopping: type[Rule] = Settled  # As long as it follows its original to the letter.


PRESETS = dict.fromkeys(SOLVERS, Preset()) | {
    "stibpalm": Preset(any_loss=True, streams=True, adapts=True),
    "cd": Preset(streams=True, classic=True, cyclic=True, stopping=ProjectedGradient),
    "mu": Preset(
        "multiplicative",
        any_loss=True,
        streams=True,
        classic=True,
        keeps_zeros=True,
        stopping=TenEpochs,
    ),
}
OWN_SOLVERS = [name for name in PRESETS if name not in SOLVERS]
