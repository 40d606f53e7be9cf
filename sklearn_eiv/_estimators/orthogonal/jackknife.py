"""The exact leave-one-out jackknife of orthogonal regression, in time linear in the rows.

Leaving a row out changes W by one outer product: that of the row's residual on the exact
columns, inflated by its leverage on them. In the eigenvectors of the whole fit, W + shape is the
identity and the shape is diagonal, so each refit is a small symmetric eigenproblem.
"""

from functools import partial

import numpy as np

from ..._blocks.design import Design
from ..._blocks.rows import Block, Rows
from ..._covariance import jackknife
from ..._utils.linalg import Array
from .solver import OrthogonalFit


def jackknife_covariance(rows: Rows, design: Design, fit: OrthogonalFit) -> Array:
    """Return ``(n - 1) / n`` times the scatter of the refits: NaN if one of them has no answer."""
    width = max(len(fit.pencil.data) ** 2, len(design.y_centre) * design.n_params)
    sums = rows.sum(partial(_changes, design, fit), width=width)
    return jackknife.jackknife_covariance(*sums, design.n)


def _changes(design: Design, fit: OrthogonalFit, block: Block) -> tuple[Array, Array]:
    """Return a block's sums of the changes in the parameters, when each row is left out."""
    n_exact = design.n_exact
    r = len(design.y_centre)
    pencil = fit.pencil
    X, y = design.centred(block)
    inner = X @ design.whiten
    exact = design.with_level(np.ones(len(X)), inner[:, :n_exact])
    noisy = inner[:, n_exact:]
    y -= inner[:, :n_exact] @ fit.slopes[:n_exact]
    # One copy of the row is left out, or all of it if its weight is less than that.
    removed = np.minimum(block.counts, 1.0)
    remaining = design.n - removed * np.einsum("ij,ij->i", exact, exact)
    # A row that alone fixes an exact coefficient has no residual, and moves nothing else.
    share = np.divide(
        removed, remaining, out=np.zeros_like(remaining), where=remaining > 1e-9 * design.n
    )
    a = np.hstack([noisy, y]) @ pencil.vectors * np.sqrt(share)[:, None]
    # Without the row, W + shape is I - a a'. This is its inverse square root.
    left = np.sqrt(np.maximum(1 - np.einsum("ij,ij->i", a, a), 1e-30))
    root = np.eye(a.shape[1]) + a[:, :, None] * a[:, None, :] / (left * (1 + left))[:, None, None]
    relations = pencil.vectors @ root @ np.linalg.eigh(root * pencil.error @ root)[1][:, :, -r:]
    relations = relations.swapaxes(1, 2)
    scaled = relations * pencil.scale
    scaled /= np.linalg.norm(scaled, axis=2, keepdims=True)
    vertical = np.abs(np.linalg.det(scaled[:, :, -r:])) < 1e-12**r
    relations[vertical] = np.eye(a.shape[1])[-r:]
    slopes = -np.linalg.solve(relations[:, :, -r:], relations[:, :, :-r])
    slopes[vertical] = np.nan
    residual = (y - (slopes @ noisy[:, :, None])[:, :, 0]) * share[:, None]
    change = np.concatenate(
        [-residual[:, :, None] * exact[:, None, :], slopes - fit.slopes[n_exact:].T], axis=2
    ).reshape(len(X), -1)
    return jackknife.jackknife_sums(change.T, block.counts)
