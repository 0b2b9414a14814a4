"""The stages by which the limits on non-zeros come into force.

Components that may first grow dense find far better supports than those constrained from the
start. So the limits fall geometrically, in steps that shrink towards the end, where each entry
matters most.
"""

import math

import numpy as np

from ..init import Start
from ..problems.base import Limits
from .stages import Stage

_STEPS = 11
# The limits are reached by this epoch, or by half of max_iter.
_DEADLINE = 100
# The dense fit may take this share of those epochs.
_DENSE = 0.4


def loose_stages(final: Stage, start: Start) -> list[Stage]:
    """Those that lead up to `final`. There are none if the start is sparse enough."""
    problem, tight = final.problem, final.problem.limits
    free = start.H[problem.H.constraint.fused.n_fixed :]
    densest = int(np.count_nonzero(free, axis=1).max(initial=0)) if tight.H else 0
    loose = Limits(
        densest if tight.H and densest > tight.H else None,
        len(start.H) if tight.W and start.codes is not None else None,
    )
    last, stages, problems = min(_DEADLINE, final.ending[0] // 2), [], {tight: problem}
    for step in range(_STEPS if any(loose) else 0):
        progress = 1 - (1 - step / _STEPS) ** 2
        limits = Limits._make(_between(a, b, progress) for a, b in zip(loose, tight, strict=True))
        share = _DENSE + (1 - _DENSE) * step / (_STEPS - 1)
        ending = math.ceil(share * last - 1e-9), -math.inf, True
        same = problems.setdefault(limits, problem.limited(limits))  # Equal limits, one problem.
        stages.append(final._replace(problem=same, ending=ending))
    return stages


def _between(loose: int | None, tight: int | None, progress: float) -> int | None:
    if loose is None or tight is None:
        return tight
    return max(tight, int(loose * (tight / loose) ** progress + 1e-9))
