"""One reading of a file for the passes of several threads."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._runtime.threads import POLL_INTERVAL, borrow_threads, n_threads
from .rows import Rows
from .source import Source, Task, add_up


@dataclass
class _Pass:
    task: Task
    states: Sequence
    shards: Sequence[int]
    shared: tuple
    outcome: tuple | None = None


class SharedReads:
    """Its `map` waits until every reader wants a pass. The last to come makes them all."""

    def __init__(self, source: Source, readers: int, at_once: int) -> None:
        self.source, self.readers, self.at_once = source, readers, at_once
        self.cores, self.turn, self.waiting = n_threads(), threading.Condition(), list[_Pass]()

    def leave(self) -> None:
        """One of the readers has ended."""
        with self.turn:
            self.readers -= 1
            self.turn.notify_all()

    def map(self, task: Task, states: Sequence, shards: Sequence[int], *shared: Any) -> tuple:
        with self.turn, borrow_threads(self.cores):
            self.waiting.append(own := _Pass(task, states, shards, shared))
            while own.outcome is None:
                if len(self.waiting) < min(self.readers, self.at_once):
                    self.turn.wait(POLL_INTERVAL)
                else:
                    self._make_passes()
        return own.outcome

    def _make_passes(self) -> None:
        source, passes = self.source, self.waiting
        outcomes = [(list(one.states), None) for one in passes]
        wanted = sorted({shard for one in passes for shard in one.shards})
        for at in range(0, len(wanted), self.cores):
            wave = wanted[at : at + self.cores]
            found, _ = source.map(_serve_task, source.shards, wave, passes)
            for shard in wave:
                for turn, (state, report) in found[shard].items():
                    states, total = outcomes[turn]
                    states[shard] = state
                    outcomes[turn] = states, report if total is None else add_up(total, report)
        for one, outcome in zip(passes, outcomes, strict=True):
            one.outcome = outcome
        self.waiting = []
        self.turn.notify_all()


def _serve_task(rows: Rows, shard: int, passes: list[_Pass]) -> tuple[dict[int, tuple], float]:
    with np.errstate(all="ignore"):  # As in the solver, whose guard deals with overflow.
        own = ((turn, one) for turn, one in enumerate(passes) if shard in one.shards)
        return {turn: one.task(rows, one.states[shard], *one.shared) for turn, one in own}, 0.0
