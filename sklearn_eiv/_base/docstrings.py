"""Entries and sections that many estimators' docstrings share.

In the docstring of an estimator or of its methods, a line such as ``<fit_intercept>`` stands for
the entry of that name below.
"""

import re
from collections.abc import Callable
from inspect import cleandoc, isfunction
from textwrap import indent
from typing import TypeVar

T = TypeVar("T", bound=type)

_SHARED = """
fit_intercept : bool, default=True
    Whether to fit an intercept.

predict_from : {"true", "observed"}, default="true"
    Whether `predict` takes X as true values, or as noisy like the training rows.

weight_type : {"frequency", "sampling"}, default="frequency"
    Whether ``sample_weight`` holds counts, or survey weights, which always get the sandwich.

reliability : float, array-like, dict or None, default=None
    In place of `x_error_variance`, var(true) / var(observed) in (0, 1].

noise_variance : float, array-like, dict or None, default=None
    Variances of mean-one multiplicative factors in other columns, in the same forms.

sample_weight : array-like of shape (n_samples,), default=None
    Counts: weight 3 equals three copies of the row. Never precisions.

x_error_std : array-like of shape (n_samples, n_features), default=None
    Each cell's error standard deviation; 0 means exact.

xy_error_corr : array-like of shape (n_samples,) or (n_samples, n_features), default=None
    The correlation of each row's x and y errors.

error_cov : array-like of shape (n_samples, n_features + 1, n_features + 1), default=None
    Each row's error covariance of (x..., y), in place of the three above.

clusters : array-like of shape (n_samples,), default=None
    Labels of any type, shared by rows whose residuals or errors are related. The
    covariance is then a sandwich, whatever `cov_type` says.

chunks : iterable or callable
    The same rows, in any order and chunking, as tuples ``(X, y)`` or
    ``(X, y, fit_params)``, where ``clusters`` may be given. Clusters, sampling weights and
    ``predict_from="observed"`` need two passes, so give a list then, or a function that
    returns a new iterator.

covariance_ : ndarray of shape (k, k)
    The covariance of the parameters, the intercept first.

term_names_ : ndarray of shape (n_features,)
    A name for each coefficient.

warnings_ : list of str
    What the fit warned of.

n_features_in_ : int
    The number of columns seen.

feature_names_in_ : ndarray of shape (n_features,)
    The columns' names, if X had any.
"""
_ENTRIES = {entry.partition(" : ")[0]: entry for entry in _SHARED.strip().split("\n\n")}
_PLACEHOLDER = re.compile(r"^( *)<(\w+)>$", re.MULTILINE)


def _filled(docstring: str) -> str:
    return _PLACEHOLDER.sub(lambda line: indent(_ENTRIES[line[2]], line[1]), docstring)


def fill_entries(kind: type) -> None:
    """Put the shared entries into the docstrings of a class and of its own methods."""
    for owner in kind, *filter(isfunction, vars(kind).values()):
        if owner.__doc__:  # python -OO drops them
            owner.__doc__ = _filled(owner.__doc__)


def with_sections(sections: str) -> Callable[[T], T]:
    """Insert the sections that a regressor and a classifier share before a docstring's examples."""

    def insert(kind: T) -> T:
        if kind.__doc__:
            head, _, examples = cleandoc(kind.__doc__).partition("\n\nExamples")
            kind.__doc__ = f"{head}\n\n{_filled(cleandoc(sections))}\n\nExamples{examples}"
        return kind

    return insert
