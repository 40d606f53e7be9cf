"""The options, rows and errors of a logistic or Poisson fit, read and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..._blocks.design import Design, make_design
from ..._input.class_labels import check_classes
from ..._input.errors.additive import AdditiveErrors, additive_errors
from ..._input.errors.spec import read_error_spec
from ..._input.fit_data import Data, Scan, scan
from ..._solvers.glm_families import Family, Poisson, logistic
from ..._utils.linalg import Array
from ..._utils.params import check_width


@dataclass(frozen=True, kw_only=True)
class Options:
    """The constructor's parameters, other than the errors."""

    method: str
    max_iter: int
    tol: float
    fit_intercept: bool
    sampling: bool  # whether the weights are survey weights
    predicts_from_observed: bool
    cov_type: str | None  # the sandwich to use if some error is stated
    cov_type_without_error: str | None


@dataclass(frozen=True)
class Problem:
    """Everything that the solver needs."""

    data: Data
    classes: Array | None  # None for counts
    family: Family
    scan: Scan
    errors: AdditiveErrors
    design: Design
    options: Options
    cov_type: str | None  # the sandwich that is used

    @property
    def error_covariance(self) -> Array:
        """The error covariance of X's columns, averaged over the rows."""
        return self.errors.mean[:-1, :-1]


def read_problem(
    data: Data, classes: Array | None, stated: Mapping[str, object], options: Options
) -> Problem:
    """Read the ``stated`` errors, make a first pass over the rows, and return the problem."""
    scanned, errors = _scan_with_errors(data, stated)
    labels = data.columns.labels
    if classes is None:
        family: Family = Poisson()
    else:
        check_classes(classes)
        family = logistic(len(classes))
    check_width(family.size * len(labels), "coefficients")

    error_covariance = errors.mean[:-1, :-1]
    cov_type = options.cov_type if error_covariance.any() else options.cov_type_without_error
    design = make_design(
        scanned.moments,
        labels,
        error_covariance.diagonal() > 0,
        fit_intercept=options.fit_intercept,
        sampling=options.sampling,
    )
    design = replace(design, leverage=cov_type == "hc3", clustered=data.clustered)
    return Problem(data, classes, family, scanned, errors, design, options, cov_type)


def _scan_with_errors(data: Data, stated: Mapping[str, object]) -> tuple[Scan, AdditiveErrors]:
    """Return the first pass, and the errors, whose mean over the rows depends on that pass."""
    spec = read_error_spec(stated, data.columns, data.per_row_names)
    constant = spec.constant
    scanned = scan(data, constant if data.per_row_names else None)
    mean = constant
    if scanned.error_total is not None:
        mean = scanned.error_total / scanned.moments.weight
    return scanned, additive_errors(spec, constant, mean, scanned.moments)
