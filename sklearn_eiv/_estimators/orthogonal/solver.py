"""Gleser (1978) and Gallo (1981): the error covariance is ``sigma^2`` times a known shape.

Inner coordinates have already projected out the exact columns (Gallo 2.1). What remains is the
generalised eigenproblem of the moments W of the noisy columns and targets against the shape.
The r eigenvectors with the smallest eigenvalues are the fitted relations (Gleser 2.6'), and
the mean of those eigenvalues is ``sigma^2`` (2.8'). Either matrix may be singular, so the problem
is solved as a generalised singular value decomposition of their factors.

Throughout, ``e = y - B x`` is the residual, ``Omega`` its covariance under the shape, and
``u = x - G e`` the estimated true value (2.9), with gain ``G = cov(x error, e) Omega^-1``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._blocks.design import Design, unidentified
from ..._utils.linalg import Array, invert_triangular, psd_inverse, psd_root
from ..._utils.warnings import cite
from ...exceptions import IdentificationWarning


@dataclass(frozen=True)
class Pencil:
    """Eigenvectors over (noisy inner columns, targets), by rising ratio of data to error.

    ``V'WV = diag(data)`` and ``V' shape V = unit * diag(error)``, with ``data + error = 1``.
    """

    vectors: Array
    data: Array
    error: Array
    unit: float
    scale: Array  # the size of each variable


@dataclass(frozen=True)
class OrthogonalFit:
    """A solution. ``identified`` is False when it is merely least squares."""

    slopes: Array  # (rank, r) inner
    error_scale: float  # sigma^2
    shape: Array  # over (inner columns, targets)
    pencil: Pencil
    identified: bool
    notes: list[Warning]


@dataclass(frozen=True)
class Projection:
    """Moments of the residuals and estimated true values, at given slopes."""

    omega: Array  # (r, r)
    gain: Array  # (rank, r)
    residual_root: Array  # (rank + r, r): R'R is the mean of e e'
    latent_root: Array  # (rank + r, rank): likewise for u, and jointly with e
    remaining_error: Array  # (rank, rank): the shape of the error that remains in u

    def latent_covariance(self, error_scale: float) -> Array:
        """Gleser's Delta (2.13), with the factor n that the paper leaves out."""
        return self.latent_root.T @ self.latent_root - error_scale * self.remaining_error


def project(design: Design, shape: Array, slopes: Array) -> Projection:
    """Return the moments of e and u."""
    rank, r = slopes.shape
    relation = np.vstack([-slopes, np.eye(r)])
    product = shape @ relation
    omega = relation.T @ product
    gain = product[:rank] @ psd_inverse(omega)
    residual_root = np.vstack([design.least_squares - slopes, design.residual_root])
    latent_root = np.eye(rank + r, rank) - residual_root @ gain.T
    remaining_error = shape[:rank, :rank] - gain @ product[:rank].T
    return Projection(omega, gain, residual_root, latent_root, remaining_error)


def _decompose(design: Design, shape_root: Array) -> Pencil:
    """Return the generalised eigenvectors of W against the shape, from the factors of both."""
    q = design.rank - design.n_exact
    r = len(design.y_centre)
    root = np.eye(q + r)  # of W
    root[:q, q:] = design.least_squares[design.n_exact :]
    root[q:, q:] = design.residual_root
    scale = np.sqrt(np.einsum("ij,ij->j", root, root))
    scale[scale == 0] = 1.0
    error_root = shape_root[design.n_exact :].T / scale
    # The last of the r relations must have a cosine well below 1, or it merges with the rest.
    sizes = np.linalg.svd(error_root, compute_uv=False)[r - 1 :] if r > 1 else np.abs(error_root)
    size = float(sizes.max(initial=0)) or 1.0
    # The last rows decide the case of a relation that has neither residuals nor errors.
    basis, factor = np.linalg.qr(
        np.vstack([root / scale, error_root / size, 1e-14 * np.eye(q + r)])
    )
    _, cosines, rotation = np.linalg.svd(basis[: q + r])
    rotation = rotation[::-1].T
    sines = basis[q + r :] @ rotation
    vectors = invert_triangular(factor) @ rotation / scale[:, None]
    return Pencil(vectors, cosines[::-1] ** 2, np.einsum("ij,ij->j", sines, sines), size**2, scale)


