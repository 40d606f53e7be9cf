"""The coordinates that every solver works in.

The columns are centred, the redundant ones are dropped, and the rest are made orthonormal one
after another, exact columns first. In these *inner* coordinates the second moment of the
design is the identity and least squares is a cross-moment, so units, origins and conditioning
are dealt with once, here. Errors load on the trailing coordinates only.

A target's inner parameters are its level at the centre (if an intercept is fitted) followed by
one slope for each inner coordinate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import EPS, Array, invert_triangular, triangular_factor
from .._utils.warnings import cite
from ..exceptions import IdentificationWarning
from .moments import Moments
from .rows import Block, subtract_row


@dataclass(frozen=True)
class Design:
    """A least-squares problem in inner coordinates."""

    moments: Moments
    names: Sequence[str]
    fit_intercept: bool
    sampling: bool  # the weights are survey weights, not counts
    noisy: Array  # (terms,) bool
    kept: Array  # (rank,) the column behind each inner coordinate
    n_exact: int  # leading inner coordinates that carry no error
    centre: Array  # (terms,) zero without an intercept
    y_centre: Array  # (targets,)
    spread: Array  # (terms,) root mean square about the centre
    whiten: Array  # (terms, rank): inner = (X - centre) @ whiten
    least_squares: Array  # (rank, targets) inner slopes
    residual_root: Array  # (targets, targets): R'R is the mean square of their residuals
    null: Array  # (terms, dropped): changes of the coefficients that change no fitted value
    known_scatter: bool = False  # whether stated errors give the scatter, with no row to spare
    leverage: bool = False  # whether a sandwich allows for it
    clustered: bool = False  # whether the rows have labels, within which a sandwich sums

    @property
    def rank(self) -> int:
        return len(self.kept)

    @property
    def n_params(self) -> int:
        return self.rank + self.fit_intercept

    @property
    def n(self) -> float:
        """The sample size that inference uses."""
        return float(self.moments.count) if self.sampling else self.moments.weight

    @property
    def dof(self) -> float:
        return self.n - self.n_params

    @property
    def just_determined(self) -> bool:
        """Whether there is exactly a row for each parameter, and that is enough."""
        return self.known_scatter and self.dof == 0 and not self.null.size

    @property
    def residual_moment(self) -> Array:
        """The mean square of the least-squares residuals."""
        return self.residual_root.T @ self.residual_root

    @property
    def well_conditioned(self) -> bool:
        return bool(np.abs(self.whiten * self.spread[:, None]).max(initial=0) < 300)

    def centred(self, block: Block) -> tuple[Array, Array]:
        """A block's X and y about the centre, as new arrays."""
        return subtract_row(block.X, self.centre), block.y - self.y_centre

    def inner(self, centred: Array) -> Array:
        """The inner design of centred rows, with its column of ones."""
        return self.with_level(np.ones(len(centred)), centred @ self.whiten)

    def inner_columns(self, X: Array) -> Array:
        """The inner design of rows as given, transposed: ``(k, rows)``."""
        z = np.empty((self.n_params, len(X)))
        first = int(self.fit_intercept)
        z[:first] = 1
        np.matmul(self.whiten.T, subtract_row(X, self.centre).T, out=z[first:])
        return z

    def with_level(self, level: Array, slopes: Array) -> Array:
        """Put the intercept's column before the others, if there is an intercept."""
        return np.column_stack([level, slopes]) if self.fit_intercept else slopes

    def with_zero_level(self, slopes: Array | None) -> Array | None:
        """A change of the inner slopes, if there is one, as a change of the inner parameters."""
        return None if slopes is None else np.append(np.zeros(int(self.fit_intercept)), slopes)

    def padded(self, matrix: Array, level: float = 0.0) -> Array:
        """Border a matrix over the slopes with the intercept's row and column, if it has one."""
        if not self.fit_intercept:
            return matrix
        result = np.zeros((matrix.shape[0] + 1, matrix.shape[1] + 1))
        result[0, 0], result[1:, 1:] = level, matrix
        return result

    def loadings(self) -> Array:
        """The map from coefficients to inner slopes, ``(rank, terms)``."""
        loadings = np.zeros(self.whiten.shape[::-1])
        loadings[:, self.kept] = invert_triangular(self.whiten[self.kept])
        loadings[:, np.setdiff1d(np.arange(len(self.noisy)), self.kept)] = -loadings @ self.null
        return loadings

    def to_parameters(self) -> Array:
        """The map from a target's inner parameters to its intercept, if any, and coefficients."""
        basis = self.to_coefficients()
        jacobian = self.padded(basis, 1.0)
        if self.fit_intercept:
            jacobian[0, 1:] = -self.centre @ basis
        return jacobian

    def to_coefficients(self) -> Array:
        """The map from inner slopes to the coefficients of least norm in standardised units."""
        if not self.null.size:
            return self.whiten
        scale = np.where(self.spread > 0, self.spread, 1.0)[:, None]
        null = self.null * scale
        null, _ = np.linalg.qr(null / np.linalg.norm(null, axis=0))
        null[~self.null.any(axis=1)] = 0
        return self.whiten - null @ (null.T @ (self.whiten * scale)) / scale


