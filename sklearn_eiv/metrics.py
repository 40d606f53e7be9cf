"""Scorers for models whose predictors are noisy.

R^2 on noisy held-out rows is best at zero assumed error, whatever the truth, so a search that uses
it undoes the correction.
"""

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context
from sklearn.base import BaseEstimator, is_classifier
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import MetadataRequest

from ._base.relation import Scored
from ._base.tool_interface import scored_rows
from ._blocks.rows import Partition
from ._diagnostics.error_search import ErrorModelScorer, read_search
from ._diagnostics.search_verdict import judge
from ._input.cells import read_cells
from ._input.containers import native
from ._input.errors.per_row import ROW_ERRORS, given, row_error_arguments
from ._input.gold_rows import SEARCH_RECIPE, Column, read_gold_columns, read_true_target
from ._input.label_columns import cell_values, is_empty
from ._input.raw_tables import labelled_rows, take_rows, with_changes
from ._input.tables import check_aligned
from ._solvers.moment_conditions import SYMMETRIC, twice_log_pvalue
from ._utils.linalg import Array
from ._utils.params import check_flag, rows_are_true
from ._utils.warnings import warn

__all__ = [
    "corrected_r2_scorer",
    "error_model_is_identified",
    "error_model_scorer",
    "make_error_model_scorer",
    "make_true_value_scorer",
]

_MIN_SCORED_ROWS = 2  # R^2 is not defined on fewer


class _Scorer:
    """A scorer that asks for weights and per-row errors under metadata routing."""

    __name__: str

    def __repr__(self) -> str:
        return self.__name__

    def __reduce__(self) -> str | tuple:
        # Saved searches then refer to the public name.
        return self.__name__

    def get_metadata_routing(self) -> MetadataRequest:
        """Say which arguments a search should pass on."""
        request = MetadataRequest(owner=self.__name__)
        for name in ("sample_weight", *ROW_ERRORS):
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        # scikit-learn asks this of each scorer in a search with several, when routing is off.
        return True

    def __call__(
        self,
        estimator: BaseEstimator,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        y_error_std: ArrayLike | None = None,
        xy_error_corr: ArrayLike | None = None,
        error_cov: ArrayLike | None = None,
    ) -> float:
        """Score a fitted estimator, or a Pipeline that ends in one, on held-out rows."""
        errors = row_error_arguments(x_error_std, y_error_std, xy_error_corr, error_cov)
        fit, rows = scored_rows(estimator, X, y, sample_weight, errors, self.__name__)
        return self._score(fit, rows)

    def _score(self, fit: Scored, rows: Partition) -> float:
        """Return the score of a fit on rows that have been read and checked."""
        raise NotImplementedError


class _ErrorModelScorer(_Scorer, ErrorModelScorer):
    """Score an assumed error model on held-out rows: highest at the true one.

    Call it as ``error_model_scorer(estimator, X, y, sample_weight=None, **per_row_errors)``, or
    pass it as ``scoring``. For `~sklearn_eiv.BerksonPolynomialRegressor` the score is the
    log-likelihood. For the other regressors it is twice the log p-value of a test on third and
    fourth moments, which needs true X that is not normal and a residual variance that does not
    depend on X; `make_error_model_scorer` lifts the latter. Check a search with
    `error_model_is_identified`.
    """

    __name__ = "error_model_scorer"
    even_scatter = True

    def _score(self, fit: Scored, rows: Partition) -> float:
        return fit.error_model_score(rows)


class _UnevenScatterScorer(_Scorer, ErrorModelScorer):
    """Score an error model by the moment conditions that hold however the scatter depends on X."""

    __name__ = "make_error_model_scorer(even_scatter=False)"
    even_scatter = False

    def __reduce__(self) -> tuple:
        return make_error_model_scorer, (False,)

    def _score(self, fit: Scored, rows: Partition) -> float:
        if not fit.errors_are_additive:
            raise TypeError(
                "even_scatter=False needs a linear model with additive errors. For multiplicative "
                "noise, polynomials and Berkson's model, use error_model_scorer."
            )
        return twice_log_pvalue(fit.residuals_by_target(rows), fit.sampling, SYMMETRIC)


