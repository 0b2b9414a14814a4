"""The update of one factor, with one class for each geometry.

An update is small and holds no data, since that of W is sent to every shard. A factor x has the
shape (rank, n_items).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import n_threads, parallel_map, split_range
from .._solver import Iterate, StepParameters, lipschitz_geometry
from .._types import Array
from .constraints import Constraint, ElasticNet, FixedRows, NonNegative, Signed, SparseComponents
from .data.rows import Factor, pair_index, per_item_product
from .data.sources import even_slices
from .kernels import hals
from .kernels.beta import MultiplicativeRule, multiplicative_step

# The solver's numbers for the two blocks.
COMPONENTS, CODES = 0, 1
# The orders of the sweeps repeat after this many epochs, which keeps them in a cache.
_ORDER_PERIOD = 64

# A gradient estimator, as a function of one factor.
Estimate = Callable[[Array], Array]


class GradientTerms(NamedTuple):
    """The two sides of the condition that the loss's gradient in one factor x is zero.

    Under a squared error, `lhs` is the other factor's Gram matrix and the gradient is
    ``lhs @ x - rhs`` at any x. Under the other beta-divergences, `lhs` and `rhs` are the
    denominator and the numerator of the multiplicative step, and hold at one x only.
    """

    lhs: Any
    rhs: Array


@lru_cache(maxsize=512)
def sweep_order(rank: int, n_sweeps: int, seed: int | None, n_fixed: int = 0) -> Array:
    """Return the rows that some sweeps visit: in cyclic order, or permuted by the `seed`.

    Non-negative components all correlate positively, which is the worst case of the cyclic
    order (Lee and Wright, 2019). A new permutation for each sweep converges far sooner.
    """
    free = np.tile(np.arange(n_fixed, rank), (n_sweeps, 1))
    return (free if seed is None else np.random.default_rng(seed).permuted(free, axis=1)).ravel()


@dataclass
class SweepOrders:
    """The orders of one run's sweeps. With an `rng`, each is drawn as scikit-learn draws it."""

    rank: int
    seed: int | None = None  # That of this epoch.
    rng: np.random.RandomState | None = None

    def order_for(self, update: Update) -> Array:
        if self.rng is not None:
            return self.rng.permutation(self.rank).astype(np.intp)
        return sweep_order(self.rank, update.n_sweeps, self.seed, update.constraint.fused.n_fixed)

    def advance(self) -> None:
        if self.seed is not None:
            self.seed = (self.seed + 1) % _ORDER_PERIOD


@dataclass(frozen=True)
class Update(ABC):
    """A Bregman proximal step under a `constraint`. Only HALS uses `n_sweeps` and an `order`."""

    constraint: Constraint
    n_sweeps: int

    def with_max_nonzero(self, max_nonzero: int | None) -> Update:
        return replace(self, constraint=self.constraint.with_max_nonzero(max_nonzero))

    @abstractmethod
    def step_on_terms(
        self, x: Iterate, terms: GradientTerms, step: StepParameters, order: Array
    ) -> tuple[Iterate, float]:
        """Step on the gradient that `terms` give. Also return any measured violation."""

    @abstractmethod
    def step_on_gradient(
        self, x: Iterate, lhs: Array, estimate: Estimate, step: StepParameters, order: Array
    ) -> Iterate:
        """Step on a gradient that is given as a function, in the geometry that `lhs` defines."""