def solve_orthogonal(design: Design, shape: Array) -> OrthogonalFit:
    """Fit the relations, for the error shape of ``(x..., y...)`` in the user's units."""
    p = len(design.noisy)
    r = len(design.y_centre)
    root = psd_root(shape)
    root = np.vstack([design.whiten.T @ root[:p], root[p:]])
    inner_shape = root @ root.T
    pencil = _decompose(design, root)
    error_scale = float((pencil.data[:r] / pencil.error[:r]).mean() / pencil.unit)
    if not design.residual_root.any():
        error_scale = 0.0
    slopes = design.least_squares.copy()
    problem = unidentified(design) or _check_degenerate(pencil, r)
    if problem is not None:
        return OrthogonalFit(slopes, error_scale, inner_shape, pencil, False, [problem])
    if design.rank > design.n_exact and design.residual_root.any():
        relations = pencil.vectors[:, :r]
        slopes[design.n_exact :] = -np.linalg.solve(relations[-r:].T, relations[:-r].T).T
    weak = _check_bounded(design, pencil, inner_shape, error_scale)
    return OrthogonalFit(slopes, error_scale, inner_shape, pencil, True, [weak] if weak else [])


def _eigenvalue_ratio(pencil: Pencil, r: int) -> float:
    """Return the largest eigenvalue of the relations over the smallest of the rest."""
    return float(pencil.data[r - 1] * pencil.error[r] / (pencil.error[r - 1] * pencil.data[r]))


def _check_degenerate(pencil: Pencil, r: int) -> IdentificationWarning | None:
    """Return a warning if the fit has no slopes: it is a tie, or it is vertical."""
    if len(pencil.data) == r:
        return None
    fallback = "The coefficients are the uncorrected ones, with no standard errors."
    if _eigenvalue_ratio(pencil, r) > 1 - 1e-9:
        return IdentificationWarning(
            cite(
                "slope-not-bounded",
                "The smallest eigenvalues are tied, so every direction fits equally well. "
                f"{fallback}",
            )
        )
    relations = pencil.vectors[:, :r] * pencil.scale[:, None]
    if r == 1:
        tilt = abs(relations[-1, 0]) / np.linalg.norm(relations)
    else:
        tilt = np.linalg.svd(np.linalg.qr(relations)[0][-r:], compute_uv=False)[-1]
    if tilt < 1e-8:
        return IdentificationWarning(
            cite(
                "slope-not-bounded",
                f"The best fit is vertical: it gives y no part in the relation. {fallback}",
            )
        )
    return None


def _check_bounded(
    design: Design, pencil: Pencil, shape: Array, scale: float
) -> IdentificationWarning | None:
    """Return a warning if the exact test for one slope would accept a tie or a vertical fit."""
    r = len(design.y_centre)
    if len(pencil.data) == r or design.dof <= 0 or scale == 0:
        return None
    critical = special.stdtrit(design.dof, 0.975) ** 2 / design.dof
    ratio = _eigenvalue_ratio(pencil, r)
    # sigma^2 over the eigenvalue of the best vertical fit, and over the next eigenvalue.
    vertical = scale * np.linalg.eigvalsh(shape[:-r, :-r])[-1]
    following = scale * pencil.unit * pencil.error[r] / pencil.data[r]
    if (1 - ratio) ** 2 < 4 * ratio * critical:
        trouble = "The smallest eigenvalues are nearly tied"
    elif following * (2 - vertical) < vertical and (
        (1 - vertical) * (vertical - following) < critical * vertical**2
    ):
        trouble = "A vertical fit is nearly as good as this one"
    else:
        return None
    return IdentificationWarning(
        cite(
            "slope-not-bounded",
            f"{trouble}, so the data do not bound the coefficients at the 95% level. Do not rely "
            "on the estimate or its standard errors; exact_test and slope_confidence_set remain "
            "valid.",
        )
    )


def removed_covariance(design: Design, fit: OrthogonalFit) -> Array:
    """Return the observed covariance of X less Gleser's Delta (2.13), in the user's units."""
    latent = project(design, fit.shape, fit.slopes).latent_covariance(fit.error_scale)
    loadings = design.loadings()
    return loadings.T @ (np.eye(design.rank) - latent) @ loadings
