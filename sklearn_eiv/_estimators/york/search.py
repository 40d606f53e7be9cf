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

_SAMPLE_SIZE = 400
_SAMPLE_ROWS_PER_PARAMETER = 10
_MAX_UNSAMPLED_ROWS = 2000  # up to this many rows are all searched
_N_BINS = 32  # of the x errors, and of the y errors
_MIN_ROWS_PER_STRATUM = 4  # expected in the sample
# A plain sample is kept if its second moments are within these factors of those of all rows.
_MOMENT_RATIO_LIMITS = 0.7, 1.4

# These bound the work: directions times rows, and the cells of one batch of normal equations.
_SEARCH_CELLS = 200_000
_BATCH_CELLS = 2**21
_MAX_BATCH_SIZE = 256
_DIRECTION_LIMITS = 200, 1200
_FEW_DIRECTIONS = 60  # for a sample, or for very many exact columns
_MANY_EXACT_COLUMNS = 100
_MAX_COLUMNS_FOR_ROW_PRODUCTS = 20  # their memory grows as the square of the columns

# Each start costs a descent by Newton's method.
_MAX_STARTS_ON_CIRCLE = 8
_MAX_STARTS_ON_SPHERE = 12
_FEW_STARTS = 3  # for a sample, or for very many noisy columns
_MANY_NOISY_COLUMNS = 30
_SAME_START_COSINE = 0.98
_STRONG_SQUARED_CORRELATION = 0.8


def is_void(frame: Frame, block: Block) -> Array:
    """Tell which rows lie at the origin of a fit with no intercept. Every line fits those."""
    return ~(np.any(block.X, axis=1) | np.any(block.y, axis=1) | frame.design.fit_intercept)


def search_sample(rows: Rows, frame: Frame) -> Partition:
    """Return all rows if they are few, or else a sample that is weighted to stand for them.

    Rows with no error at all are refused.
    """
    n_rows = frame.design.moments.count
    size = max(_SAMPLE_SIZE, _SAMPLE_ROWS_PER_PARAMETER * frame.design.n_params)
    keep_all = n_rows <= max(_MAX_UNSAMPLED_ROWS, 2 * size)
    if not keep_all and frame.similar_rows:
        sample = _concatenate(rows.reduce(partial(_plain_sample, size / n_rows), add))
        if _is_representative(sample, frame):
            return sample
    stratum_sizes = rows.sum(partial(_stratum_sizes, frame))
    if keep_all:
        probabilities = np.ones(len(stratum_sizes))
    else:
        # Half of the sample is shared equally by the strata, and half equally by the rows.
        quota = max(size / 2 / np.count_nonzero(stratum_sizes), _MIN_ROWS_PER_STRATUM)
        probabilities = np.minimum(quota / np.maximum(stratum_sizes, 1) + size / 2 / n_rows, 1)
    return _concatenate(rows.sum(partial(_stratified_sample, frame, probabilities)))


def _error_sizes(frame: Frame, block: Block) -> Array:
    """Return each row's error variance in all of x, and in y, in units of the spreads.

    The shape is ``(2, rows)``.
    """
    spread = np.append(frame.design.spread, frame.y_scale)
    scale = np.zeros((2, len(spread)))
    scale[0, :-1] = np.where(spread > 0, spread, 1.0)[:-1] ** -2
    scale[1, -1] = spread[-1] ** -2
    return scale @ row_errors(block, frame.constant).diagonal()