def make_design(
    moments: Moments,
    names: Sequence[str],
    noisy: Array,
    *,
    fit_intercept: bool = True,
    sampling: bool = False,
    tol: float = 0.0,
) -> Design:
    """Build inner coordinates from the moments of ``[X y]``.

    A column is redundant if others explain it to within rounding, or ``tol`` of the spreads.
    """
    p, mean = len(noisy), moments.mean
    root = moments.factor / np.sqrt(moments.weight)
    if not fit_intercept:
        root, mean = triangular_factor(np.vstack([root, mean])), np.zeros_like(mean)
    spread = np.sqrt(np.einsum("ij,ij->j", root, root))
    # What is left of a redundant column is the rounding of the data and of the factorisation.
    stored = EPS * np.abs(mean)
    tolerance = max(tol, 1e-11) * spread + stored
    kept = np.argsort(noisy, kind="stable")
    factor = _select(root, kept, p)
    inverse = _inverse_if_independent(factor[:p, :p], tolerance[kept])
    if inverse is None:
        kept = _independent_columns(root, kept, tolerance)
        factor = _select(root, kept, p)
        inverse = invert_triangular(factor[: len(kept), : len(kept)])
    rank = len(kept)
    whiten = np.zeros((p, rank))
    whiten[kept] = inverse
    least_squares = factor[:rank, rank:]
    rounding = 50 * EPS * spread + stored
    floor = rounding[p:] + rounding[:p] @ np.abs(whiten @ least_squares)
    residual_root = factor[rank:, rank:]
    return Design(
        moments,
        names,
        fit_intercept,
        sampling,
        noisy,
        kept,
        rank - int(np.count_nonzero(noisy[kept])),
        mean[:p],
        mean[p:],
        spread[:p],
        whiten,
        least_squares,
        residual_root * (np.abs(residual_root).max(axis=0) > floor),
        _null_space(root[:, :p], whiten, kept, spread[:p], tolerance[:p]),
    )


def _select(root: Array, kept: Array, p: int) -> Array:
    """The triangular factor of the kept columns, in that order, and the targets."""
    if len(kept) == p and (kept[1:] > kept[:-1]).all():
        return root
    return triangular_factor(np.concatenate([root[:, kept], root[:, p:]], axis=1))


def _inverse_if_independent(factor: Array, tolerance: Array) -> Array | None:
    if not (np.abs(factor.diagonal()) > tolerance).all():
        return None
    inverse = invert_triangular(factor)
    return inverse if (tolerance @ np.abs(inverse) < 1).all() else None


def _independent_columns(root: Array, order: Array, tolerance: Array) -> Array:
    """Keep each column that the earlier kept ones do not explain (Gram-Schmidt, twice over)."""
    basis, inverse = np.zeros((len(order), len(root))), np.zeros((len(order), len(order)))
    kept: list[int] = []
    for column in order:
        k = len(kept)
        loadings = basis[:k] @ root[:, column]
        rest = root[:, column] - loadings @ basis[:k]
        rest -= (basis[:k] @ rest) @ basis[:k]
        size, coef = np.linalg.norm(rest), inverse[:k, :k] @ loadings
        if size > tolerance[column] + tolerance[kept] @ np.abs(coef):
            basis[k], inverse[:k, k], inverse[k, k] = rest / size, -coef / size, 1 / size
            kept.append(column)
    return np.array(kept, dtype=int)


def _null_space(root: Array, whiten: Array, kept: Array, spread: Array, tolerance: Array) -> Array:
    p = len(spread)
    if len(kept) == p:
        return np.zeros((p, 0))
    dropped = np.setdiff1d(np.arange(p), kept)
    null = -whiten @ ((root @ whiten).T @ root[:, dropped])
    negligible = np.maximum(1e-7 * spread[dropped], 10 * tolerance[dropped])
    null[np.abs(null) * spread[:, None] <= negligible] = 0
    null[dropped, np.arange(len(dropped))] = 1
    return null


def unidentified(design: Design) -> IdentificationWarning | None:
    """Say why no correction can be estimated on this design, if that is so."""
    fallback = "The coefficients are the uncorrected minimum-norm ones, with no standard errors."
    count = design.moments.count
    if count <= design.n_params and design.dof <= 0 and not design.just_determined:
        return IdentificationWarning(
            cite(
                "too-few-rows",
                f"Too few rows: {count} cannot determine "
                f"{len(design.noisy) + design.fit_intercept} parameters and their errors. "
                f"{fallback}",
            )
        )
    if design.rank - design.n_exact < np.count_nonzero(design.noisy):
        involved = design.null[:, design.null[design.noisy].any(axis=0)].any(axis=1)
        listed = ", ".join(repr(design.names[j]) for j in np.flatnonzero(involved).tolist())
        return IdentificationWarning(
            cite(
                "collinear-columns",
                f"Noisy columns are constant or collinear with others ({listed}), so their effects "
                f"cannot be told apart. {fallback}",
            )
        )
    return None


def is_count(total: float, n_rows: int) -> bool:
    """Whether weights could count copies of rows, or at least give about the right errors."""
    return abs(total - round(total)) < 1e-6 or n_rows / 2 <= total <= 2 * n_rows


def not_a_count(design: Design, consequence: str, spare: int = 0) -> IdentificationWarning | None:
    """Say so if the weights add up to too little to be a number of rows."""
    if design.dof > spare + 1e-9 or design.just_determined:
        return None
    if design.n >= design.moments.count:
        return IdentificationWarning(
            cite("too-few-rows", f"Too few rows ({design.moments.count}), so {consequence}.")
        )
    return IdentificationWarning(
        cite(
            "weights-are-counts",
            f"sample_weight adds up to {design.n:.4g}, too little to be a count of rows for "
            f"{design.n_params} parameters, so {consequence}. For survey weights set "
            "weight_type='sampling' where the estimator has it; otherwise scale the weights to add "
            "up to the number of observations.",
        )
    )
