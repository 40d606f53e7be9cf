"""The course of a fit for the estimators that need only second moments, whole or in chunks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._core.blocks import Rows
from .._core.design import Design, make_design
from .._core.linalg import Array
from .._core.moments import Moments
from .._input.chunks import ChunkedRows
from .._input.columns import Columns
from .._input.data import Data, Scan, merge_scans, read_data, scan
from .._input.parameters import check_choice, check_flag
from .._solvers.corrected import CorrectedFit
from ..exceptions import ErrorModelError
from .coefficients import COVARIANCE_NAMES
from .linear import LinearFit, LinearRegressor
from .regressor import PREDICT_FROM
from .state import State, column_state

SECOND_PASS = (
    "this covariance needs a second pass over the rows, which partial_fit does not keep. Call "
    "compute_covariance(chunks) with the same chunks, or fit on all rows (a Dask array if they do "
    "not fit in memory)."
)


@dataclass(frozen=True)
class ErrorModel:
    """The checked parameters of a fit."""

    names: list[str]  # of the terms
    noisy: Array  # (terms,) bool, per-row errors aside
    constant: Array  # the additive error covariance of (terms..., targets...)
    expand: Callable[[Array], Array] | None


def corrected_state(design: Design, fit: CorrectedFit, y_error_variance: float = 0.0) -> State:
    """Hwang's residual variance (3.7) and R*^2."""
    total = float(design.moments.covariance[-1, -1])
    r2 = 1 - fit.residual_variance / total if total > 0 else float(fit.residual_variance == 0)
    variance = max(fit.residual_variance - y_error_variance, 0.0)
    return {
        "residual_variance_": variance,
        "corrected_r2_": r2,
        "_statistics": {"Residual variance": variance, "Corrected R^2": r2},
    }


