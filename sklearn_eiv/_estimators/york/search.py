"""Starting points for York's chi-square, which can have several minima.

For a given direction of the noisy part of the relation the rows' variances are fixed, and the rest
of the relation is a weighted regression. Many directions are tried at once on a bounded sample.
"""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from ..._blocks.row_errors import RowErrors, row_errors
from ..._blocks.rows import Block, Partition, Rows, add
from ..._covariance.sandwich import row_products
from ..._solvers.error_bars import Frame
from ..._utils.linalg import Array

SAMPLE_SIZE = 400
WHOLE_SEARCH = 2000  # up to this many rows are all searched
_N_BINS = 32


def _error_sizes(frame: Frame, block: Block) -> Array:
    """Each row's error variance in all of x, and in y, in units of the spreads: ``(2, rows)``."""
    spread = np.append(frame.design.spread, frame.y_scale)
    scale = np.zeros((2, len(spread)))
    scale[0, :-1], scale[1, -1] = np.where(spread > 0, spread, 1.0)[:-1] ** -2, spread[-1] ** -2
    return scale @ row_errors(block, frame.constant).diagonal()


def is_void(frame: Frame, block: Block) -> Array:
    """Rows at the origin, which every line through the origin fits."""
    return ~(np.any(block.X, axis=1) | np.any(block.y, axis=1) | frame.design.fit_intercept)


