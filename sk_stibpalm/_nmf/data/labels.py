"""The labels of data frames. Two inputs that both have them are never matched by position."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

Axis = Collection[Hashable] | None


class Labels(NamedTuple):
    rows: Axis = None
    columns: Axis = None

    @classmethod
    def of(cls, table: object) -> Labels:
        """A Series has labels for its rows alone."""
        rows = table.index if hasattr(table, "iloc") else None  # type: ignore[attr-defined]
        return cls(rows, getattr(table, "columns", None))


def order_of(own: Axis, wanted: Axis, what: str, whose: str) -> list[int] | None:
    """Where each of the `wanted` labels is among the `own`; None if they are in place.

    Labels that only count from 0 stand for none, unless the other side has the same numbers.
    """
    if own is None or wanted is None or len(own) != len(wanted):
        return None
    if (own := list(own)) == (wanted := list(wanted)):
        return None
    places = {label: at for at, label in enumerate(own)}
    if len(places) == len(own) and places.keys() == set(wanted):
        return [places[label] for label in wanted]
    if list(range(len(own))) in (own, wanted):
        return None
    lacking = list(Counter(wanted) - Counter(own))
    fault = f"lack {lacking[:3]} among" if lacking else "repeat labels, in another order than"
    raise ValueError(
        f"The {what} {fault} the {whose}. Give both the same labels, or pass a plain array "
        "to match them by position."
    )


def aligned(table: Any, array: np.ndarray, name: str, axis: int, like: Axis, whose: str) -> Any:
    """The `array` that was made of `table`, with one axis in the order of the labels `like`."""
    order = order_of(Labels.of(table)[axis], like, f"{Labels._fields[axis]} of {name}", whose)
    return array if order is None else array.take(order, axis)


def check_same(own: Axis, wanted: Axis, what: str, whose: str) -> None:
    if order_of(own, wanted, what, whose) is not None:
        raise ValueError(
            f"The {what} have the labels of the {whose} in another order. Align them with "
            "reindex, or pass a plain array to match them by position."
        )
