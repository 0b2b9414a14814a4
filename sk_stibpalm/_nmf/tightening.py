"""The schedule by which the limits on non-zeros come into force."""

from dataclasses import dataclass
from typing import NamedTuple

from .penalty import tightened

_STAGES = 11


class Limits(NamedTuple):
    H: int | None
    W: int | None


@dataclass
class Tightening:
    """The limits on non-zeros fall in stages from `loose` to `tight`, by the epoch `last`.

    Components that may first grow dense find far better supports than those constrained
    from the start. The stages shrink towards the end, where each entry matters most.
    """

    loose: Limits
    tight: Limits
    last: int
    stage: int = 0

    @property
    def limits(self) -> Limits:
        progress = 1 - (1 - self.stage / _STAGES) ** 2
        return Limits._make(
            tight if loose is None or tight is None else tightened(loose, tight, progress)
            for loose, tight in zip(self.loose, self.tight, strict=True)
        )

    @property
    def done(self) -> bool:
        return self.stage == _STAGES

    def advance(self, epoch: int, stalled: bool) -> None:
        """The dense fit gets the first 40% of the epochs. A stage that stalls ends early."""
        share = epoch / self.last if self.last else 1.0
        due = int((share - 0.4) / 0.6 * (_STAGES - 1) + 1 + 1e-9)
        self.stage = min(max(self.stage + stalled, due), _STAGES)
