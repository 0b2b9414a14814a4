"""What a stream keeps of its past: the mean terms of H, in which early rows fade."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..data.rows import DenseRows, Factor
from ..data.source import Data
from ..data.units import Units
from ..encode import Encoder
from ..losses import GradientTerms, Loss

# H as it stands counts as this many rows for each component, so that one row cannot undo it.
_PRIOR_ROWS = 8
# A stream is young for about this many steps, each of as many non-zero entries as H has entries.
_YOUTH = 60

# It is young again after a batch of this many times the mass of all before.
_OUTWEIGHS = 100

# Plain arrays and numbers, as they are stored with the estimator.
Memory = dict[str, Any]


class Batch(NamedTuple):
    """Sums over its rows."""

    lhs: np.ndarray
    rhs: np.ndarray
    value: float
    squared_norm: float
    code_sums: np.ndarray
    gram: np.ndarray
    weights: np.ndarray  # Of each feature.
    n_nonzero: int

    def times(self, weight: float) -> Batch:
        """As if each entry weighed so many times as much."""
        names = "lhs", "rhs", "value", "squared_norm", "weights"
        return self._replace(**{name: getattr(self, name) * weight for name in names})


class Averages(NamedTuple):
    loss: Loss  # The form that these terms have.
    terms: GradientTerms | None  # None while only empty rows have come.
    keep: float  # The share of the past, in averages that need no haste.
    memory: Memory


def with_level(memory: Memory, error: float, beta: float, n_features: int) -> Memory:
    """For a fit that was stored without the level of its rows. Its error is a lower bound.

    Until the rows have doubled, they are taken to be like the brightest batch if that is more.
    """
    if "target" in memory or not (rows := memory["rows"]) or beta <= 0:
        return memory
    with np.errstate(over="ignore"):
        typical = np.power(error / math.sqrt(rows * n_features), 2 / beta)
    level = float(typical) * math.sqrt(n_features) if typical < np.inf else 0.0
    return {**memory, "level": level, "doubtful": 2 * rows}


def _steps(memory: Memory) -> float:
    """A model that was fitted has done with its youth."""
    return memory.get("steps", math.inf if memory["rows"] else 0.0)


def youth_left(memory: Memory) -> float:
    return max(2 * _YOUTH - _steps(memory), 0)


def blended(
    memory: Memory, new: Batch, data: Data, units: Units, encoder: Encoder, part: float
) -> Averages:
    """Rows age the past by their *mass*, which is what the model makes of them.

    So empty rows do not, and faint ones hardly do.
    """
    loss, H = encoder.loss, encoder.H.array
    n_rows, count, rows = data.shape[0], data.total_count * part, memory["rows"]
    unit, energy = units.of_X * units.of_weights**0.5, new.squared_norm / n_rows
    before = (memory.get("level", 0) / unit) ** 2
    growth = max(energy / before, 1) if before and rows < memory.get("doubtful", 0) else 1.0
    before = before * growth or energy
    if "target" in memory:
        has_entry_weights, scale = memory["masked"], growth ** (loss.beta / 2)
        past = GradientTerms(memory["curvature"] * scale, memory["target"] * scale)
    elif energy:
        weights = new.weights / n_rows if data.has_entry_weights else None
        past, has_entry_weights = _made_up(loss, H, before, weights), data.has_entry_weights
    else:
        return Averages(loss, None, 1.0, memory)
    mean = GradientTerms(new.lhs / n_rows, new.rhs / n_rows)
    loss, past, mean = loss.averaged(past, mean, has_entry_weights)
    old, own = (float(np.sum(loss.product(terms.lhs, H) * H)) for terms in (past, mean))
    age, more = rows + _PRIOR_ROWS * len(H), count * own / old if old else math.inf
    steps = _steps(memory) if more < _OUTWEIGHS * age else 0.0
    stride = min(more, count) * new.n_nonzero / (n_rows * H.size)
    haste = loss.haste * min(stride, 1) / (1 + (steps + stride) / _YOUTH) ** 2
    lasting = (age / (age + more)) ** loss.forgetting
    keep = min(lasting, math.exp(-haste))
    mass = (age * old + count * own) / (age + count)
    shares = keep * mass / (old or 1.0), (1 - keep) * mass / (own or 1.0)
    terms = GradientTerms._make(
        shares[0] * a + shares[1] * b for a, b in zip(past, mean, strict=True)
    )
    level = unit * math.sqrt((rows * before + count * energy) / (rows + count))
    facts = {
        "rows": rows + count,
        "steps": steps + stride,
        "level": level,
        "masked": has_entry_weights or data.has_entry_weights,
    }
    return Averages(loss, terms, lasting, memory | facts)


def _made_up(
    loss: Loss, H: np.ndarray, squared_norm: float, weights: np.ndarray | None
) -> GradientTerms:
    """The mean terms of one row for each component, which H fits exactly."""
    V = np.ones_like(H)
    if weights is not None:
        V *= np.where(weights > 0, weights, np.median(weights[weights > 0]))
    lengths = np.sqrt((V * H * H).sum(axis=1))
    W = np.diag(np.divide(math.sqrt(squared_norm), lengths, out=0 * lengths, where=lengths > 0))
    rows = DenseRows(V * (W @ H), None if weights is None else DenseRows(V))
    with np.errstate(divide="ignore", invalid="ignore"):  # In the loss, which is not used.
        terms = loss.component_terms(rows, Factor(W), Factor(H))
    return GradientTerms(terms.lhs / len(H), terms.rhs / len(H))
