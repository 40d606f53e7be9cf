"""The course of a SIMEX fit, which the regressor and the classifier share."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import get_tags

from .._core.design import make_design, unidentified
from .._core.linalg import Array, psd_root
from .._core.parallel import run_tasks
from .._core.random import spawn_seeds
from .._input.columns import Columns
from .._input.constant_errors import read_numbers
from .._input.data import check_column_names, read_data, scan
from .._input.mixed import numeric_part, take_rows
from .._input.parameters import check_choice, check_integer
from .._input.simex_errors import SimexErrors, read_simex_errors
from .._input.tables import Table, column_names, row_index
from .._solvers.corrected import has_room, no_room
from .._solvers.extrapolation import EXTRAPOLANTS, extrapolate, monte_carlo_error
from .._solvers.frame import Frame, typical_moments
from .._solvers.multiplicative import centred_columns, noise_moment, restate_noise
from .._solvers.simex import Noise, stefanski_cook
from .._solvers.simex_glm import Glm
from ..exceptions import IdentificationWarning, UnavailableError
from .coefficients import COVARIANCE_NAMES, CoefficientEstimator, covariance_state
from .from_design import checked_covariance, naive_stderr, parameter_maps
from .refit import final_step, seeded_clone
from .simex_naive import as_dense, base_input, base_parameters, fit_naive, wants_raw_input
from .simex_refits import Pair, Refitter
from .state import State, column_state

NO_COEFFICIENTS = (
    "the base estimator has no coefficients. Use sklearn_eiv.inference.bootstrap with a statistic, "
    "such as a prediction."
)
NO_FORMULA = (
    "SIMEX has them only for unpenalised LinearRegression, PoissonRegressor(alpha=0) and binary "
    "LogisticRegression(C=np.inf). Use sklearn_eiv.inference.bootstrap."
)
NEGATIVE = (
    "a variance extrapolates to below zero. Raise n_repeats, or use "
    "sklearn_eiv.inference.bootstrap."
)
RANK_CHANGED = (
    "The added noise changes which terms are constant or collinear with others, so the refits are "
    "not of the same model and their extrapolation cannot be trusted. Drop the redundant terms, or "
    "centre a column before taking its powers."
)


class BaseSimex(MetaEstimatorMixin, CoefficientEstimator):
    """Subclasses supply `_read_target`."""

    __metadata_request__fit: ClassVar = {"x_error_std": True}
    __metadata_request__predict: ClassVar = {"x_error_std": True}

    def __init__(
        self,
        estimator: Any,
        *,
        x_error_variance: Any = None,
        noise_variance: Any = None,
        levels: ArrayLike = (0.5, 1.0, 1.5, 2.0),
        n_repeats: int = 100,
        extrapolant: str = "quadratic",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.x_error_variance = x_error_variance
        self.noise_variance = noise_variance
        self.levels = levels
        self.n_repeats = n_repeats
        self.extrapolant = extrapolant
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags, base = super().__sklearn_tags__(), get_tags(self.estimator)
        # Missing values are the base's business in exact columns, and an error in noisy ones.
        no_errors = self.x_error_variance is None and self.noise_variance is None
        tags.input_tags.allow_nan = base.input_tags.allow_nan and no_errors
        tags.target_tags.positive_only = base.target_tags.positive_only
        return tags

    def _read_target(self, y: Any) -> Table:
        raise NotImplementedError

    def _levels(self) -> Array:
        """The levels in order, after the 0 that stands for the data as given."""
        check_choice(self.extrapolant, "extrapolant", EXTRAPOLANTS)
        levels = read_numbers(self.levels, "levels")
        if levels.ndim != 1 or not (np.isfinite(levels) & (levels >= 0)).all():
            raise ValueError(f"levels must be a list of numbers above 0; got {self.levels!r}.")
        levels, needed = np.union1d(levels, [0.0]), 1 if self.extrapolant == "linear" else 2
        if len(levels) <= needed:
            raise ValueError(f"The {self.extrapolant} extrapolant needs {needed} levels above 0.")
        return levels

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
    ) -> Self:
        """Refit the base with more and more noise, and extrapolate to none.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. Exact columns may hold whatever the base accepts, such as text.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts. Rows are repeated by them, up to 50,000 more rows, so that each copy gets its
            own noise. What is left of the weights goes to the base, or a Pipeline's last step.
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's additive error standard deviation; 0 means exact. A DataFrame may hold
            only the noisy columns, by name.

        Returns
        -------
        self
            The fitted estimator.
        """
        levels, n_pairs = self._levels(), (check_integer(self.n_repeats, "n_repeats", 1) + 1) // 2
        if get_tags(self.estimator).estimator_type not in (get_tags(self).estimator_type, None):
            raise ValueError(
                f"estimator must be a {get_tags(self).estimator_type}; got {self.estimator!r}."
            )
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        # Kept, because get_params can fail on a base that an older scikit-learn saved.
        raw = wants_raw_input(self.estimator)
        table, target = base_input(X, raw), self._read_target(y)
        check_column_names(X)
        columns = Columns(table.shape[1], column_names(X))
        tables = {"X": Table(table, None, row_index(X)), "y": target}
        stated = x_error_std, self.x_error_variance, self.noise_variance
        errors = read_simex_errors(columns, tables, sample_weight, *stated)
        if errors.weight is not None and errors.noisy.any():
            copies, errors = errors.with_counts_as_rows()
            table, target = take_rows(table, copies), Table(target.values[copies])
        numeric, kept = numeric_part(table, errors.noisy)
        notes: list[Warning] = []
        state = {**column_state(columns), **_latent_state(numeric, kept, errors, columns, notes)}
        *seeds, own = spawn_seeds(self.random_state, n_pairs + 1)
        naive = seeded_clone(self.estimator, int(own.generate_state(1)[0]))
        steps, glm = fit_naive(naive, table, target.values, errors.weight)
        step = final_step(naive)
        pairs: list[Pair] = []
        if errors.noisy.any():
            refit = Refitter(
                steps,
                step,
                table,
                target.values,
                errors.weight,
                np.flatnonzero(errors.noisy).tolist(),
                _noise(errors),
                levels[1:],
                glm,
                keep_models="coef_" not in vars(step),
                raw_input=raw,
            )
            task = refit.task(numeric, kept)
            pairs = run_tasks(task, seeds, self.n_jobs, "SIMEX" if self.verbose else None)
        if any(pair.rank_changed for pair in pairs):
            notes.append(IdentificationWarning(RANK_CHANGED))
        state.update(
            naive_estimator_=naive, levels_=levels, _extrapolant=self.extrapolant, _raw_input=raw
        )
        if hasattr(step, "classes_"):
            state["classes_"] = step.classes_
        if hasattr(step, "coef_"):
            state.update(self._coefficient_state(naive, columns, levels, pairs, notes))
            state.update(self._inference_state(state, partial(steps, table), glm, pairs, notes))
            state["_error_model"] = errors.words(columns.labels)
        else:
            state["_absent"] = dict.fromkeys(
                ("coef_", "intercept_", *COVARIANCE_NAMES), NO_COEFFICIENTS
            )
        if pairs and "coef_" not in vars(step):
            by_level = zip(*(pair.models for pair in pairs), strict=True)
            state["estimators_"] = [[model for two in level for model in two] for level in by_level]
        else:
            state["estimator_"] = corrected = deepcopy(naive)
            if pairs:
                vars(final_step(corrected)).update(_shaped(step, state["_path_end"]))
        self._store(state, notes)
        return self

    def _coefficient_state(
        self, naive: Any, columns: Columns, levels: Array, pairs: list[Pair], notes: list[Warning]
    ) -> State:
        step = final_step(naive)
        start, names = base_parameters(step), _term_names(naive, columns)
        path, error = np.tile(start, (len(levels), 1, 1)), np.zeros_like(start)
        if pairs:
            means = np.array([pair.params for pair in pairs]).mean(axis=2)
            path[1:] = means.mean(axis=0)
            error = monte_carlo_error(levels, start, means, self.extrapolant)
        curve = extrapolate(levels, path, self.extrapolant)
        if curve.pole.any():
            listed = np.array(["intercept", *names])[curve.pole.reshape(start.shape).any(axis=0)]
            notes.append(pole_warning(", ".join(listed)))
        end, at_levels = curve.at(), [_shaped(step, params) for params in path]
        labels = getattr(step, "classes_", range(len(start)))
        if len(labels) != len(start):
            labels = range(len(start))
        return {
            **_shaped(step, end),
            **_shaped(step, start, "naive_{}_"),
            **_shaped(step, error, "{}_mc_stderr_"),
            "coef_path_": np.array([values["coef_"] for values in at_levels]),
            "intercept_path_": np.array([values["intercept_"] for values in at_levels]),
            "term_names_": np.array(names, dtype=object),
            "_path": path,
            "_path_end": end,
            "_target_names": [str(label) for label in labels] if len(start) > 1 else None,
            "_statistics": {
                "Base": type(step).__name__,
                "Extrapolant": f"{self.extrapolant}, from {2 * len(pairs)} refits at each level",
                "Monte Carlo error of the coefficients": " ".join(
                    f"{e:.2g}" for e in error[0, 1:9]
                ),
            },
        }

    def _inference_state(
        self,
        state: State,
        terms: Callable[[], Any],
        glm: Glm | None,
        pairs: list[Pair],
        notes: list[Warning],
    ) -> State:
        naive, levels, path = state["naive_estimator_"], state["levels_"], state["_path"]
        step = final_step(naive)
        has_intercept = bool(getattr(step, "fit_intercept", hasattr(step, "intercept_")))
        is_2d, k = np.ndim(state["coef_"]) == 2, path.shape[2] - 1 + has_intercept
        if glm is None:
            return covariance_state(NO_FORMULA, np.eye(k, 0), np.eye(k, 0), 1, has_intercept, is_2d)
        design = glm.design
        own: State = {"_family": glm.family, "_centre": design.centre}
        jacobian, null = parameter_maps(design)

        def compute() -> Array:
            if glm.family == "linear":
                covariance = glm.linear_covariance(design)
                variances = np.full(len(levels), glm.residual_variance(design))
                if pairs:
                    variances[1:] = np.mean([pair.residual_variance for pair in pairs], axis=0)
                scatter = float(extrapolate(levels, variances, self.extrapolant).at())
                own["_scatter_variance"] = max(scatter, 0)
            else:
                covariance = glm.covariance(as_dense(terms()), path[0, 0])
            own["_naive_stderr"] = naive_stderr(jacobian, covariance)
            model_based = np.tile(covariance, (len(levels), 1, 1))
            if pairs:
                model_based[1:] = np.mean([pair.covariance for pair in pairs], axis=0)
            draws = np.array([pair.params for pair in pairs]).reshape(
                -1, len(levels) - 1, 2, path.shape[2]
            )
            return stefanski_cook(glm, levels, draws, model_based, self.extrapolant)

        if 0 < len(pairs) < 25:
            own["_advice"] = ["With n_repeats below 50 the standard errors are themselves noisy."]
        inner = checked_covariance(design, "model", compute, design.n_params, notes, NEGATIVE)
        dof = design.dof if glm.family == "linear" else np.inf
        return {**covariance_state(inner, jacobian, null, dof, has_intercept, is_2d), **own}

    def _params(self, prefix: str = "") -> Array:
        if "coef_" not in vars(self):
            raise UnavailableError(f"There is nothing to summarise: {NO_COEFFICIENTS}")
        return super()._params(prefix)


def pole_warning(subject: str) -> IdentificationWarning:
    """The warning for a rational fit that cannot be followed to level -1."""
    return IdentificationWarning(
        f"The rational extrapolant has a pole in the way for {subject}, so the quadratic is used "
        "there. The stated error may be too large, or the trend lost in Monte Carlo error."
    )


def _shaped(step: Any, params: Array, pattern: str = "{}_") -> State:
    """Parameters in the shapes of the step's own."""
    intercept = params[:, 0].copy() if np.ndim(step.coef_) == 2 else float(params[0, 0])
    coef = params[:, 1:].reshape(np.shape(step.coef_)).copy()
    return {pattern.format("coef"): coef, pattern.format("intercept"): intercept}


