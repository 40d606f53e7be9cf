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

# Whitening a sum of cross-products magnifies its rounding by about the square of the largest
# standardised entry of ``whiten``. This limit keeps 11 digits.
_MAX_WHITENING = 300
# A column is redundant if the others leave less than this share of its spread, which may be no more
# than the rounding of the factorisation.
_MIN_TOLERANCE = 1e-11
_RESIDUAL_ROUNDING = 50 * EPS  # residuals below this share of the spreads mean an exact fit
# A column that gives a redundant one less than this share of its spread is not involved in it.
_NEGLIGIBLE_SHARE = 1e-7
_WHOLE_NUMBER_TOLERANCE = 1e-6  # for the rounding of a sum of weights
_DOF_TOLERANCE = 1e-9  # for the same rounding, in the degrees of freedom
# Weights whose mean is within this factor of 1 change standard errors by at most its square root.
_MAX_MEAN_WEIGHT = 2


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
        """The number of each target's inner parameters."""
        return self.rank + self.fit_intercept

    @property
    def n(self) -> float:
        """The sample size that inference uses."""
        return float(self.moments.count) if self.sampling else self.moments.weight

    @property
    def dof(self) -> float:
        """The residual degrees of freedom."""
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
        """Whether cross-products of the columns can be whitened after they are summed."""
        return bool(np.abs(self.whiten * self.spread[:, None]).max(initial=0) < _MAX_WHITENING)

    def centred(self, block: Block) -> tuple[Array, Array]:
        """Return a block's X and y about the centre, as new arrays."""
        return subtract_row(block.X, self.centre), block.y - self.y_centre

    def inner(self, centred: Array) -> Array:
        """Return the inner design of centred rows, with its column of ones."""
        return self.with_level(np.ones(len(centred)), centred @ self.whiten)

    def inner_columns(self, X: Array) -> Array:
        """Return the inner design of uncentred rows, transposed: ``(k, rows)``."""
        z = np.empty((self.n_params, len(X)))
        first = int(self.fit_intercept)
        z[:first] = 1
        np.matmul(self.whiten.T, subtract_row(X, self.centre).T, out=z[first:])
        return z

    def with_level(self, level: Array, slopes: Array) -> Array:
        """Put the intercept's column before the others, if there is an intercept."""
        return np.column_stack([level, slopes]) if self.fit_intercept else slopes

    def with_zero_level(self, slopes: Array | None) -> Array | None:
        """Return a change of the inner slopes, if there is one, as a change of all parameters."""
        return None if slopes is None else np.append(np.zeros(int(self.fit_intercept)), slopes)

    def padded(self, matrix: Array, level: float = 0.0) -> Array:
        """Border a matrix over the slopes with the intercept's row and column, if it has one."""
        if not self.fit_intercept:
            return matrix
        result = np.zeros((matrix.shape[0] + 1, matrix.shape[1] + 1))
        result[0, 0] = level
        result[1:, 1:] = matrix
        return result

    def loadings(self) -> Array:
        """Return the map from coefficients to inner slopes, ``(rank, terms)``."""
        loadings = np.zeros(self.whiten.shape[::-1])
        loadings[:, self.kept] = invert_triangular(self.whiten[self.kept])
        loadings[:, np.setdiff1d(np.arange(len(self.noisy)), self.kept)] = -loadings @ self.null
        return loadings

    def to_parameters(self) -> Array:
        """Return the map from a target's inner parameters to its intercept and coefficients."""
        basis = self.to_coefficients()
        jacobian = self.padded(basis, 1.0)
        if self.fit_intercept:
            jacobian[0, 1:] = -self.centre @ basis
        return jacobian

    def to_coefficients(self) -> Array:
        """Return the map from inner slopes to the coefficients of least standardised norm."""
        if not self.null.size:
            return self.whiten
        # Project out the null space, in units where every column has a spread of 1.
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
    p = len(noisy)
    centre = moments.mean
    root = moments.factor / np.sqrt(moments.weight)
    if not fit_intercept:
        # The second moments about zero are the covariance plus the mean's outer product.
        root = triangular_factor(np.vstack([root, centre]))
        centre = np.zeros_like(centre)
    spread = np.sqrt(np.einsum("ij,ij->j", root, root))

    # What is left of a redundant column is the rounding of the data and of the factorisation.
    data_rounding = EPS * np.abs(centre)
    tolerance = max(tol, _MIN_TOLERANCE) * spread + data_rounding
    kept = np.argsort(noisy, kind="stable")  # exact columns first
    factor = _reordered_factor(root, kept, p)
    inverse = _inverse_if_independent(factor[:p, :p], tolerance[kept])
    if inverse is None:
        kept = _independent_columns(root, kept, tolerance)
        factor = _reordered_factor(root, kept, p)
        inverse = invert_triangular(factor[: len(kept), : len(kept)])
    rank = len(kept)
    whiten = np.zeros((p, rank))
    whiten[kept] = inverse

    least_squares = factor[:rank, rank:]
    residual_root = factor[rank:, rank:]
    # A target whose residuals are no larger than their rounding is fitted exactly.
    rounding = _RESIDUAL_ROUNDING * spread + data_rounding
    residual_rounding = rounding[p:] + rounding[:p] @ np.abs(whiten @ least_squares)
    has_scatter = np.abs(residual_root).max(axis=0) > residual_rounding
    return Design(
        moments=moments,
        names=names,
        fit_intercept=fit_intercept,
        sampling=sampling,
        noisy=noisy,
        kept=kept,
        n_exact=rank - int(np.count_nonzero(noisy[kept])),
        centre=centre[:p],
        y_centre=centre[p:],
        spread=spread[:p],
        whiten=whiten,
        least_squares=least_squares,
        residual_root=residual_root * has_scatter,
        null=_null_space(root[:, :p], whiten, kept, spread[:p], tolerance[:p]),
    )