def _strata(frame: Frame, block: Block) -> Array:
    """Group rows whose parts in the chi-square are within a factor of 16, whatever the slope."""
    sizes, z = _error_sizes(frame, block), frame.inner(frame.centred(block))
    if not (sizes.any(axis=0) | is_void(frame, block)).all():
        raise ValueError(
            "A row's x and y errors are all zero, so it would have infinite weight. Give it error "
            "bars (x_error_std, y_error_std): tiny ones pin the line to it."
        )
    reach = block.counts * (1 + np.einsum("ij,ij->j", z, z) / len(z))
    exponents = np.frexp(sizes + 1e-300)[1] - np.frexp(reach)[1]
    x, y = np.clip((exponents >> 2) + _N_BINS // 2, 0, _N_BINS - 1)
    return x * _N_BINS + y


def _census(frame: Frame, block: Block) -> Array:
    return np.bincount(_strata(frame, block), minlength=_N_BINS**2)


def _plain_draw(chance: float, rows: Partition) -> list[Block]:
    chosen = np.random.default_rng(0).integers(len(rows) or 1, size=ceil(chance * len(rows)))
    block = rows.take(chosen)
    return [replace(block, weight=block.counts * len(rows) / max(len(chosen), 1))]


def _stratified_draw(frame: Frame, chances: Array, block: Block) -> list[Block]:
    chance = chances[_strata(frame, block)]
    kept = np.random.default_rng([block.start, len(chance)]).random(len(chance)) < chance
    return [replace(block, weight=block.counts / chance).select(kept)]


def _joined(blocks: list[Block]) -> Partition:
    return Partition(
        np.concatenate([block.X for block in blocks]),
        np.concatenate([block.y for block in blocks]),
        np.concatenate([block.counts for block in blocks])[:, None],
        {name: np.concatenate([b.errors[name] for b in blocks]) for name in blocks[0].errors},
    )


def _is_typical(sample: Partition, frame: Frame) -> bool:
    """Whether a sample has about the second moments of all rows, as it will not with outliers."""
    design, block = frame.design, sample.take(slice(0, len(sample)))
    z = frame.inner(frame.centred(block))
    z[-1] = frame.least_squares() @ z * (frame.y_scale / (abs(design.residual_root[0, 0]) or 1))
    noisy = z[frame.n_exact :]
    values = np.linalg.eigvalsh((noisy * block.counts) @ noisy.T / design.n)
    return bool(values[0] > 0.7 and values[-1] < 1.4)


def search_sample(rows: Rows, frame: Frame) -> Partition:
    """All rows if they are few, or a reweighted sample. Rows with no error at all are refused."""
    count, size = frame.design.moments.count, max(SAMPLE_SIZE, 10 * frame.design.n_params)
    whole = count <= max(WHOLE_SEARCH, 2 * size)
    if not whole and frame.even:
        sample = _joined(rows.reduce(partial(_plain_draw, size / count), add))
        if _is_typical(sample, frame):
            return sample
    # Half of the sample is shared equally by the strata.
    census = rows.sum(partial(_census, frame))
    each = max(size / 2 / np.count_nonzero(census), 4)
    chances = each / np.maximum(census, 1) + size / 2 / count + whole
    return _joined(rows.sum(partial(_stratified_draw, frame, np.minimum(chances, 1))))


def starting_relations(sample: Partition, frame: Frame) -> list[Array]:
    """The most promising relations, best first."""
    block, n_exact = sample.take(slice(0, len(sample))), frame.n_exact
    z = frame.inner(frame.centred(block))
    errors, to_user = row_errors(block, frame.constant), frame.to_user[:, n_exact:]
    size, whole = to_user.shape[1], len(sample) == frame.design.moments.count
    if size == 1:
        return [frame.least_squares()]
    count = int(np.clip(200_000 // len(sample), 200, 1200)) if whole and n_exact < 100 else 60
    if size == 2:
        directions = _angles(errors.transformed(to_user), count)
    else:
        mean = to_user.T @ errors.total(np.full(len(sample), 1 / len(sample))) @ to_user
        directions = _scattered(frame, mean, count)
    step = int(np.clip(2**21 // max(n_exact**2, 1), 1, 256))
    parts = [
        _profile(frame, z, errors, block.counts, directions[start : start + step])
        for start in range(0, len(directions), step)
    ]
    values, relations = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(values)
    if size == 2:
        lowest = (values <= np.roll(values, 1)) & (values <= np.roll(values, -1))
        return list(relations[order[lowest[order]][:8]])
    chosen = [0, 1]
    for index in order[: count // 4]:
        if (
            len(chosen) < (12 if whole and size <= 30 else 3)
            and np.abs(directions[chosen] @ directions[index]).max() < 0.98
        ):
            chosen.append(index)
    return list(relations[sorted(chosen, key=values.__getitem__)])


def _angles(errors: Array, count: int) -> Array:
    """Directions in order round the circle, dense wherever some row's variance changes fast."""
    xx, xy, yy = errors[:, 0, 0], errors[:, 0, 1], errors[:, 1, 1]
    # A row's variance changes on the log scale of slopes round the ratio of its error bars.
    ratios = np.sqrt(np.clip((yy + 1e-300) / (xx + 1e-300 + 1e-12 * yy), 1e-12, 1e12))
    sizes = np.geomspace(min(ratios.min() / 5, 0.2), max(ratios.max() * 5, 5), count // 4)
    # With a strong correlation it dips sharply at one slope.
    sharp = np.flatnonzero(xy * xy > 0.8 * xx * yy)[: count // 10]
    dip = xy[sharp] / xx[sharp]
    width = np.sqrt(np.maximum(yy[sharp] / xx[sharp] - dip**2, 1e-8 * dip**2))
    near = dip + width * np.array([-30, -8, -2, -0.5, 0.5, 2, 8, 30])[:, None]
    even = (np.arange(count // 2) + 0.5) * np.pi / (count // 2) - np.pi / 2
    angles = np.unique(np.append(even, np.arctan(np.concatenate([sizes, -sizes, near.ravel()]))))
    return np.column_stack([-np.sin(angles), np.cos(angles)])


def _scattered(frame: Frame, error: Array, count: int) -> Array:
    """Least squares, the orthogonal fit with the mean error, and a fixed spread of directions."""
    design, size = frame.design, len(error)
    root = np.eye(size)
    root[:-1, -1] = design.least_squares[design.n_exact :, 0] / frame.y_scale
    root[-1, -1] = max(abs(design.residual_root[0, 0]) / frame.y_scale, 1e-8)
    inverse = np.linalg.inv(root)
    orthogonal = inverse @ np.linalg.eigh(inverse.T @ error @ inverse)[1][:, -1]
    rng = np.random.default_rng(0)
    spread = rng.standard_normal((count // 2, size)) * rng.lognormal(0, 0.7, (count // 2, size))
    mirrored = spread * np.append(np.ones(size - 1), -1)
    directions = np.vstack([inverse[:, -1], orthogonal, spread, mirrored])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _profile(
    frame: Frame, z: Array, errors: RowErrors, counts: Array, directions: Array
) -> tuple[Array, Array]:
    """The least chi-square in each direction, and the whole relation that gives it."""
    exact, k = z[: frame.n_exact], frame.n_exact
    variance = errors.variances(frame.to_user[:, k:] @ directions.T)
    weight = counts / (np.abs(variance) + frame.least_variance)
    residual = directions @ z[k:]
    if k <= 20:
        normal = (weight @ row_products(exact.T, exact.T)).reshape(len(weight), k, k)
    else:
        normal = np.array([(exact * own) @ exact.T for own in weight])
    # The sample may lack the rows that fix some exact coefficient.
    normal += 1e-14 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(k)
    coef = -np.linalg.solve(normal, ((weight * residual) @ exact.T)[:, :, None])[:, :, 0]
    residual += coef @ exact
    return np.einsum("ij,ij,ij->i", weight, residual, residual), np.hstack([coef, directions])