@dataclass(frozen=True)
class GramUpdate(Update):
    """The geometry φ(x) = tr(x' G x) / 2 of a squared error's own Hessian, the Gram matrix G.

    The step is then a non-negative least-squares problem, and a few HALS sweeps solve it well
    enough. Repeating them between products with X follows Gillis and Glineur (2012). If
    `like_sklearn`, they measure the violation, and never clear a dead component.
    """

    like_sklearn: bool = False
    fuses_gradient = True  # The kernel can extrapolate and form the gradient too.

    @cached_property
    def is_compiled(self) -> bool:
        """Whether the kernel applies the whole constraint.

        Each kernel lists what it knows. Anything else goes through the constraint's own methods.
        """
        kinds = self.constraint.kinds - {NonNegative, ElasticNet, FixedRows}
        return kinds <= {SparseComponents} or (kinds == {Signed} and not self.constraint.fused.l1)

    def step_on_terms(
        self, x: Iterate, terms: GradientTerms, step: StepParameters, order: Array
    ) -> tuple[Iterate, float]:
        """Extrapolate, form the gradient and sweep, all in one kernel if the constraint allows."""
        (gram, rhs), fused = terms, self.constraint.fused
        if not (self.fuses_gradient and step.scaled and self.is_compiled):
            new = self.step_on_gradient(x, gram, lambda u: self.product(gram, u) - rhs, step, order)
            return new, 0.0
        swept, violation = hals.sweep(
            gram,
            x,
            rhs,
            order,
            self.subproblem(step.size),
            inertia=step.weights,
            max_nonzero=fused.max_nonzero,
            measure_violation=self.like_sklearn,
        )
        return Iterate(swept, x.current, x.previous), violation

    def step_on_gradient(
        self, x: Iterate, lhs: Array, estimate: Estimate, step: StepParameters, order: Array
    ) -> Iterate:
        return step.apply(x, estimate, partial(self._bregman_step, lhs, order))

    def _bregman_step(
        self, gram: Array, order: Array, x: Array, center: Array, gradient: Array, size: float
    ) -> Array:
        """Do `Geometry.step` in the way that the constraint allows."""
        fused = self.constraint.fused
        if self.is_compiled:
            return self.sweep(gram, order, center, gradient, size)
        if not fused.couples_rows:
            return self._sweep_with_prox(gram, order, x, center, gradient, size)
        grams, rhs = self._systems(gram, self.product(gram, center) - size * gradient, size)
        swept = lambda: _by_item(self.sweep(gram, order, center, gradient, size))  # noqa: E731
        codes = self.constraint.improve(grams, rhs, _by_item(x), self._ridge(gram, x.dtype), swept)
        return codes.T.astype(x.dtype, order="C")

    def subproblem(self, size: float) -> hals.Subproblem:
        fused = self.constraint.fused
        dead_factor = 0.0 if fused.l1 and not self.like_sklearn else 1.0
        lower_bound = -np.inf if fused.signed else 0.0
        return hals.Subproblem(float(size), fused.l1, fused.l2, lower_bound, dead_factor)

    def sweep(
        self, gram: Array, order: Array, center: Array, gradient: Array, size: float
    ) -> Array:
        """Make compiled sweeps from `center`. They apply only the fused part of the constraint."""
        fused = self.constraint.fused
        options = self.subproblem(size), None, fused.max_nonzero if self.is_compiled else None
        return hals.sweep(gram, Iterate.at(center), gradient, order, *options, self.like_sklearn)[0]

    def _sweep_with_prox(
        self, gram: Array, order: Array, x: Array, center: Array, gradient: Array, size: float
    ) -> Array:
        """Make sweeps from x in Python, with the constraint's proximal step on each row."""
        rhs, prox = self.product(gram, center) - size * gradient, self.constraint.on_free_rows.prox
        gram, x = gram.astype(x.dtype), x.copy()
        for k in order:
            diagonal = float(gram[k, k])
            if diagonal > hals.MIN_DIAGONAL:
                numerator = rhs[k] - gram[k] @ x + gram[k, k] * x[k]
                x[k] = prox(numerator[None].astype(np.float64) / diagonal, size / diagonal)[0]
        return x

    def solve(self, terms: GradientTerms, guess: Array, ridge: Array) -> Array:
        """Return the exact minimiser of the loss and the penalty, starting from a `guess`."""
        codes = _by_item(guess)
        self.constraint.solve(*self._systems(terms.lhs, terms.rhs, 1.0), codes, ridge)
        return codes.T.astype(terms.rhs.dtype, order="C")

    def _systems(self, gram: Array, rhs: Array, size: float) -> tuple[Array, Array]:
        """Return the `grams` and `rhs` for `kernels.nnls`, including `size` times the penalty."""
        rank, fused = len(rhs), self.constraint.fused
        grams = self._stacked(gram, rank)
        grams += size * fused.l2 * np.eye(rank)
        return grams, np.subtract(rhs.T, size * fused.l1, dtype=np.float64, order="C")

    def product(self, gram: Array, x: Array) -> Array:
        return gram.astype(x.dtype) @ x

    def _stacked(self, gram: Array, rank: int) -> Array:
        """Return the Gram matrices in a new float64 array of shape (1 or n_items, rank, rank)."""
        return gram[None].astype(np.float64, order="C")

    def _ridge(self, gram: Array, dtype: np.dtype) -> Array:
        """Return what a singular system gets on its diagonal: a little over its rounding."""
        return gram.diagonal() * (1e-12 if dtype == np.float64 else 1e-6)


