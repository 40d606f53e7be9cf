"""One reader for every way of stating the errors of X's columns.

To add a kind of error, name its parameter in `ERROR_PARAMETERS`, give `ErrorSpec` a field for it,
read it in `read_error_spec`, and let `ErrorSpec.sources` report its columns. Conflicts with other
descriptions are then refused, and the checks and searches see it.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._blocks.row_errors import joint_covariance
from ..._utils.linalg import Array, is_diagonal, variances
from ..._utils.params import check_one_description
from ..columns import Columns
from .constant import read_covariance, read_reliability, read_variances
from .measured import MeasuredError

# The constructor parameters that give each column of X a size of error,
COLUMN_ERRORS = "x_error_variance", "reliability", "noise_variance"
# and all that state an error of X which an estimator then corrects for.
ERROR_PARAMETERS = (*COLUMN_ERRORS, "noise")


def stated_parameters(estimator: object) -> dict[str, object]:
    """Return those of an estimator's `ERROR_PARAMETERS` that it has, and that are not None."""
    values = {name: vars(estimator).get(name) for name in ERROR_PARAMETERS}
    return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class ErrorSpec:
    """The stated errors, checked. Both covariances are ``(p, p)``, or both are their diagonals."""

    columns: Columns
    stated: Mapping[str, object]  # the parameters as they were given
    per_row: list[str]  # the names of the per-row errors that ``fit`` was given
    additive: Array  # the covariance of additive errors that are the same in every row
    unreliability: Array | None  # (p,) 1 - reliability, if that was stated
    factor_covariance: Array  # of the multiplicative factors, from noise_variance

    @cached_property
    def share(self) -> Array:
        """``1 - 1/M``, where M is the factors' second moment: the noise's share of ``E[w w']``."""
        return self.factor_covariance / (1 + self.factor_covariance)

    @property
    def constant(self) -> Array:
        """The covariance of the constant additive errors of ``(x..., y)``, with y exact."""
        return joint_covariance(self.additive)

    @property
    def additive_name(self) -> str:
        """The argument that states the additive errors."""
        stated = [name for name in ("x_error_variance", "reliability") if name in self.stated]
        return stated[0] if stated else "x_error_std"

    @property
    def has_additive_error(self) -> Array:
        """Which columns have a constant additive error, by a variance or by a reliability."""
        has_variance = variances(self.additive) > 0
        return has_variance if self.unreliability is None else self.unreliability > 0

    @property
    def noisy(self) -> Array:
        """Which columns have a constant error of any kind."""
        return self.has_additive_error | (variances(self.factor_covariance) > 0)

    @property
    def is_pooled(self) -> bool:
        """Whether one number gives the additive error of every column."""
        return bool(np.isscalar(self.stated.get(self.additive_name)))

    @property
    def measured_dof(self) -> int | None:
        """The degrees of freedom of the additive errors, if ``from_validation`` measured them."""
        value = self.stated.get(self.additive_name)
        return value.dof if isinstance(value, MeasuredError) else None

    def sources(self, has_row_errors: Array | bool = False) -> dict[int, str]:
        """Return the argument that states each noisy column's error, by the column's position."""
        additive = np.flatnonzero(self.has_additive_error | has_row_errors).tolist()
        multiplicative = np.flatnonzero(variances(self.factor_covariance) > 0).tolist()
        sources = dict.fromkeys(additive, self.additive_name)
        return dict(sorted((sources | dict.fromkeys(multiplicative, "noise_variance")).items()))

    def mentioned(self) -> dict[int, str]:
        """Return the parameter that names each column, if only to say that its error is zero."""
        mentioned: dict[int, str] = {}
        for name in COLUMN_ERRORS:
            value = self.stated.get(name)
            if isinstance(value, Mapping):
                mentioned = dict.fromkeys(self.columns.positions(value, name), name) | mentioned
            elif np.isscalar(value):
                mentioned = dict.fromkeys(range(self.columns.count), name) | mentioned
        return mentioned

    def check_one_kind(self, has_row_errors: Array | bool = False) -> None:
        """Raise if a column has both kinds of error, given which ones have per-row errors."""
        additive = self.has_additive_error | has_row_errors
        labels = self.columns.labels
        check_one_kind(
            self.factor_covariance, additive, labels, "noise_variance", self.additive_name
        )


def check_one_kind(share: Array, additive: Array, labels: list[str], *names: str) -> None:
    """Refuse a column that is given both multiplicative and additive error."""
    both = np.flatnonzero((variances(share) > 0) & (variances(additive) > 0))
    if both.size:
        raise ValueError(
            f"{' and '.join(names)} both describe the error of column {labels[both[0]]!r}: give "
            "each column one kind."
        )


def read_error_spec(
    stated: Mapping[str, object],
    columns: Columns,
    per_row: Collection[str] = (),
    *,
    compact: bool = False,
) -> ErrorSpec:
    """Read the ``stated`` parameters, beside the names of the per-row errors.

    With ``compact``, covariances that are diagonal stay vectors, as very many columns need.
    """
    check_one_description(
        x_error_variance=stated.get("x_error_variance"),
        reliability=stated.get("reliability"),
        x_error_std="x_error_std" in per_row or None,
        error_cov="error_cov" in per_row or None,
    )
    check_one_description(noise_variance=stated.get("noise_variance"), noise=stated.get("noise"))
    read = read_variances if compact else read_covariance
    additive = read(stated.get("x_error_variance"), "x_error_variance", columns)
    noise = read(stated.get("noise_variance"), "noise_variance", columns)
    if additive.ndim != noise.ndim:
        additive, noise = (np.diag(part) if part.ndim == 1 else part for part in (additive, noise))
    if "noise_variance" in stated and noise.min() <= -1:
        raise ValueError(
            "noise_variance has a covariance of -1 or less: the mean product of two factors must "
            "be above 0."
        )
    unreliability = None
    if "reliability" in stated:
        unreliability = 1 - read_reliability(stated["reliability"], columns)
    spec = ErrorSpec(columns, stated, list(per_row), additive, unreliability, noise)
    if "noise_variance" in stated:
        spec.check_one_kind()
    return spec


def read_constant_part(
    columns: Columns, per_row: list[str], x_error_variance: object, y_error_variance: object = None
) -> Array:
    """Return the constant error covariance of ``(x..., y)``, for fits that have errors in y too."""
    stated = {} if x_error_variance is None else {"x_error_variance": x_error_variance}
    return with_y_errors(read_error_spec(stated, columns, per_row), y_error_variance)


def with_y_errors(spec: ErrorSpec, y_error_variance: object = None) -> Array:
    """Return `ErrorSpec.constant` with y's variance, once it is checked against per-row errors."""
    y_std, correlation, whole = (
        name in spec.per_row or None for name in ("y_error_std", "xy_error_corr", "error_cov")
    )
    check_one_description(y_error_variance=y_error_variance, y_error_std=y_std, error_cov=whole)
    check_one_description(xy_error_corr=correlation, error_cov=whole)
    constant = spec.constant
    target = Columns(1, None, "y", units=spec.columns.y_units)
    constant[-1:, -1:] = read_covariance(y_error_variance, "y_error_variance", target)
    if correlation:
        has_x_size = "x_error_variance" in spec.stated or "x_error_std" in spec.per_row
        if not has_x_size or (y_error_variance is None and not y_std):
            raise ValueError(
                "xy_error_corr needs the sizes of both errors: give x_error_std and y_error_std."
            )
        if not is_diagonal(constant):
            raise ValueError(
                "xy_error_corr cannot be combined with a correlated x_error_variance: give each "
                "row's whole covariance as error_cov."
            )
    return constant
