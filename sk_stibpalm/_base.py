"""What the estimators share: callbacks, atomic fits, the stored format and the solver's options.

For scikit-learn's callbacks (`sklearn.callback`, from 1.9), each fit is wrapped in `fit_task`::

    with self._atomic(), fit_task(self, X, y, steps=self.max_iter, step_name="epoch") as report:
        for _ in range(self.max_iter):
            ...
            if report(lambda: {"components_": H.copy()}):  # True if a callback says stop.
                break
        self.components_ = H  # Inside the block: callbacks see the result when it ends.

The function is called only if a callback wants a model. That model is a shallow copy of the
estimator with those attributes set, so they must be all that `transform` and `score` need, and
later steps must not change them. Without callbacks, `report` does nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import sklearn
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from ._solver import Options, Status
from ._validation import BOOLEAN, check, warn

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from sklearn.callback import CallbackContext

    from ._types import Matrix

try:
    from sklearn.callback import CallbackSupportMixin as _Mixin
    from sklearn.callback import with_callbacks
except ImportError:  # Before scikit-learn 1.9, estimators have no `set_callbacks`.
    _Mixin = type("NoCallbacks", (), {})

# Raise this, and migrate in `_migrated`, whenever stored attributes change.
FORMAT_VERSION = 4

_ROUTES_VALIDATION = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 10)
# Before that, ScoringMonitor scores nothing while y is None, so without targets it gets this.
_NO_TARGETS = None if _ROUTES_VALIDATION else ()
# What scikit-learn keeps on an estimator only while it is being fitted.
_DURING_FIT = ("_callback_fit_ctx", "_skl_callbacks_to_teardown", "_parent_callback_ctx")


class CallbackSupport(_Mixin, BaseEstimator):
    """An estimator with `set_callbacks`, where scikit-learn has callbacks."""

    def __getstate__(self) -> dict[str, Any]:
        # The models that callbacks get are copies, made through this. They are not mid-fit.
        state = super().__getstate__()
        if _DURING_FIT[0] not in state:
            return state
        return {name: value for name, value in state.items() if name not in _DURING_FIT}


def _validation_data(X_val: Any, y_val: Any, has_callbacks: bool) -> dict[str, Any] | None:
    """Return the data that callbacks may score the model on, if any can use it."""
    if X_val is None:
        if y_val is not None:
            raise ValueError("y_val was passed without X_val. Pass X_val too, or neither.")
        return None
    if not (has_callbacks and _ROUTES_VALIDATION):
        warn(
            "X_val is not used. It serves the scoring_val of a ScoringMonitor, which needs "
            "scikit-learn 1.10 and set_callbacks."
        )
        return None
    return {"X_val": X_val} if y_val is None else {"X_val": X_val, "y_val": y_val}


@dataclass(frozen=True)
class Task:
    """A fit in progress. It has no context if there are no callbacks."""

    context: CallbackContext | None = None
    # What every hook is given: the estimator, X and y.
    arguments: Mapping[str, BaseEstimator | Matrix] = field(default_factory=dict)
    step_name: str = ""
    metadata: Mapping[str, Any] | None = None  # For the hooks that end a task.

    @property
    def has_callbacks(self) -> bool:
        return self.context is not None

    def __call__(self, attributes: Callable[[], Mapping[str, Any]] | None = None) -> bool:
        """Report a finished step, and return whether a callback asks to stop.

        Leave out `attributes` for a step after which there is no usable model.
        """
        if self.context is None:
            return False
        step = self.context.subcontext(task_name=self.step_name)
        step.call_on_fit_task_begin(**self.arguments)
        return step.call_on_fit_task_end(
            **self.arguments, metadata=self.metadata, reconstruction_attributes=attributes
        )


@contextmanager
def fit_task(
    estimator: CallbackSupport,
    X: Matrix,
    y: ArrayLike | None = None,
    *,
    steps: int | None,
    step_name: str = "iteration",
    X_val: Matrix | None = None,
    y_val: ArrayLike | None = None,
) -> Iterator[Task]:
    """Tell the callbacks of `estimator` that a fit begins, and that it ends with the block.

    X and y are what the user passed. `steps` is the most steps that will be reported, or None
    if that is unknown.
    """
    has_callbacks = hasattr(estimator, "_skl_callbacks") and hasattr(estimator, "set_callbacks")
    metadata = _validation_data(X_val, y_val, has_callbacks)
    if not has_callbacks:
        yield Task()
        return
    try:
        context = estimator._init_callback_context(max_subtasks=steps)
        arguments = {"estimator": estimator, "X": X, "y": _NO_TARGETS if y is None else y}
        context.call_on_fit_task_begin(**arguments)
        yield Task(context, arguments, step_name, metadata)
        context.call_on_fit_task_end(**arguments, metadata=metadata, reconstruction_attributes={})
    finally:
        # The public way to tear callbacks down is to leave a function with this decorator.
        with_callbacks(lambda _: None)(estimator)


class StoredEstimator(CallbackSupport):
    """An estimator whose fits are atomic, and whose pickles carry their format."""

    @contextmanager
    def _atomic(self) -> Iterator[None]:
        """Put every attribute back if the block fails or is interrupted."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Migrate a state of an earlier format, and refuse one of a later format."""
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version}, and this release "
                f"reads formats up to {FORMAT_VERSION}. Upgrade sk_stibpalm to load it."
            )
        super().__setstate__(self._migrated(state, version))

    def _migrated(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Return `state`, which was stored in format `version`, as this release would store it."""
        return state


class SolverEstimator(StoredEstimator):
    """An estimator whose parameters include every field of `Options`, and `warm_start`."""

    def _options(self) -> Options:
        """Return the solver's parameters, which are still to be checked with `Options.check`."""
        check("warm_start", self.warm_start, BOOLEAN)
        return Options(**{field.name: getattr(self, field.name) for field in fields(Options)})

    def _warn_unless_converged(self, status: Status) -> None:
        """Warn of a run that diverged, got stuck, or reached `max_iter` while `tol` was set."""
        if status in (Status.DIVERGED, Status.STUCK):
            message = status.value
        elif status is Status.EXHAUSTED and self.tol > 0:
            message = (
                f"Maximum number of iterations {self.max_iter} reached. "
                "Increase it to improve convergence."
            )
        else:
            return
        warn(message, ConvergenceWarning)