class _CorrectedR2Scorer(_Scorer):
    """Estimate, from noisy held-out rows, the R^2 that a model would reach on true X.

    Call it as ``corrected_r2_scorer(estimator, X, y, sample_weight=None, **per_row_errors)``, or
    pass it as ``scoring``. It trusts the model's stated errors, so use it to choose features or a
    degree, never the errors. Sampling error can take it above 1. Several targets are averaged.
    """

    __name__ = "corrected_r2_scorer"

    def _score(self, fit: Scored, rows: Partition) -> float:
        scores = []
        for target, parts in enumerate(fit.residuals_by_target(rows)):
            counts = np.concatenate([part.block.counts for part in parts])
            values = np.concatenate([part.block.y[:, target] for part in parts])
            # The excess is what the errors are expected to add to each squared residual.
            loss = counts @ np.concatenate([part.residual**2 - part.excess for part in parts])
            total = counts @ (values - np.average(values, weights=counts)) ** 2
            # As in r2_score, a constant target scores 1 if it is predicted exactly, and else 0.
            scores.append(1 - loss / total if total > 0 else float(loss == 0))
        return float(np.mean(scores))


error_model_scorer = _ErrorModelScorer()
corrected_r2_scorer = _CorrectedR2Scorer()


def make_error_model_scorer(even_scatter: bool = True) -> _Scorer:
    """Make a scorer of error models that suits the scatter.

    Parameters
    ----------
    even_scatter : bool, default=True
        True gives `error_model_scorer`, which takes the variance of y about the true relation to
        be the same everywhere. False allows any scatter, and instead needs skewed true X, and
        additive errors that are symmetric and unrelated to it.

    Returns
    -------
    callable
        A scorer to pass as ``scoring``. Its score is twice the log p-value of its test.

    Examples
    --------
    >>> from sklearn_eiv.metrics import make_error_model_scorer
    >>> make_error_model_scorer(even_scatter=False)
    make_error_model_scorer(even_scatter=False)
    """
    if check_flag(even_scatter, "even_scatter"):
        return error_model_scorer
    return _UnevenScatterScorer()


class _TrueValueScorer:
    """See `make_true_value_scorer`."""

    def __init__(self, scoring: object) -> None:
        if scoring is not None:
            check_scoring(None, scoring)
        self.scoring = scoring

    def __repr__(self) -> str:
        return f"make_true_value_scorer({'' if self.scoring is None else repr(self.scoring)})"

    def __reduce__(self) -> tuple:
        # Saved searches then refer to the public name.
        return make_true_value_scorer, (self.scoring,)

    def get_metadata_routing(self) -> MetadataRequest:
        """Say which arguments a search should pass on."""
        request = MetadataRequest(owner=repr(self))
        for name in "sample_weight", "x_true", "y_true":
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        # scikit-learn asks this of each scorer in a search with several, when routing is off.
        return True

    def __call__(
        self,
        estimator: BaseEstimator,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        x_true: object = None,
        y_true: object = None,
    ) -> float | dict[str, float]:
        """Score a fitted estimator on the rows that have every gold value."""
        if x_true is None and y_true is None:
            raise ValueError(
                f"{self!r} got neither x_true nor y_true. A search or cross-validation passes them "
                f"to a scorer only with metadata routing on:{SEARCH_RECIPE}\nset_fit_request is "
                "needed only if the search is over a stated error of the checked columns."
            )
        cells = read_cells(X)
        y = native(y)
        weight = native(sample_weight)
        others = given(y=y, sample_weight=weight)
        check_aligned({"X": cells.table} | {k: labelled_rows(v) for k, v in others.items()})
        gold = [] if x_true is None else read_gold_columns(x_true, X, cells)
        target = None if y_true is None else read_true_target(y_true, X)

        # If x_true is given but has no gold column, then no row is known.
        is_known = np.full(len(cells), x_true is None or bool(gold))
        for column in gold:
            is_known &= column.is_checked
        if target is not None:
            is_known &= ~is_empty(target)
        rows = np.flatnonzero(is_known)
        if len(rows) < _MIN_SCORED_ROWS:
            raise ValueError(
                f"{len(rows)} of these {len(cells)} held-out rows have all their gold values "
                f"({' and '.join(given(x_true=x_true, y_true=y_true))}), and {self!r} needs at "
                f"least {_MIN_SCORED_ROWS}. Spread the gold rows over the folds with "
                "cv=KFold(shuffle=True), or use fewer folds."
            )

        changes = {column.position: column.true_in_rows(rows) for column in gold}
        X = with_changes(take_rows(cells.table.values, rows), changes)
        y = take_rows(y, rows) if target is None else _true_y(target, rows, estimator)
        scorer = check_scoring(estimator, self.scoring)
        # The weights are meant for the score, whatever its own routing requests say.
        with config_context(enable_metadata_routing=False):
            weights = given(sample_weight=take_rows(weight, rows))
            if x_true is None:
                return scorer(estimator, X, y, **weights)
            with rows_are_true():
                return scorer(estimator, X, y, **weights)


