"""What the estimators share: the solver's parameters, atomic fits and the stored format."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from ._callbacks import CallbackSupport
from ._solver import Options, Status
from ._validation import BOOLEAN, check, warn

# Raise this, and migrate in `_migrated`, whenever stored attributes change.
FORMAT_VERSION = 3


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
