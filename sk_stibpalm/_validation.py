"""Checks of parameters, with errors that name the value and what is allowed; and warnings."""

import math
import sys
import warnings
from collections.abc import Callable
from functools import cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

# The plain types come first, since a test for an abstract one is slow.
_REALS, _INTEGERS = (float, int, Real), (int, Integral)
# The packages whose frames may lie between a warning and the user's call.
_LIBRARIES = "sk_stibpalm", "sklearn", "joblib", "contextlib"


class Rule(NamedTuple):
    """One kind of allowed value: its description and its test."""

    text: str
    accepts: Callable[[Any], bool]


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number and not a boolean."""
    return isinstance(value, _REALS) and not isinstance(value, bool) and math.isfinite(value)


def is_integer(value: Any) -> bool:
    return isinstance(value, _INTEGERS) and not isinstance(value, bool)


@cache
def one_of(*names: str) -> Rule:
    return Rule(", ".join(map(repr, names)), lambda v: isinstance(v, str) and v in names)


AUTO = one_of("auto")
NONE = Rule("None", lambda v: v is None)
BOOLEAN = Rule("a boolean", lambda v: isinstance(v, bool | np.bool_))
NUMBER = Rule("a finite number", is_number)
POSITIVE = Rule("a finite number > 0", lambda v: is_number(v) and v > 0)
NON_NEGATIVE = Rule("a finite number >= 0", lambda v: is_number(v) and v >= 0)
COUNT = Rule("an integer >= 1", lambda v: is_integer(v) and v >= 1)
NATURAL = Rule("an integer >= 0", lambda v: is_integer(v) and v >= 0)
FRACTION = Rule("a fraction in (0, 1]", lambda v: is_number(v) and 0 < v <= 1)
CALLABLE = Rule("a function", callable)
SEED = Rule(
    "an integer in [0, 2**32), a numpy.random.RandomState",
    lambda v: isinstance(v, np.random.RandomState) or (is_integer(v) and 0 <= v < 2**32),
)


def check(name: str, value: Any, *rules: Rule) -> None:
    """Raise a ValueError unless one of `rules` accepts `value`."""
    for rule in rules:
        if rule.accepts(value):
            return
    allowed = " or ".join(rule.text for rule in rules)
    raise ValueError(f"The {name!r} parameter must be {allowed}. Got {value!r} instead.")


def as_count(amount: float, total: int) -> int:
    """Take an integer as it is and a float as that share of `total`, rounded down; 1 to `total`."""
    # The margin keeps 0.29 of 100 from becoming 28.
    count = amount if is_integer(amount) else amount * total * (1 + 1e-12)
    return max(1, min(int(count), total))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's line, outside this package and scikit-learn."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