def _true_y(target: Column, rows: Array, estimator: BaseEstimator) -> Array:
    """Return the gold y of some rows, with each class in the type that a classifier uses."""
    values = cell_values(target)[rows].tolist()
    if is_classifier(estimator):
        # Equal labels may differ in type, as 1.0, 1 and True do.
        classes = {label: label for label in np.asarray(estimator.classes_).tolist()}
        values = [classes.get(value, value) for value in values]
    return np.array(values)


def make_true_value_scorer(scoring: object = None) -> _TrueValueScorer:
    """Make a scorer that judges any estimator on the held-out rows that have gold values.

    It puts the gold values in place of the readings, and leaves out the rows that lack any. That
    needs no model of the error, so it can compare a plain fit with a corrected one, or choose
    among error variances or a pipeline's own parameters. The rows are taken as true values,
    whatever ``predict_from`` says.

    Parameters
    ----------
    scoring : str, callable, list, dict or None, default=None
        Any of scikit-learn's ways to name a score. None takes the estimator's own ``score``.

    Returns
    -------
    callable
        Call it as ``scorer(estimator, X, y, sample_weight=None, *, x_true=None, y_true=None)``, or
        pass it as ``scoring``. In a search, ``x_true`` and ``y_true`` reach it only with metadata
        routing on.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn import config_context
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_eiv import EIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> from sklearn_eiv.metrics import make_true_value_scorer
    >>> X, y, truth = make_additive(3000, x_error_variance=0.4, return_truth=True, random_state=0)
    >>> checked = np.where(np.arange(3000)[:, None] % 5 == 0, truth.X, np.nan)
    >>> grid = {"x_error_variance": [0, 0.2, 0.4, 0.5]}
    >>> with config_context(enable_metadata_routing=True):
    ...     model = EIVRegressor(Ridge()).set_fit_request(x_true=False)
    ...     search = GridSearchCV(model, grid, scoring=make_true_value_scorer())
    ...     search.fit(X, y, x_true=checked).best_params_
    {'x_error_variance': 0.4}
    """
    return _TrueValueScorer(scoring)


def error_model_is_identified(
    search: BaseEstimator,
    X: ArrayLike | None = None,
    y: ArrayLike | None = None,
    **fit_params: object,
) -> bool:
    """Tell whether a search has identified the error. If it has not, warn of the reason.

    Each candidate is fitted to all rows. The search's pick must pass a joint test of conditions
    that have different weaknesses, and be clearly better than every rival in each searched error.

    Parameters
    ----------
    search : GridSearchCV or RandomizedSearchCV
        A finished search with `error_model_scorer`, or a scorer from `make_error_model_scorer`.
    X : array-like of shape (n_samples, n_features), default=None
        The rows that the search was given. Without them only the scores are judged, which is a
        much weaker check, and warns that it is.
    y : array-like of shape (n_samples,), default=None
        Their targets.
    **fit_params : dict
        The weights, per-row errors and clusters that the search's ``fit`` was given.

    Returns
    -------
    bool
        False if the pick fails its test, or if some rival fits nearly as well.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_eiv import AdditiveEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> from sklearn_eiv.metrics import error_model_is_identified, error_model_scorer
    >>> X, y = make_additive(5000, x_error_variance=0.4, latent="exponential", random_state=0)
    >>> grid = {"x_error_variance": [0, 0.2, 0.4]}
    >>> search = GridSearchCV(AdditiveEIVRegressor(), grid, scoring=error_model_scorer).fit(X, y)
    >>> search.best_params_, error_model_is_identified(search, X, y)
    ({'x_error_variance': 0.4}, True)
    """
    verdict = judge(read_search(search), X, y, fit_params)
    for note in verdict.notes:
        warn(note)
    return verdict.identified