class MomentRegressor(LinearRegressor):
    """Subclasses supply `_read_model` and `_solve`."""

    _cov_types: ClassVar[tuple[str | None, ...]] = ("model", "robust", None)
    _multi_output = False
    _result_names = frozenset(
        {
            *("coef_", "intercept_", "naive_coef_", "naive_intercept_", "term_names_", "warnings_"),
            *("latent_mean_", "latent_covariance_", "residual_variance_", "corrected_r2_"),
            *("error_scale_", "error_covariance_", "x_error_variance_", "y_error_variance_"),
            *COVARIANCE_NAMES,
        }
    )

    def _read_model(self, data: Data, errors: Mapping[str, Any]) -> ErrorModel:
        raise NotImplementedError

    def _solve(
        self, model: Any, design: Design, error_mean: Array, rows: Rows | None, notes: list[Warning]
    ) -> tuple[LinearFit, State]:
        """Return the fit and the state that is the subclass's own. ``rows`` may be gone."""
        raise NotImplementedError

    def _uses_sandwich(self) -> bool:
        return self.cov_type == "robust" or self.weight_type == "sampling"

    def _prepare(self, data: Data, errors: Mapping[str, Any]) -> ErrorModel:
        check_flag(self.fit_intercept, "fit_intercept")
        check_choice(self.weight_type, "weight_type", ("frequency", "sampling"))
        check_choice(self.predict_from, "predict_from", PREDICT_FROM)
        check_choice(self.cov_type, "cov_type", self._cov_types)
        return self._read_model(data, errors)

    def _read(self, X: Any, y: Any, sample_weight: Any, errors: Mapping[str, Any]) -> Data:
        return read_data(
            X, y, sample_weight, errors, multi_output=self._multi_output, allow_lazy=True
        )

    def _fit(self, X: Any, y: Any, sample_weight: Any, errors: Mapping[str, Any]) -> Self:
        data = self._read(X, y, sample_weight, errors)
        model = self._prepare(data, errors)
        data = data.with_terms(model.expand)
        state, notes, _ = self._results(data, model, scan(data, model.constant), errors, data.rows)
        self._store(state, notes)
        return self

    def _results(
        self, data: Data, model: ErrorModel, seen: Scan, errors: Iterable[str], rows: Rows | None
    ) -> tuple[State, list[Warning], bool]:
        """Return the state, the warnings, and whether the coefficients are identified."""
        noisy, error_mean = model.noisy, model.constant
        if seen.error_total is not None:
            error_mean = seen.error_total / seen.moments.weight
            noisy = noisy | (error_mean.diagonal()[:-1] > 0)
        design = make_design(
            seen.moments,
            model.names,
            noisy,
            fit_intercept=bool(self.fit_intercept),
            sampling=self.weight_type == "sampling",
        )
        notes: list[Warning] = []
        fit, own = self._solve(model, design, error_mean, rows, notes)
        state = self._linear_state(data, design, fit, notes, rows)
        state["_statistics"].update(own.pop("_statistics"))
        if errors:
            state.update(_error_constant=model.constant, _row_error_names=sorted(errors))
        state.update(own, **_running_state(data, model, seen, errors))
        self._amend(state)
        return state, notes, fit.covariance is not None

    def _amend(self, state: State) -> None:
        """Adjust the finished state, if the subclass needs to."""

    def _seen_so_far(self) -> Scan:
        seen = self._seen
        return Scan(Moments(**seen["moments"]), seen["error_total"], seen["n_rows"])

    def _check_continues(
        self, X: Any, data: Data, model: ErrorModel, errors: Iterable[str]
    ) -> None:
        """Require a chunk to be of the kind seen so far."""
        self._check_columns(X)
        seen = self._seen
        if data.targets.count != len(seen["targets"]):
            raise ValueError(
                f"y has {data.targets.count} target(s); earlier rows had {len(seen['targets'])}."
            )
        if (
            data.targets.names is not None
            and seen["named_targets"]
            and data.targets.names != seen["targets"]
        ):
            raise ValueError(
                f"y has columns {data.targets.names}; earlier rows had {seen['targets']}."
            )
        if sorted(errors) != seen["errors"]:
            raise ValueError(
                f"This chunk has the per-row errors {sorted(errors)}, and earlier rows had "
                f"{seen['errors']}. Give the same ones with every chunk."
            )
        if not np.array_equal(_fingerprint(data, model, errors), seen["fingerprint"]):
            raise ValueError(
                "degree, noise or a stated error has changed since earlier rows were summed with "
                "it. Start again with a clone."
            )

    def _as_first_seen(self, data: Data) -> Data:
        """The data with the column names and the shape of y that the first chunk had."""
        seen = self._seen
        names = seen["targets"] if seen["named_targets"] else None
        return Data(
            data.rows,
            self._fitted_columns(),
            Columns(len(seen["targets"]), names, "y"),
            seen["y_is_2d"],
        )

    def _partial_fit(self, X: Any, y: Any, sample_weight: Any, errors: Mapping[str, Any]) -> Self:
        data = self._read(X, y, sample_weight, errors)
        continuing = "_seen" in vars(self)
        model = self._prepare(self._as_first_seen(data) if continuing else data, errors)
        if continuing:
            self._check_continues(X, data, model, errors)
            data = self._as_first_seen(data)
        seen = scan(data.with_terms(model.expand), model.constant, min_rows=1)
        if continuing:
            seen = merge_scans(self._seen_so_far(), seen)
        held: dict[str, Any] = {"no_room": False}
        if seen.moments.count < 2:
            held["reason"] = "At least 2 rows with a weight above zero are needed."
        else:
            try:
                state, notes, identified = self._results(data, model, seen, errors, None)
            except ErrorModelError as error:
                held = {"no_room": True, "reason": str(error)}
            else:
                if not notes:
                    self._store(state)
                    return self
                if identified:
                    held.update(state=state, notes=notes)
                else:
                    held["reason"] = str(notes[0]).split(" The coefficients are")[0]
        running = _running_state(data, model, seen, errors)
        self._replace_state({**column_state(data.columns), **running, "_held": held})
        return self

    def compute_covariance(self, chunks: Iterable[tuple] | Callable[[], Iterable[tuple]]) -> Self:
        """Pass over the rows given to ``partial_fit`` again, for the standard errors.

        Parameters
        ----------
        chunks : iterable or callable
            The same rows, in any order and chunking, as tuples ``(X, y)`` or
            ``(X, y, fit_params)``. Sampling weights and ``predict_from="observed"`` need two
            passes, so give a list then, or a function that returns a new iterator.

        Returns
        -------
        self
            The estimator, now as if ``fit`` had seen all the rows.
        """
        self._check_fitted()
        errors, seen = dict.fromkeys(self._seen["errors"], True), self._seen_so_far()
        rows = ChunkedRows(chunks, self._read_chunk, seen.moments)
        data = self._as_first_seen(Data(rows, Columns(0), Columns(0), False))
        state, notes, _ = self._results(data, self._prepare(data, errors), seen, errors, rows)
        self._store(state, notes)
        return self

    def _read_chunk(self, X: Any, y: Any, sample_weight: Any = None, **errors: Any) -> Data:
        data = self._read(X, y, sample_weight, errors)
        model = self._prepare(self._as_first_seen(data), errors)
        self._check_continues(X, data, model, errors)
        return data.with_terms(model.expand)


def _fingerprint(data: Data, model: ErrorModel, errors: Iterable[str]) -> Array:
    """Numbers that change when a parameter does that is part of the running sums."""
    terms = np.ones((1, data.columns.count))
    terms = terms if model.expand is None else model.expand(terms)
    return np.append(terms, model.constant if errors else [])


def _running_state(data: Data, model: ErrorModel, seen: Scan, errors: Iterable[str]) -> State:
    """What ``partial_fit`` continues from."""
    return {
        "n_samples_seen_": seen.n_rows,
        "_seen": {
            "moments": dict(vars(seen.moments)),
            "error_total": seen.error_total,
            "n_rows": seen.n_rows,
            "errors": sorted(errors),
            "targets": data.targets.labels,
            "named_targets": data.targets.names is not None,
            "y_is_2d": data.y_is_2d,
            "fingerprint": _fingerprint(data, model, errors),
        },
    }