def _by_item(x: Array) -> Array:
    return x.T.astype(np.float64, order="C")


@dataclass(frozen=True)
class PerItemGramUpdate(GramUpdate):
    """The Gram geometry under entry weights, where each item has a Gram matrix of its own.

    `gram` has one column for each item, with the upper triangle in the order of `pair_index`. A
    diagonal entry counts as at least `damping` times its largest value over the items.
    """

    damping: float = 0.0
    fuses_gradient = False

    @cached_property
    def is_compiled(self) -> bool:
        return self.constraint.kinds <= {NonNegative, ElasticNet, FixedRows, Signed}

    def sweep(
        self, gram: Array, order: Array, center: Array, gradient: Array, size: float
    ) -> Array:
        """Make compiled sweeps from `center`, with the penalties and the bound."""
        x, (rank, n_items) = center.copy(), center.shape
        gram, center, gradient = (
            np.ascontiguousarray(a, x.dtype) for a in (gram, center, gradient)
        )
        subproblem, floor = self._scaled_subproblem(size), self._min_diagonal(gram)
        arguments = gram, pair_index(rank), floor, x, center, gradient, order, subproblem
        split_range(hals.sweep_per_item, n_items, 4 * rank * (len(order) + rank), *arguments)
        return x

    def _sweep_with_prox(
        self, gram: Array, order: Array, x: Array, center: Array, gradient: Array, size: float
    ) -> Array:
        """Make sweeps from x in Python. Each entry's proximal step has its own length."""
        x, change, prox = x.copy(), x - center, self.constraint.on_free_rows.prox
        index, floor = pair_index(len(x)), np.maximum(self._min_diagonal(gram), hals.MIN_DIAGONAL)
        for k in order:
            derivative = size * gradient[k] + np.einsum("ji,ji->i", gram[index[k]], change)
            diagonal = gram[index[k, k]][None].astype(np.float64)
            # Where nothing was observed, nothing is predicted.
            numerator = np.where(diagonal > hals.MIN_DIAGONAL, diagonal * x[k] - derivative, 0)
            diagonal = np.maximum(diagonal, floor[k])
            x[k] = prox(numerator / diagonal, size / diagonal)[0]
            change[k] = x[k] - center[k]
        return x

    def _scaled_subproblem(self, size: float) -> hals.Subproblem:
        fused = self.constraint.fused
        l1, l2 = min(size * fused.l1, 1e30), min(size * fused.l2, 1e30)
        return self.subproblem(size)._replace(l1=l1, l2=l2)

    def _min_diagonal(self, gram: Array) -> Array:
        diagonal = pair_index(math.isqrt(2 * len(gram))).diagonal()
        if not self.damping:
            return np.zeros(len(diagonal))
        return self.damping * gram[diagonal].max(axis=1, initial=0).astype(np.float64)

    def product(self, gram: Array, x: Array) -> Array:
        return per_item_product(gram, x)

    def _stacked(self, gram: Array, rank: int) -> Array:
        return gram.T.astype(np.float64, order="C").take(pair_index(rank), axis=1)

    def _ridge(self, gram: Array, dtype: np.dtype) -> Array:
        return self._min_diagonal(gram) * (1e-4 if dtype == np.float64 else 0.1)


