"""Reading a fitted model: finding it in a pipeline or search, and naming its leading features."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._types import Array
from .._validation import COUNT, check, one_of

# Sievert and Shirley's lambda: 1 ranks by a feature's weight, and 0 by its lift alone.
_RELEVANCE = 0.3


def top_features(
    model: BaseEstimator, n: int = 10, *, by: str = "weight", feature_names: ArrayLike | None = None
) -> Array:
    """Name the leading features of each component.

    Parameters
    ----------
    model : estimator
        A fitted model with ``components_``, or a pipeline or search that holds one.
    n : int, default=10
        The most features for each component.
    by : {"weight", "specificity"}, default="weight"
        "weight" ranks by the entries of ``components_``. "specificity" favours the features that
        set a component apart, by ``0.3 log(p) + 0.7 log(p / q)``. Here p is the feature's share of
        the component, and q its share of all components, weighted by ``component_shares_``.
        That is the relevance of Sievert and Shirley (2014).
    feature_names : array-like of shape (n_features,), default=None
        None takes those of the DataFrame that was fitted, or of the pipeline's earlier steps.
        Failing that they are "x0", "x1" and so on.

    Returns
    -------
    ndarray of str, of shape (n_components, min(n, n_features))
        One component a row. One that uses fewer features ends in empty strings.

    Examples
    --------
    >>> from sklearn.feature_extraction.text import CountVectorizer
    >>> from sklearn.pipeline import make_pipeline
    >>> from sk_stibpalm import SparseNMF, top_features
    >>> texts = ["the cat, the cat and the dog", "the sun, the sun, the moon"]
    >>> model = make_pipeline(CountVectorizer(), SparseNMF(2, normalize="l1")).fit(texts)
    >>> print(top_features(model, 1, by="specificity"))
    [['cat']
     ['sun']]
    """
    check("n", n, COUNT)
    fitted, earlier = find_step(model, "components_")
    H = np.asarray(fitted.components_)
    if feature_names is None:
        feature_names = input_names(fitted, earlier)
    if feature_names is None:
        feature_names = [f"x{index}" for index in range(H.shape[1])]
    names = check_names(feature_names, H.shape[1]).astype(str)
    table = np.full((len(H), min(n, H.shape[1])), "", names.dtype)
    shares = getattr(fitted, "component_shares_", None)
    for row, leading in zip(table, leading_features(H, shares, n, by), strict=True):
        row[: len(leading)] = names[leading]
    return table


def leading_features(H: Array, shares: ArrayLike | None, n: int, by: str) -> list[Array]:
    """Return the numbers of up to `n` features for each row of H. Zeros are never among them."""
    check("by", by, one_of("weight", "specificity"))
    scores = np.where(H != 0, H, -np.inf) if by == "weight" else _relevance(H, shares)
    orders = np.argsort(-scores, axis=1, kind="stable")[:, :n]
    return [order[row[order] > -np.inf] for row, order in zip(scores, orders, strict=True)]


def _relevance(H: Array, shares: ArrayLike | None) -> Array:
    """Return the specificity of H's positive entries. Without `shares`, its row sums serve."""
    sizes = np.abs(H, dtype=float)
    sums = sizes.sum(axis=1)
    within = sizes / np.where(sums > 0, sums, 1)[:, None]
    overall = (sums if shares is None else np.asarray(shares)) @ within
    tiny = np.finfo(float).tiny
    relevance = np.log(within + tiny) - (1 - _RELEVANCE) * np.log(overall + tiny)
    return np.where(H > 0, relevance, -np.inf)


def find_step(model: Any, attribute: str) -> tuple[Any, list[Any]]:
    """Return the fitted estimator in `model` that has `attribute`, and the steps that feed it.

    Of several, it is the last factorisation of this package, and failing that the last of any kind.
    """
    check_is_fitted(model)
    steps, found = _flatten(model), []
    for index, step in enumerate(steps):
        holder = step if hasattr(step, attribute) else getattr(step, "estimator_", None)
        if hasattr(holder, attribute):
            found.append((hasattr(holder, "component_shares_"), index, holder))
    if not found:
        owner = {"stability_": "ConsensusNMF", "loss_path_": "SparseNMFCV"}.get(attribute, "model")
        raise TypeError(
            f"This {type(model).__name__} has no {attribute}. Pass a fitted {owner} that has, or "
            "a pipeline or refitted search that holds one."
        )
    _, index, holder = max(found)
    return holder, steps[:index]


def _flatten(model: Any) -> list[Any]:
    """List the estimators that X passes through, in pipelines and searches of any depth."""
    if hasattr(model, "best_estimator_"):
        return _flatten(model.best_estimator_)
    if hasattr(model, "named_steps"):
        return [inner for _, step in model.steps for inner in _flatten(step)]
    return [] if model is None or isinstance(model, str) else [model]  # That is "passthrough".


def input_names(model: Any, earlier: list[Any]) -> Array | None:
    """Return the names of the features that the `earlier` steps give to `model`, or None."""
    if hasattr(model, "feature_names_in_"):
        return model.feature_names_in_
    names = None
    for step in earlier:
        named = hasattr(step, "get_feature_names_out")  # Any other may have moved the columns.
        names = step.get_feature_names_out(names) if named else None
    return names


def check_names(feature_names: ArrayLike | None, n_features: int) -> Array:
    names = np.asarray(feature_names)
    if names.shape != (n_features,):
        raise ValueError(
            f"feature_names must hold one name for each of the {n_features} features, such as a "
            "vectorizer's get_feature_names_out()."
        )
    return names
