"""From a generalised linear fit in inner coordinates to what users see."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.coefficients import Coefficients, make_covariance
from ..._base.coefficients_from_design import naive_stderr, parameter_maps
from ..._blocks.design import Design
from ..._covariance.satterthwaite import CovarianceEstimate
from ..._solvers.glm import GlmFit, unbounded_parameters
from ..._solvers.glm_families import Family
from ..._utils.linalg import Array


@dataclass(frozen=True)
class Naive:
    """The uncorrected fit, which may have a design of its own."""

    design: Design
    params: Array
    covariance: Array | None  # inner
    dof: float = np.inf


def glm_coefficients(
    design: Design,
    family: Family,
    fit: GlmFit,
    inner: CovarianceEstimate | str,
    dof: Array | float,
    naive: Naive,
    classes: Array | None,
) -> tuple[Coefficients, Array | None]:
    """Also return the naive fit's covariance, in the inner coordinates of this one."""
    jacobian, null = parameter_maps(design)
    basis = family.contrasts
    if fit.unbounded.size:
        null = np.hstack([null, np.eye(len(null))[:, unbounded_parameters(design, fit)]])
    if not isinstance(inner, str):
        inner = replace(inner, matrix=_of_classes(basis, np.eye(design.n_params), inner.matrix))
    covariance = make_covariance(inner, jacobian, null, np.inf, len(basis))
    if not isinstance(covariance, str) and not isinstance(inner, str) and inner.tails is None:
        each = np.resize(dof, len(covariance.dof)).astype(float)
        covariance = replace(covariance, dof=np.where(each > 0, each, np.nan))
    naive_jacobian = naive.design.to_parameters()
    stderr = None
    naive_inner = None
    if naive.covariance is not None:
        same = np.eye(naive.design.n_params)
        stderr = naive_stderr(naive_jacobian, _of_classes(basis, same, naive.covariance))
        naive_inner = _of_classes(basis, _between(naive.design, design), naive.covariance)
    table = Coefficients(
        terms=list(design.names),
        params=basis @ fit.params @ jacobian.T,
        naive=basis @ naive.params @ naive_jacobian.T,
        null=null,
        covariance=covariance,
        has_intercept=design.fit_intercept,
        targets=list(map(str, classes)) if classes is not None and len(classes) > 2 else None,
        is_2d=classes is not None,
        naive_stderr=stderr,
        naive_dof=naive.dof,
    )
    return table, naive_inner


def _of_classes(basis: Array, change: Array, covariance: Array) -> Array:
    """Return a covariance in terms of all classes, after a change of inner parameters."""
    whole = np.kron(basis, change)
    return whole @ covariance @ whole.T


def _between(first: Design, second: Design) -> Array:
    """Return the map from one design's inner parameters to another's."""
    if first is second:
        return np.eye(first.n_params)
    basis = first.to_coefficients()
    change = first.padded(second.loadings() @ basis, 1.0)
    if first.fit_intercept:
        change[0, 1:] = (second.centre - first.centre) @ basis
    return change