def _strata(frame: Frame, block: Block) -> Array:
    """Return each row's stratum, and refuse rows that have no error.

    A stratum holds rows whose parts in the chi-square are within a factor of 16, at any slope.
    """
    sizes = _error_sizes(frame, block)
    if not (sizes.any(axis=0) | is_void(frame, block)).all():
        raise ValueError(
            "A row's x and y errors are all zero, so it would have infinite weight. Give it error "
            "bars (x_error_std, y_error_std): tiny ones pin the line to it."
        )
    z = frame.inner(frame.centred(block))
    weighted_distance = block.counts * (1 + np.einsum("ij,ij->j", z, z) / len(z))
    # frexp gives binary exponents, and four of those make a factor of 16.
    exponents = np.frexp(sizes + 1e-300)[1] - np.frexp(weighted_distance)[1]
    x_bin, y_bin = np.clip((exponents >> 2) + _N_BINS // 2, 0, _N_BINS - 1)
    return x_bin * _N_BINS + y_bin


def _stratum_sizes(frame: Frame, block: Block) -> Array:
    return np.bincount(_strata(frame, block), minlength=_N_BINS**2)


def _plain_sample(share: float, rows: Partition) -> list[Block]:
    """Return this share of the rows, drawn with replacement and weighted to stand for them all."""
    chosen = np.random.default_rng(0).integers(len(rows) or 1, size=ceil(share * len(rows)))
    block = rows.take(chosen)
    return [replace(block, weight=block.counts * len(rows) / max(len(chosen), 1))]


def _stratified_sample(frame: Frame, probabilities: Array, block: Block) -> list[Block]:
    """Return rows that are each kept with their stratum's probability, and weighted inversely."""
    probability = probabilities[_strata(frame, block)]
    rng = np.random.default_rng([block.start, len(probability)])
    is_kept = rng.random(len(probability)) < probability
    return [replace(block, weight=block.counts / probability).select(is_kept)]


def _concatenate(blocks: list[Block]) -> Partition:
    """Return the rows of several blocks as one partition."""
    return Partition(
        np.concatenate([block.X for block in blocks]),
        np.concatenate([block.y for block in blocks]),
        np.concatenate([block.counts for block in blocks])[:, None],
        {
            name: np.concatenate([block.errors[name] for block in blocks])
            for name in blocks[0].errors
        },
    )


def _is_representative(sample: Partition, frame: Frame) -> bool:
    """Tell whether a sample has about the second moments of all rows. With outliers it will not."""
    design = frame.design
    block = sample.take(slice(0, len(sample)))
    z = frame.inner(frame.centred(block))
    # With y's standardised residual in its place, the moments of all rows are the identity.
    z[-1] = frame.least_squares() @ z * (frame.y_scale / (abs(design.residual_root[0, 0]) or 1))
    noisy = z[frame.n_exact :]
    ratios = np.linalg.eigvalsh((noisy * block.counts) @ noisy.T / design.n)
    low, high = _MOMENT_RATIO_LIMITS
    return bool(ratios[0] > low and ratios[-1] < high)


def starting_relations(sample: Partition, frame: Frame) -> list[Array]:
    """Return the most promising relations, best first."""
    to_user = frame.to_user[:, frame.n_exact :]
    n_noisy = to_user.shape[1]  # counting y
    if n_noisy == 1:
        return [frame.least_squares()]
    block = sample.take(slice(0, len(sample)))
    errors = row_errors(block, frame.constant)
    has_all_rows = len(sample) == frame.design.moments.count
    n_directions = _FEW_DIRECTIONS
    if has_all_rows and frame.n_exact < _MANY_EXACT_COLUMNS:
        n_directions = int(np.clip(_SEARCH_CELLS // len(sample), *_DIRECTION_LIMITS))

    if n_noisy == 2:
        directions = _directions_on_circle(errors.transformed(to_user), n_directions)
        values, relations = _profile(frame, block, errors, directions)
        return list(relations[_local_minima(values)[:_MAX_STARTS_ON_CIRCLE]])

    mean_error = to_user.T @ errors.total(np.full(len(sample), 1 / len(sample))) @ to_user
    directions = _directions_on_sphere(frame, mean_error, n_directions)
    values, relations = _profile(frame, block, errors, directions)
    is_cheap = has_all_rows and n_noisy <= _MANY_NOISY_COLUMNS
    max_starts = _MAX_STARTS_ON_SPHERE if is_cheap else _FEW_STARTS
    # Least squares and the orthogonal fit are always kept. The best quarter supplies the rest.
    chosen = [0, 1]
    for index in np.argsort(values)[: n_directions // 4]:
        if len(chosen) >= max_starts:
            break
        if np.abs(directions[chosen] @ directions[index]).max() < _SAME_START_COSINE:
            chosen.append(index)
    return list(relations[sorted(chosen, key=values.__getitem__)])


def _local_minima(values: Array) -> Array:
    """Return the positions of the local minima of values round a circle, lowest first."""
    order = np.argsort(values)
    is_minimum = (values <= np.roll(values, 1)) & (values <= np.roll(values, -1))
    return order[is_minimum[order]]


def _directions_on_circle(errors: Array, count: int) -> Array:
    """Return directions in order of angle, dense wherever some row's variance changes fast.

    At slope b, a row's variance is ``yy - 2 b xy + b^2 xx``.
    """
    xx = errors[:, 0, 0]
    xy = errors[:, 0, 1]
    yy = errors[:, 1, 1]
    # It changes on the log scale of slopes, round the ratio of the row's error bars.
    ratios = np.sqrt(np.clip((yy + 1e-300) / (xx + 1e-300 + 1e-12 * yy), 1e-12, 1e12))
    log_spaced = np.geomspace(min(ratios.min() / 5, 0.2), max(ratios.max() * 5, 5), count // 4)
    # With a strong correlation it dips sharply at b = xy / xx, and doubles within one width.
    sharp = np.flatnonzero(xy * xy > _STRONG_SQUARED_CORRELATION * xx * yy)[: count // 10]
    dip = xy[sharp] / xx[sharp]
    width = np.sqrt(np.maximum(yy[sharp] / xx[sharp] - dip**2, 1e-8 * dip**2))
    near_dips = dip + width * np.array([-30, -8, -2, -0.5, 0.5, 2, 8, 30])[:, None]
    slopes = np.concatenate([log_spaced, -log_spaced, near_dips.ravel()])
    even_angles = (np.arange(count // 2) + 0.5) * np.pi / (count // 2) - np.pi / 2
    angles = np.unique(np.append(even_angles, np.arctan(slopes)))
    return np.column_stack([-np.sin(angles), np.cos(angles)])


def _directions_on_sphere(frame: Frame, mean_error: Array, count: int) -> Array:
    """Return least squares, the orthogonal fit with the mean error, and fixed random directions."""
    design = frame.design
    size = len(mean_error)
    # The second moments of the noisy columns and y are root' root.
    root = np.eye(size)
    root[:-1, -1] = design.least_squares[design.n_exact :, 0] / frame.y_scale
    root[-1, -1] = max(abs(design.residual_root[0, 0]) / frame.y_scale, 1e-8)
    inverse = np.linalg.inv(root)
    least_squares = inverse[:, -1]
    orthogonal = inverse @ np.linalg.eigh(inverse.T @ mean_error @ inverse)[1][:, -1]
    rng = np.random.default_rng(0)
    shape = count // 2, size
    random = rng.standard_normal(shape) * rng.lognormal(0, 0.7, shape)
    # With their mirror images, the directions do not depend on the sign of y.
    mirrored = random * np.append(np.ones(size - 1), -1)
    directions = np.vstack([least_squares, orthogonal, random, mirrored])
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _profile(
    frame: Frame, block: Block, errors: RowErrors, directions: Array
) -> tuple[Array, Array]:
    """Return the least chi-square in each direction, and the whole relation that gives it."""
    z = frame.inner(frame.centred(block))
    batch_size = int(np.clip(_BATCH_CELLS // max(frame.n_exact**2, 1), 1, _MAX_BATCH_SIZE))
    batches = [
        _profile_batch(frame, z, errors, block.counts, directions[start : start + batch_size])
        for start in range(0, len(directions), batch_size)
    ]
    values, relations = map(np.concatenate, zip(*batches, strict=True))
    return values, relations


def _profile_batch(
    frame: Frame, z: Array, errors: RowErrors, counts: Array, directions: Array
) -> tuple[Array, Array]:
    """Return `_profile` for a few directions, by weighted regressions on the exact columns."""
    n_exact = frame.n_exact
    exact = z[:n_exact]
    variance = errors.variances(frame.to_user[:, n_exact:] @ directions.T)
    weights = counts / (np.abs(variance) + frame.variance_floor)
    residual = directions @ z[n_exact:]
    if n_exact <= _MAX_COLUMNS_FOR_ROW_PRODUCTS:
        gram = (weights @ row_products(exact.T, exact.T)).reshape(len(weights), n_exact, n_exact)
    else:
        gram = np.array([(exact * weight) @ exact.T for weight in weights])
    # The sample may lack the rows that fix some exact coefficient.
    gram += 1e-14 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(n_exact)
    coef = -np.linalg.solve(gram, ((weights * residual) @ exact.T)[:, :, None])[:, :, 0]
    residual += coef @ exact
    return np.einsum("ij,ij,ij->i", weights, residual, residual), np.hstack([coef, directions])
