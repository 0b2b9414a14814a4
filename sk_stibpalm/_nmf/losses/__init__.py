"""The losses. Each gives its gradient terms, exact codes, precision and default inertia."""

from .base import Loss
from .beta import Beta
from .frobenius import Frobenius, Huber, WeightedFrobenius

# The names that `beta_loss` accepts.
LOSSES: dict[str, Loss] = {
    "frobenius": Frobenius(),
    "kullback-leibler": Beta(1.0),
    "itakura-saito": Beta(0.0),
}


def loss_for(beta_loss: str | float) -> Loss:
    if isinstance(beta_loss, str):
        return LOSSES[beta_loss]
    return Frobenius() if beta_loss == 2 else Beta(float(beta_loss))
