"""Scorers that tell the truth about models with noisy predictors.

R^2 on noisy held-out rows is best at zero assumed error, whatever the truth, so a search that uses
it undoes the correction.
"""

import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from ._base.interface import record_type, scored_rows
from ._base.relation import Scored
from ._core.blocks import Partition
from ._input.per_row import ROW_ERRORS, row_error_arguments
from .exceptions import ErrorModelWarning, IdentificationWarning

__all__ = ["corrected_r2_scorer", "error_model_is_identified", "error_model_scorer"]


class _Scorer:
    """A scorer that asks for weights and per-row errors under metadata routing."""

    __name__: str

    def __repr__(self) -> str:
        return self.__name__

    def __reduce__(self) -> str:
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
        return self._score(*scored_rows(estimator, X, y, sample_weight, errors, self.__name__))

    def _score(self, fit: Scored, rows: Partition) -> float:
        raise NotImplementedError


class _ErrorModelScorer(_Scorer):
    """Score an assumed error model on held-out rows: highest at the true one.

    Call it as ``error_model_scorer(estimator, X, y, sample_weight=None, **per_row_errors)``, or
    pass it as ``scoring``. For `~sklearn_eiv.BerksonPolynomialRegressor` the score is the
    log-likelihood. For the other regressors it is twice the log p-value of a test on third and
    fourth moments, which needs true X that is not normal and a residual variance that does not
    depend on X. Check a search with `error_model_is_identified`.
    """

    __name__ = "error_model_scorer"

    def _score(self, fit: Scored, rows: Partition) -> float:
        return fit.error_model_score(rows)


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
            loss = counts @ np.concatenate([part.residual**2 - part.excess for part in parts])
            total = counts @ (values - np.average(values, weights=counts)) ** 2
            scores.append(1 - loss / total if total > 0 else float(loss == 0))
        return float(np.mean(scores))


error_model_scorer = _ErrorModelScorer()
corrected_r2_scorer = _CorrectedR2Scorer()


def error_model_is_identified(search: BaseEstimator) -> bool:
    """Tell whether a search with `error_model_scorer` found anything. If not, warn of why.

    Parameters
    ----------
    search : GridSearchCV or RandomizedSearchCV
        A finished search, whose test folds do not overlap.

    Returns
    -------
    bool
        False if the scores are too flat to choose among the candidates, or if even the best one
        fails its test. Berkson's likelihood can show only the first.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_eiv import AdditiveEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> from sklearn_eiv.metrics import error_model_is_identified, error_model_scorer
    >>> X, y = make_additive(5000, x_error_variance=0.4, latent="exponential", random_state=0)
    >>> grid = {"x_error_variance": [0, 0.2, 0.4]}
    >>> search = GridSearchCV(AdditiveEIVRegressor(), grid, scoring=error_model_scorer).fit(X, y)
    >>> search.best_params_, error_model_is_identified(search)
    ({'x_error_variance': 0.4}, True)
    """
    check_is_fitted(search, "cv_results_")
    scoring = search.scoring if isinstance(search.scoring, Mapping) else {"score": search.scoring}
    names = [name for name, scorer in scoring.items() if scorer is error_model_scorer]
    if not names:
        raise ValueError("The search was not run with scoring=error_model_scorer.")
    totals = search.cv_results_[f"mean_test_{names[0]}"] * search.n_splits_
    if not np.isfinite(totals).any():
        raise ValueError("No candidate of the search could be fitted and scored on every fold.")
    # A halving search scores its rounds on more and more rows, and picks from the last.
    numbers = np.asarray(search.cv_results_.get("iter", 0 * np.isfinite(totals)))
    rounds = [totals[(numbers == i) & np.isfinite(totals)] for i in np.unique(numbers)]
    rounds = [own for own in rounds if own.size]
    kind = record_type(getattr(search, "best_estimator_", search.estimator))
    if kind is not None and kind.scores_by_likelihood:
        # A flat curve rules out large variances, and leaves a plateau below them.
        flat = all(2 * (own.max() - np.median(own)) < 4 for own in rounds)
        reason = "The curve may be too straight"
    else:
        # Fisher's rule combines the folds' p-values. The levels are strict because the test is
        # liberal on heavy tails.
        best, worst = special.chdtrc(
            2 * search.n_splits_, [-rounds[-1].max(), -min(map(min, rounds))]
        )
        if best < 1e-4:
            warnings.warn(
                f"Even the best candidate fits badly (p = {best:.2g}). The truth may lie off the "
                "grid, the relation may be curved, or the residual variance may depend on X, which "
                "misleads this scorer.",
                ErrorModelWarning,
                stacklevel=2,
            )
            return False
        flat = worst > 1e-5 or max(map(np.ptp, rounds)) < 10
        reason = (
            "True X may be near normal (for additive errors) or gamma-shaped (for multiplicative)"
        )
    if flat:
        warnings.warn(
            f"The scores are too flat to choose an error model. {reason}, the rows too few, or the "
            "grid too narrow. Use clean validation rows, or report a sensitivity curve.",
            IdentificationWarning,
            stacklevel=2,
        )
    return not flat
