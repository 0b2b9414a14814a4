"""Data in a Dask array. X and W stay with the workers; H goes out and summaries come back."""

import copy
import uuid
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp

from .source import Data, Source, Task, add_up
from .survey import canonical, combine, survey_block

# The summaries that one task adds up.
_FAN_IN = 8
# A cluster's scheduler keeps every task that a live result descends from, to rebuild it if its
# worker is lost. Solving the codes afresh every so many epochs bounds that graph and that loss.
_MEMORY = 25


def _call(function: Callable, *args: Any) -> Any:
    """A delayed call. The explicit key saves Dask from hashing the arguments."""
    return dask.delayed(function, name=function.__name__, pure=False)(
        *args, dask_key_name=f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    )


class _Box:
    """Hides a value from Dask, which would search tuples and dataclasses for collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _whole_rows(*blocks: Any) -> Any:
    if len(blocks) == 1:
        return canonical(blocks[0])
    return canonical(sp.hstack(blocks) if any(map(sp.issparse, blocks)) else np.hstack(blocks))


def _on_a_cluster() -> bool:
    scheduler = getattr(dask.base.get_scheduler(), "__self__", None)
    return type(scheduler).__module__.startswith("distributed")


class DaskData(Data):
    remote = True

    def __init__(self, X: Any, missing: float | None) -> None:
        self.dtype, self.missing = X.dtype, missing
        # Dask's local schedulers serve data that does not fit in memory, so they read X anew
        # in every pass. A cluster holds on to it.
        self.resident = _on_a_cluster()
        blocks = [_call(_whole_rows, *row) for row in X.to_delayed()]
        if self.resident:
            blocks = list(dask.persist(*blocks, optimize_graph=False))
        parts = dask.compute(*(_call(survey_block, block, missing) for block in blocks))
        self.survey = combine(parts)
        self.shape = self.survey.n_rows, X.shape[1]
        self.blocks = blocks
        self.lengths = [part.n_rows for part in parts]

    def most_batches(self) -> int:
        return max(self.lengths) if self.resident else sum(map(bool, self.lengths))

    def shard(self, read: Callable, rank: int, n_batches: int = 1, reuse: bool = False) -> Source:
        return DaskSource(self, read, n_batches if self.resident else 1, reuse and self.resident)


def _read(block: Any, read: _Box, piece: int, pieces: int) -> Any:
    return read.value(block if pieces == 1 else block[piece::pieces])


def _run(rows: Any, state: Any, job: _Box) -> tuple[Any, tuple]:
    task, shared = job.value
    return task(rows, state.value if isinstance(state, _Box) else state, *shared)


def _add(*outcomes: tuple[Any, tuple]) -> tuple[None, tuple]:
    total = copy.deepcopy(outcomes[0][1])
    for _, summary in outcomes[1:]:
        total = add_up(total, summary)
    return None, total


def _interleave(*pieces: np.ndarray) -> np.ndarray:
    W = np.empty((sum(map(len, pieces)), pieces[0].shape[1]), pieces[0].dtype)
    for at, piece in enumerate(pieces):
        W[at :: len(pieces)] = piece
    return W


class DaskSource(Source):
    """Each block is cut into `pieces` shards, so that every worker shares in every batch."""

    def __init__(self, data: DaskData, read: Callable, pieces: int, keep: bool) -> None:
        self.lengths, self.pieces = data.lengths, pieces
        self.memory = _MEMORY if data.resident else None
        filled = [pair for pair in zip(data.blocks, data.lengths, strict=True) if pair[1]]
        self.sizes = [len(range(at, n, pieces)) for _, n in filled for at in range(pieces)]
        self.rows = [
            _call(_read, block, _Box(read), at, pieces)
            for block, _ in filled
            for at in range(pieces)
        ]
        if keep:
            self.rows = list(dask.persist(*self.rows, optimize_graph=False))

    def map(
        self, task: Task, states: Sequence, shards: Sequence[int], *shared: Any
    ) -> tuple[list, tuple]:
        job = _Box((task, shared))
        outcomes = [_call(_run, self.rows[shard], _boxed(states[shard]), job) for shard in shards]
        fresh = [_call(getitem, outcome, 0) for outcome in outcomes]
        while True:
            groups = range(0, len(outcomes), _FAN_IN)
            outcomes = [_call(_add, *outcomes[at : at + _FAN_IN]) for at in groups]
            if len(outcomes) == 1:
                break
        total, *fresh = dask.persist(outcomes[0], *fresh, optimize_graph=False)
        updated = list(states)
        for shard, state in zip(shards, fresh, strict=True):
            updated[shard] = state
        return updated, total.compute(optimize_graph=False)[1]

    def split(self, W: np.ndarray) -> list:
        blocks = np.split(W, np.cumsum(self.lengths)[:-1])
        return [b[at :: self.pieces] for b in blocks if len(b) for at in range(self.pieces)]

    def join(self, pieces: Sequence, rank: int, dtype: Any) -> Any:
        """W, in the row chunks of X."""
        waiting = iter(pieces)
        blocks = []
        for length in self.lengths:
            if length == 0:
                blocks.append(da.from_array(np.empty((0, rank), dtype)))
                continue
            block = _call(_interleave, *(next(waiting) for _ in range(self.pieces)))
            blocks.append(da.from_delayed(block, (length, rank), dtype))
        return da.concatenate(blocks)


def _boxed(state: Any) -> Any:
    return state if dask.is_dask_collection(state) else _Box(state)
