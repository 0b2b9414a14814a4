"""Many runs on one prepared X: side by side where that is faster, and sharing reads of a file.

A run does the same arithmetic alone or in company, so its result never depends on the others.
"""

import copy
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from .._threads import NAP, pool_size
from .._types import Precision, Result, Seed
from .data.rows import Rows
from .data.source import Source, Task, add_up
from .job import Job, Listener, Run

# A run holds about this many copies of W.
_COPIES = 6
# The codes of the runs beyond the first may always take this many numbers, or this share of X.
_SPARE, _SPARE_SHARE = 1 << 20, 1 / 16
_MOST_READERS = 10


class Entry(NamedTuple):
    """One run to be made."""

    init: str | None
    seed: Seed


def random_entries(rng: np.random.RandomState, count: int) -> list[Entry]:
    return [Entry("random", seed) for seed in rng.randint(2**31, size=count).tolist()]


def run_all(
    job: Job, entries: Sequence[Entry], most: int | None = None, listener: Listener | None = None
) -> Generator[tuple[int, Run], None, None]:
    """Each entry's index and run, as they end. At `most` so many run at once.

    Close the iterator to stop the runs in hand.
    """
    size = 1 if len(entries) == 1 or listener else _team_size(job, len(entries), most)
    if size > 1:
        yield from _Team(job, entries).run(size)
        return
    for index, (init, seed) in enumerate(entries):
        yield index, job.run(init, seed, listener)


def _team_size(job: Job, count: int, most: int | None) -> int:
    data, source = job.data, job.source
    # No thread can be started once the interpreter has begun to exit.
    if data.remote or job.request.verbose or not threading.main_thread().is_alive():
        return 1
    if most is None:
        # Runs on data too small to share among threads would only take turns at the GIL.
        most = _MOST_READERS if source.rereads else pool_size() if len(source.sizes) > 1 else 1
    spare = max(count * job.rank * data.shape[1], _SPARE, _SPARE_SHARE * data.survey.n_stored)
    return min(most, count, 1 + int(spare // (_COPIES * job.rank * data.shape[0])))


class _Pass(NamedTuple):
    """A run's wish for a pass over the shards, and where it waits for the outcome."""

    task: Task
    states: Sequence
    shards: Sequence[int]
    shared: tuple
    reply: SimpleQueue


class _Ended(NamedTuple):
    entry: int
    outcome: Run | BaseException


class _Dismissed(Exception):
    """Ends a run whose team has broken up."""


class _Team:
    """Each run has a thread. The caller's thread makes their passes, and receives the results."""

    def __init__(self, job: Job, entries: Sequence[Entry]) -> None:
        self.job, self.entries = job, entries
        self.messages: SimpleQueue[_Pass | _Ended] = SimpleQueue()
        self.dismissed = False
        self.waiting: list[_Pass] = []

    def run(self, size: int) -> Generator[tuple[int, Run], None, None]:
        members: dict[int, threading.Thread] = {}
        upcoming = list(reversed(range(len(self.entries))))
        try:
            while upcoming or members:
                if upcoming and len(members) < size:
                    index = upcoming.pop()
                    members[index] = threading.Thread(target=self._work, args=(index,), daemon=True)
                    members[index].start()
                elif len(self.waiting) == len(members):
                    self._make_passes()
                elif isinstance(message := self._next_message(), _Pass):
                    self.waiting.append(message)
                else:
                    members.pop(message.entry).join()
                    if isinstance(message.outcome, BaseException):
                        raise message.outcome
                    yield message.entry, message.outcome
                    del message  # It holds a W.
        finally:
            self.dismissed = True
            for member in members.values():
                while member.is_alive():
                    self._release()
                    member.join(0.01)

    def _next_message(self) -> _Pass | _Ended:
        while True:
            with suppress(Empty):
                return self.messages.get(timeout=NAP)

    def _release(self) -> None:
        while not self.messages.empty():
            if isinstance(message := self.messages.get(), _Pass):
                self.waiting.append(message)
        while self.waiting:
            self.waiting.pop().reply.put(None)

    def _work(self, index: int) -> None:
        job, (init, seed) = copy.copy(self.job), self.entries[index]
        if job.source.rereads:
            job.source = _Shared(job.source, self.messages.put)
        try:
            run = job.run(init, seed, lambda _: self.dismissed)
            self.messages.put(_Ended(index, run._replace(job=self.job) if run.job is job else run))
        except BaseException as error:
            self.messages.put(_Ended(index, error))

    def _make_passes(self) -> None:
        """Read each shard once, for all who wait."""
        source, passes = self.job.source, self.waiting
        outcomes = [(list(wish.states), None) for wish in passes]
        wanted = sorted({shard for wish in passes for shard in wish.shards})
        for at in range(0, len(wanted), pool_size()):
            wave = wanted[at : at + pool_size()]
            found, _ = source.map(_serve_task, source.shards, wave, passes)
            for shard in wave:
                for turn, (state, report) in found[shard].items():
                    states, total = outcomes[turn]
                    states[shard] = state
                    outcomes[turn] = states, report if total is None else add_up(total, report)
        for wish, outcome in zip(passes, outcomes, strict=True):
            wish.reply.put(outcome)
        self.waiting = []


def _serve_task(rows: Rows, shard: int, passes: list[_Pass]) -> tuple[dict[int, tuple], float]:
    with np.errstate(all="ignore"):  # As in the solver, whose guard deals with overflow.
        return {
            turn: wish.task(rows, wish.states[shard], *wish.shared)
            for turn, wish in enumerate(passes)
            if shard in wish.shards
        }, 0.0


class _Shared(Source):
    """A source whose passes are made by the team."""

    def __init__(self, source: Source, send: Callable[[_Pass], None]) -> None:
        self.source, self.send = source, send
        self.sizes, self.places = source.sizes, source.places

    def map(self, task: Task, states: Sequence, shards: Sequence[int], *shared: Any) -> tuple:
        wish = _Pass(task, states, shards, shared, SimpleQueue())
        self.send(wish)
        if (outcome := wish.reply.get()) is None:
            raise _Dismissed
        return outcome

    def split(self, W: np.ndarray) -> list:
        return self.source.split(W)

    def join(self, pieces: Sequence, rank: int, dtype: Precision) -> Result:
        return self.source.join(pieces, rank, dtype)
