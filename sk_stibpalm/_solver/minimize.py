"""`minimize`, which runs the solver on a problem that is given as a user's functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from sklearn.utils import check_random_state

from .._validation import CALLABLE, COUNT, NON_NEGATIVE, NONE, POSITIVE, Rule, check
from . import Geometry, History, Inertia, Options, Problem, Status, lipschitz_geometry, solve

# With fewer terms, a batch is so cheap that the cost of an iteration is all overhead.
_MANY_TERMS = 10_000
# Halving a step at least halves the rise that it causes. This leaves room for rounding.
_SHRINKING = 0.75
_STUCK = (
    "Even the shortest step raised the objective. Check that jac is the gradient of fun, sign "
    "included, and that lipschitz is not too small."
)
_STATUS_CODES = {
    Status.CONVERGED: 0,
    Status.EXHAUSTED: 1,
    Status.STOPPED: 2,
    Status.DIVERGED: 3,
    Status.STUCK: 3,
}


def minimize(
    fun: Callable[[np.ndarray, np.ndarray], float],
    x0: ArrayLike,
    y0: ArrayLike,
    *,
    jac: Sequence[Callable[..., np.ndarray]],
    lipschitz: Sequence[float | Callable[..., float]],
    prox: Sequence[Callable[..., np.ndarray] | None] = (None, None),
    n_terms: int = 1,
    solver: str = "stibpalm",
    gradient_estimator: str = "auto",
    inertia: str | float | tuple[float, float] | Inertia = "auto",
    bregman: str = "auto",
    batch_size: str | float = "auto",
    step_size: str | float = "auto",
    refresh_probability: str | float = "auto",
    max_iter: int = 200,
    tol: float = 1e-4,
    random_state: int | np.random.RandomState | None = None,
    verbose: int = 0,
    callback: Callable[[OptimizeResult], bool | None] | None = None,
) -> OptimizeResult:
    """Minimise ``f(x) + H(x, y) + g(y)``, where H is a mean of smooth terms.

    None of the three need be convex. See :ref:`own-problem`.

    Parameters
    ----------
    fun : callable
        ``fun(x, y)`` is the whole objective. Constraints count as 0.
    x0, y0 : array-like
        The start, of any shapes. It is first moved onto the constraints, by a proximal step
        of negligible length. float32 is kept, and anything else becomes float64.
    jac : pair of callables
        ``jac[0](x, y, batch)`` is the gradient in x, and ``jac[1]`` that in y, of the mean
        of the terms in `batch`: an array of indices, or ``slice(None)`` for all terms.
    lipschitz : pair of floats or callables
        Lipschitz constants of the two gradients, or functions ``(x, y)`` that return them.
    prox : pair of callables or None, default=(None, None)
        ``prox[0](v, t)`` minimises ``f(x) + |x - v|**2 / (2 * t)``, and ``prox[1]`` does the
        same for g. For a constraint this is the projection. None means no such term.
    n_terms : int, default=1
        The number of terms in H.
    solver : {"stibpalm", "palm", "ipalm", "tipalm", "spring", "sipalm"}, default="stibpalm"
        The algorithm. It only fills in the parameters left at "auto".
    gradient_estimator : {"auto", "full", "sgd", "saga", "sarah", "svrg"}, default="auto"
        For "stibpalm", "auto" is SAGA from 10,000 terms or if `batch_size` is given.
    inertia : "auto", float, pair of floats or Inertia, default="auto"
        The weights of the last one or two moves.
    bregman : {"auto", "euclidean", "quartic"}, default="auto"
        The geometry of x; "auto" is Euclidean, as y always is.
    batch_size : "auto", int or float, default="auto"
        The number or fraction of the terms in a batch; "auto" is 5%.
    step_size : "auto" or float, default="auto"
        The step, as a multiple of the inverse Lipschitz constant.
    refresh_probability : "auto" or float, default="auto"
        SARAH's and SVRG's chance of a full gradient; "auto" is once an epoch on average.
    max_iter : int, default=200
        The most epochs.
    tol : float, default=1e-4
        Stop when the objective changes by less than this share of itself an epoch.
    random_state : int, RandomState or None, default=None
        Seeds the batches.
    verbose : int, default=0
        Print a line for each epoch.
    callback : callable, default=None
        Called after each epoch with a result that has ``x``, ``y``, ``fun`` and ``nit``.
        It stops the run by returning True or raising StopIteration.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``, ``y``, ``fun``, ``nit`` (epochs), ``success``, ``message``, ``history`` (like
        the estimators' ``history_``) and ``status``: 0 converged, 1 reached `max_iter`,
        2 stopped by the callback, 3 diverged or stuck.

    Examples
    --------
    The best rank-one approximation of a matrix:

    >>> import numpy as np
    >>> from sk_stibpalm import minimize
    >>> A = np.array([[1.0, 2.0], [2.0, 4.0]])
    >>> result = minimize(
    ...     lambda x, y: np.sum((np.outer(x, y) - A) ** 2) / 2,
    ...     np.ones(2),
    ...     np.ones(2),
    ...     jac=(lambda x, y, _: x * (y @ y) - A @ y, lambda x, y, _: y * (x @ x) - x @ A),
    ...     lipschitz=(lambda x, y: y @ y, lambda x, y: x @ x),
    ... )
    >>> np.outer(result.x, result.y).round(3)
    array([[1., 2.],
           [2., 4.]])
    """
    options = Options(
        solver=solver,
        gradient_estimator=gradient_estimator,
        inertia=inertia,
        bregman=bregman,
        batch_size=batch_size,
        step_size=step_size,
        refresh_probability=refresh_probability,
        max_iter=max_iter,
        tol=tol,
        random_state=random_state,
        verbose=verbose,
    )
    options.check()
    check("fun", fun, CALLABLE)
    check("n_terms", n_terms, COUNT)
    check("callback", callback, CALLABLE, NONE)
    _check_pair("jac", jac, CALLABLE)
    _check_pair("lipschitz", lipschitz, POSITIVE, CALLABLE)
    _check_pair("prox", prox, CALLABLE, NONE)

    rng = check_random_state(random_state)
    estimator = options.estimator("saga" if n_terms >= _MANY_TERMS else "full")
    n_batches = options.n_batches(estimator, n_terms)
    terms = np.arange(n_terms) if n_batches == 1 else rng.permutation(n_terms)
    batches = [np.sort(batch) for batch in np.array_split(terms, n_batches)]
    problem = _UserProblem(fun, jac, lipschitz, prox, options.geometry("euclidean"), batches)
    x, y = problem.feasible(0, x0), problem.feasible(1, y0)
    if not np.isfinite(value := fun(x, y)):
        raise ValueError(f"fun is {value} at the start. Choose x0 and y0 where it is finite.")
    problem.first_objective = value

    history = History(verbose)

    def report(x: np.ndarray, y: np.ndarray, objective: float) -> bool:
        so_far = OptimizeResult(x=x.copy(), y=y.copy(), fun=objective, nit=history.epochs)
        try:
            return bool(callback and callback(so_far))
        except StopIteration:
            return True

    result = solve(problem, x, y, options.settings(estimator), rng, history, report)
    return OptimizeResult(
        x=result.x,
        y=result.y,
        fun=result.objective,
        nit=history.epochs,
        success=result.status is Status.CONVERGED,
        status=_STATUS_CODES[result.status],
        message=_STUCK if result.status is Status.STUCK else result.status.value,
        history=history.as_dict(),
    )


def _check_pair(
    name: str, pair: Sequence[float | Callable[..., ArrayLike] | None], *rules: Rule
) -> None:
    is_pair = Rule("a pair, for x and for y", lambda v: isinstance(v, Sequence) and len(v) == 2)
    check(name, pair, is_pair)
    for block in (0, 1):
        check(f"{name}[{block}]", pair[block], *rules)


@dataclass
class _UserProblem(Problem):
    """The arguments of `minimize`, and the indices of the terms in each batch."""

    fun: Callable[..., float]
    jac: Sequence[Callable[..., np.ndarray]]
    lipschitz: Sequence[float | Callable[..., float]]
    prox: Sequence[Callable[..., np.ndarray] | None]
    bregman: str
    batches: list[np.ndarray]
    first_objective: float = np.nan

    def __post_init__(self) -> None:
        self.n_batches = len(self.batches)
        self._mean_size = sum(map(len, self.batches)) / self.n_batches
        self._checked: set[int] = set()

    def feasible(self, block: int, start: ArrayLike) -> np.ndarray:
        """Project a start onto the constraints, so that the guard compares feasible points."""
        value = np.asarray(start)
        if value.dtype.kind not in "biuf" or value.size == 0 or not np.isfinite(value).all():
            raise ValueError(f"{'xy'[block]}0 must hold finite real numbers. Got {start!r}.")
        value = value.astype(np.float32 if value.dtype == np.float32 else np.float64)
        return self._prox(block, value, 1e-30)

    def objective(self, x: np.ndarray, y: np.ndarray) -> float:
        return self.fun(x, y)

    def gradient(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> np.ndarray:
        """Call the user's `jac`, and weight a batch by its number of terms."""
        terms = slice(None) if batch is None else self.batches[batch]
        gradient = _checked_copy((x, y)[block], self.jac[block](x, y, terms), f"jac[{block}]")
        # Later on, values that are not finite are overflow, which the guard deals with.
        if block == 0 and not self._checked and not np.isfinite(gradient).all():
            raise ValueError("jac[0] is not finite at the start. Check it, or start elsewhere.")
        self._checked.add(block)
        if batch is not None:
            gradient *= len(self.batches[batch]) / self._mean_size
        return gradient

    def geometry(self, block: int, x: np.ndarray, y: np.ndarray, batch: int | None) -> Geometry:
        """Build the geometry from the user's Lipschitz constant and proximal step."""
        constant = self.lipschitz[block]
        if callable(constant):
            finite = np.isfinite(np.vdot(x, x) + np.vdot(y, y))
            constant = float(constant(x, y)) if finite else np.nan
            if constant < 0 or not self._checked:
                check(f"lipschitz[{block}](x, y)", constant, NON_NEGATIVE)
        return lipschitz_geometry(
            self.bregman, block, constant, lambda v, t: self._prox(block, v, t)
        )

    def is_minimum(self, objective: float, rises: list[float], stochastic: bool) -> bool:
        """Tell rounding from a wrong gradient or Lipschitz constant, whatever the objective's size.

        Rounding does not depend on the step, and a real rise shrinks with it. That of a minibatch's
        noise does too, so a stochastic run is suspected only if it has made no progress at all.
        """
        last = rises[len(rises) // 2 :]
        shrinks = all(after < _SHRINKING * before for before, after in pairwise(last))
        if shrinks and not (stochastic and objective < self.first_objective):
            return False
        return super().is_minimum(objective, rises, stochastic)

    def _prox(self, block: int, value: np.ndarray, length: float) -> np.ndarray:
        value, prox = np.asarray(value), self.prox[block]
        if prox is None or not np.isfinite(value).all():
            return value
        return _checked_copy(value, prox(value, length), f"prox[{block}]")


def _checked_copy(block: np.ndarray, returned: ArrayLike, name: str) -> np.ndarray:
    """Check and copy what a user's function returned, since it may reuse that array."""
    value = np.array(returned, dtype=block.dtype, order="C")
    if value.shape != block.shape:
        raise ValueError(f"{name} must return its block's shape {block.shape}, not {value.shape}.")
    return value