def _reordered_factor(root: Array, kept: Array, p: int) -> Array:
    """Return the triangular factor of the kept columns, in that order, and the targets."""
    if len(kept) == p and (kept[1:] > kept[:-1]).all():
        return root
    return triangular_factor(np.concatenate([root[:, kept], root[:, p:]], axis=1))


def _inverse_if_independent(factor: Array, tolerance: Array) -> Array | None:
    """Return the factor's inverse, or None if earlier columns explain one within tolerance."""
    if not (np.abs(factor.diagonal()) > tolerance).all():
        return None
    inverse = invert_triangular(factor)
    return inverse if (tolerance @ np.abs(inverse) < 1).all() else None


def _independent_columns(root: Array, order: Array, tolerance: Array) -> Array:
    """Return the columns, taken in this order, that the earlier kept ones do not explain."""
    basis = np.zeros((len(order), len(root)))
    inverse = np.zeros((len(order), len(order)))  # of the kept columns' triangular factor
    kept: list[int] = []
    for column in order:
        k = len(kept)
        loadings = basis[:k] @ root[:, column]
        residual = root[:, column] - loadings @ basis[:k]
        # A second round of Gram-Schmidt removes what rounding left of the first.
        residual -= (basis[:k] @ residual) @ basis[:k]
        size = np.linalg.norm(residual)
        coef = inverse[:k, :k] @ loadings
        # The kept columns' own rounding reaches the residual through their coefficients.
        if size > tolerance[column] + tolerance[kept] @ np.abs(coef):
            basis[k] = residual / size
            inverse[:k, k] = -coef / size
            inverse[k, k] = 1 / size
            kept.append(column)
    return np.array(kept, dtype=int)


def _null_space(root: Array, whiten: Array, kept: Array, spread: Array, tolerance: Array) -> Array:
    """Return, for each dropped column, 1 for itself and minus its regression on the kept ones."""
    p = len(spread)
    if len(kept) == p:
        return np.zeros((p, 0))
    dropped = np.setdiff1d(np.arange(p), kept)
    null = -whiten @ ((root @ whiten).T @ root[:, dropped])
    negligible = np.maximum(_NEGLIGIBLE_SHARE * spread[dropped], 10 * tolerance[dropped])
    null[np.abs(null) * spread[:, None] <= negligible] = 0
    null[dropped, np.arange(len(dropped))] = 1
    return null


def unidentified(design: Design) -> IdentificationWarning | None:
    """Return a warning that says why no correction can be estimated, if that is so."""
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
    """Tell whether weights could count copies of rows, or at least give about the right errors."""
    is_whole = abs(total - round(total)) < _WHOLE_NUMBER_TOLERANCE
    return is_whole or n_rows / _MAX_MEAN_WEIGHT <= total <= _MAX_MEAN_WEIGHT * n_rows


def not_a_count(design: Design, consequence: str, spare: int = 0) -> IdentificationWarning | None:
    """Return a warning unless the sample size exceeds the parameters by more than ``spare``."""
    if design.dof > spare + _DOF_TOLERANCE or design.just_determined:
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