def _term_names(naive: Any, columns: Columns) -> list[str]:
    count, names = base_parameters(final_step(naive)).shape[1] - 1, columns.labels
    while naive is not final_step(naive):
        try:
            names = list(naive[:-1].get_feature_names_out(names)) if len(naive) > 1 else names
        except (AttributeError, ValueError):
            names = []
        naive = naive[-1]
    return names if len(names) == count else Columns(count).labels


def _noise(errors: SimexErrors) -> Noise:
    noisy = errors.noisy
    root = psd_root((errors.additive + errors.log_covariance)[np.ix_(noisy, noisy)])
    row_std = None if errors.row_std is None else errors.row_std.compress(noisy, axis=1)
    return Noise(root, row_std, errors.share.diagonal()[noisy] > 0)


def _latent_state(
    X: Array, kept: list[int], errors: SimexErrors, columns: Columns, notes: list[Warning]
) -> State:
    """Check that the numeric columns X have room for the errors, and keep their moments."""
    if not kept:
        return {"_numeric": kept}
    pick = np.ix_(kept, kept)
    weight, share, additive = errors.weight, errors.share[pick], errors.mean_additive[pick]
    moments = scan(read_data(X, np.zeros(len(X)), weight)).moments
    design = make_design(moments, [columns.labels[j] for j in kept], errors.noisy[kept])
    notes += centred_columns(design, share)
    if errors.row_std is not None:
        # A few huge error bars must neither make the errors impossible nor set the moments.
        rows = read_data(X, np.zeros(len(X)), weight, {"x_error_std": errors.row_std[:, kept]}).rows
        typical = typical_moments(rows, Frame(design, np.zeros((len(kept) + 1,) * 2)))
        additive, mean, observed = typical.error[:-1, :-1], typical.mean, typical.covariance
    else:
        mean, observed = moments.mean[:-1], moments.covariance[:-1, :-1]
    error = noise_moment(design, share) + additive
    if unidentified(design) is None and not has_room(design, error):
        raise no_room(design, error, partial(restate_noise, share, error))
    return {"_numeric": kept, "_latent_moments": (mean, observed - error, observed)}