@dataclass(frozen=True)
class ResidualUpdate(PerItemGramUpdate):
    """The same geometry for few observations, whose Gram matrices are never formed.

    In their place, `gram` is a pair: the weights as sparse rows, one for each item, and the other
    `Factor`. The constraint must be compiled.
    """

    def sweep(self, gram: Any, order: Array, center: Array, gradient: Array, size: float) -> Array:
        """Make compiled sweeps from `center`, with the penalties and the bound."""
        (weights, other), x = gram, center.copy()
        floor = self.damping * np.square(other.row_maxima, dtype=np.float64)
        observations = weights.csr, weights.by_length, other.packed
        arguments = *observations, floor, x, gradient, order, self._scaled_subproblem(size)
        # The long items come last, so the threads take turns at several pieces.
        cost = 4 * (weights.n_stored + 16 * x.shape[1]) * (len(order) + 4 * len(x))
        pieces = even_slices(x.shape[1], min(4 * n_threads(), x.shape[1] // 128) or 1)
        pieces = pieces[::-1] if n_threads() > 1 and cost > 1e7 else [slice(0, x.shape[1])]
        parallel_map(lambda at: hals.sweep_on_residuals(*arguments, at.start, at.stop), pieces)
        return x

    def product(self, gram: Any, x: Array) -> Array:
        weights, other = gram
        return weights.with_values(weights.values * weights.fitted(Factor(x), other)).dot_Xt(other)


@dataclass(frozen=True)
class LipschitzUpdate(Update):
    """The paper's geometries, "euclidean" and "quartic". The two functions are the loss's."""

    bregman: str
    block: int
    lipschitz: Callable[[Array], float]
    gradient: Callable[[GradientTerms, Array], Array]

    def step_on_terms(
        self, x: Iterate, terms: GradientTerms, step: StepParameters, order: Array
    ) -> tuple[Iterate, float]:
        return self.step_on_gradient(x, terms.lhs, partial(self.gradient, terms), step, order), 0.0

    def step_on_gradient(
        self, x: Iterate, lhs: Array, estimate: Estimate, step: StepParameters, order: Array
    ) -> Iterate:
        prox = self.constraint.prox
        geometry = lipschitz_geometry(self.bregman, self.block, self.lipschitz(lhs), prox)
        return step.apply(x, estimate, geometry.step)


@dataclass(frozen=True)
class MultiplicativeUpdate(Update):
    """With the gradient split as P - N, a step multiplies each entry by a power of N / P.

    This minimises the separable majoriser of Févotte and Idier (2011). `positive_part` is the
    loss's function for P. The Bregman function is the entropy, so inertia acts on logarithms: it
    cannot leave the orthant, and ignores the scale of rows and columns. The gradient is known at
    the iterate alone, so `current` is the extrapolated point, and the other two are the results of
    the last two steps.
    """

    rule: MultiplicativeRule
    positive_part: Callable[[Array, Array], Array]
    implicit_l2: bool = True

    def step_on_terms(
        self, x: Iterate, terms: GradientTerms, step: StepParameters, order: Array | None = None
    ) -> tuple[Iterate, float]:
        return self._multiply(x, self.positive_part(terms.lhs, x.current), terms.rhs, step), 0.0

    def step_on_gradient(
        self, x: Iterate, lhs: Array, estimate: Estimate, step: StepParameters, order: Array
    ) -> Iterate:
        denominator = self.positive_part(lhs, x.current)
        return self._multiply(x, denominator, denominator - estimate(x.current), step)

    def _multiply(
        self, x: Iterate, denominator: Array, numerator: Array, step: StepParameters
    ) -> Iterate:
        """Take the step. After a restart it has no inertia or regrowth, so the objective falls."""
        current, restarted, fused = x.current, x.current is x.previous, self.constraint.fused
        alpha1, alpha2 = step.weights.alpha1, step.weights.alpha2
        if not step.scaled:  # The inertia is then a linear term.
            numerator = numerator + (x.extrapolate(alpha1, alpha2) - current)
            alpha1 = alpha2 = 0.0
        rule = self.rule._replace(step_size=float(step.size), l1=fused.l1, l2=fused.l2)
        if restarted:
            rule = rule._replace(regrowth=0.0)
        else:
            rule = rule._replace(alpha1=alpha1, alpha2=alpha2)
        new, inertial = np.empty_like(current), alpha1 + alpha2 > 0
        extrapolated = np.empty_like(current) if inertial else new[:0]
        implicit = self.implicit_l2 and fused.l2 > 0
        arguments = x, denominator, numerator, rule, implicit, new, extrapolated
        split_range(multiplicative_step, current.shape[1], 64 * len(current), *arguments)
        if not inertial:
            return Iterate(self.constraint.project(new, denominator), current, x.previous)
        before = x.previous if alpha2 and not restarted else new
        return Iterate(self.constraint.project(extrapolated, denominator), new, before)
