"""A fitted model of the true values in a raw table: their means, and draws of them.

Multiplicative noise is additive in the logarithm of a value's size, with variance
``t = log(1 + s^2)`` and mean ``-t / 2``. A zero stays zero, and a sign stays as it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._input.cells import Cells
from ..._input.errors.raw_table import MAX_MODELLED, RawErrors
from ..._input.tables import refuse_infinity
from ..._solvers.calibration import calibrate
from ..._solvers.true_values.features import Features, fit_features
from ..._solvers.true_values.mixture import EMPTY, Experts, Posterior, Readings
from ..._solvers.true_values.mixture_fit import fit_mixture
from ..._solvers.true_values.second_readings import Repeats, patterns
from ..._utils.linalg import Array
from ..._utils.memory import check_memory
from ..._utils.params import check_width
from ..._utils.random import stratified

MAX_BY_CELL = 100  # columns, where each row has a matrix of its own
_USUAL_DRAWS = 8
_BATCH_CELLS = 10_000_000
_EMPTY_STD = 1e4  # the error of an empty cell, in standard deviations of its column


@dataclass(frozen=True, kw_only=True, eq=False)
class Scale:
    """Takes the modelled columns, as rows, to units in which their errors are about 1."""

    positions: list[int]
    logged: Array  # bool
    signed: list[int]  # those logged that are not all positive, so their sign is a feature
    shift: Array  # the mean error: -t / 2 where logged
    centre: Array
    unit: Array
    error: Array  # (q, q) the covariance in a typical training row, in those units
    low: Array  # the range of the readings
    high: Array

    def inner(self, values: Array) -> Array:
        """Return values in those units, with NaN where a cell is empty or has no logarithm."""
        inner = values.copy()
        inner[self.logged] = np.log(np.abs(np.where(values == 0, np.nan, values)[self.logged]))
        return (inner - self.centre[:, None]) / self.unit[:, None]

    def outer(self, inner: Array, values: Array) -> Array:
        """Return estimates in the user's units, given the readings that they replace.

        They stay within the range of the readings, so that steps such as log accept them.
        """
        result = inner * self.unit[:, None] + self.centre[:, None]
        signs = np.sign(np.where(np.isnan(values), (self.low + self.high)[:, None], values))
        result[..., self.logged, :] = np.exp(result[..., self.logged, :]) * signs[self.logged]
        # A logged value keeps its sign, so it needs no such limit.
        low = np.where(self.logged, -np.inf, self.low)[:, None]
        high = np.where(self.logged, np.inf, self.high)[:, None]
        return np.clip(result, np.fmin(low, values), np.fmax(high, values))

    def exact_numbers(self, cells: Cells) -> dict[int, Array]:
        """Return the numeric columns that are conditioned on."""
        signs = {j: np.sign(cells.numbers[j]) for j in self.signed}
        return {j: v for j, v in cells.numbers.items() if j not in self.positions} | signs

    def readings(
        self, values: Array, std: Array | None, features: Array, std_is_all: bool = False
    ) -> Readings:
        """Return the rows as the mixture takes them.

        ``std`` is the cells' additive errors. They replace the training rows' additive errors, and
        with ``std_is_all`` their multiplicative noise too.
        """
        w = self.inner(values)
        variance = np.zeros(values.shape)
        error = self.error
        if std is not None:
            variance = np.minimum((std / self.unit[:, None]) ** 2, EMPTY) * ~self.logged[:, None]
            error = error * np.outer(self.logged, self.logged)
        if std_is_all:
            error = np.zeros_like(error)
        else:
            w -= (self.shift / self.unit)[:, None]
        variance[np.isnan(w)] = EMPTY
        # Where nothing is left once the shared variance is taken out, all rows share one inverse.
        shared = variance.min(axis=1, initial=EMPTY)
        variance -= shared[:, None]
        ones = np.ones(values.shape[1])
        return Readings(
            w=np.nan_to_num(w),
            c=np.vstack([ones, features]),
            constant=error + np.diag(shared),
            variance=variance if variance.any() else None,
            weight=ones,
        )

    def evaluate(
        self,
        blend: list[Experts],
        rows: Readings,
        values: Array,
        function: Callable[[Posterior], Array],
        repeats: Repeats | None = None,
    ) -> Array:
        """Return a function of the rows' posterior, in the user's units. Exact cells stay.

        Cells that have second readings take the mean of both, with its smaller error.
        """
        result = self._evaluate(blend, rows, values, function)
        if repeats is None:
            return result
        change = repeats.changes_in(self.positions)
        for members, factors in patterns(change):
            group = rows.take(members)
            step = np.nan_to_num(change[:, members])
            halved = (
                None if group.variance is None else group.variance * factors.diagonal()[:, None]
            )
            group = replace(
                group,
                w=group.w + step / self.unit[:, None],
                constant=group.constant * factors,
                variance=halved,
            )
            result[..., members] = self._evaluate(blend, group, values[:, members] + step, function)
        return result

    def _evaluate(
        self,
        blend: list[Experts],
        rows: Readings,
        values: Array,
        function: Callable[[Posterior], Array],
    ) -> Array:
        """Return what `evaluate` does, for rows that have one reading."""
        blocks = rows.blocks(sum(len(part.gate) for part in blend))
        inner = np.concatenate([function(Posterior(blend, block)) for _, block in blocks], axis=-1)
        variance = rows.constant.diagonal()[:, None]
        if rows.variance is not None:
            variance = variance + rows.variance
        return np.where(variance == 0, values, self.outer(inner, values))


def _scale(cells: Cells, errors: RawErrors, positions: list[int]) -> Scale:
    """Return the scale of the columns at these positions, from the rows that have weight."""
    has_gaps = any(np.isnan(cells.numbers[j]).any() for j in positions)
    if errors.row_std is None and not has_gaps:
        check_width(len(positions), "noisy columns", MAX_MODELLED)
    else:
        check_width(len(positions), "columns with per-row errors or empty cells", MAX_BY_CELL)
    counted = slice(None) if errors.weight is None else errors.weight > 0
    values = cells.matrix(positions)[:, counted]
    chosen = np.ix_(positions, positions)
    logged = errors.share.diagonal()[positions] > 0
    log_covariance = -np.log1p(-errors.share[chosen])
    covariance = log_covariance + errors.mean_additive[chosen]
    low = np.nanmin(values, axis=1)
    # This first scale only takes logarithms. The centres and units are found from its values.
    scale = Scale(
        positions=positions,
        logged=logged,
        signed=np.array(positions)[logged & (low <= 0)].tolist(),
        shift=-log_covariance.diagonal() / 2,
        centre=np.zeros(len(values)),
        unit=np.ones(len(values)),
        error=covariance,
        low=low,
        high=np.nanmax(values, axis=1),
    )
    inner = scale.inner(values)
    variance = covariance.diagonal().copy()
    if errors.row_std is not None:
        for i in np.flatnonzero(~logged & (variance > 0)):
            # The mean would let a few useless rows set the unit.
            by_row = errors.row_std[counted, positions[i]] ** 2
            covariance[i, i] = np.minimum(by_row, np.nanvar(inner[i])).mean()
            variance[i] = min(np.median(by_row[by_row > 0]), np.nanvar(inner[i]))
    # A column that is here only for its empty cells has no error to measure it by.
    unit = np.sqrt(np.where(variance > 0, variance, np.nanvar(inner, axis=1) / 4))
    unit[unit == 0] = 1
    centre = np.nanmean(inner, axis=1)
    return replace(scale, centre=centre, unit=unit, error=covariance / unit / unit[:, None])


def random_draws(count: int, rng: np.random.Generator) -> Callable[[Posterior], Array]:
    """Return a sampler that is stratified within each row, and independent between rows."""

    def draw(posterior: Posterior) -> Array:
        normal = special.ndtri(stratified(rng, (count, *posterior.pull.shape[1:])))
        return posterior.draws(stratified(rng, (count, posterior.pull.shape[2])), normal)

    return draw


def fixed_draws(count: int) -> Callable[[Posterior], Array]:
    """Return a sampler of the same quantiles in every row, so that no row depends on another."""

    def draw(posterior: Posterior) -> Array:
        order = np.random.default_rng(0).random((1 + posterior.pull.shape[1], count)).argsort().T
        normal = special.ndtri((order[:, 1:, None] + 0.5) / count)
        return posterior.draws((order[:, :1] + 0.5) / count, normal / normal.std())

    return draw


def _training_rows(
    cells: Cells, errors: RawErrors, scale: Scale, y: Array, index: Array
) -> tuple[Features, Readings]:
    """Return how the exact columns become features, and the rows to fit a mixture to.

    ``y`` holds further rows of numbers to condition on, and ``index`` holds fits of them.
    """
    weight = np.ones(len(cells)) if errors.weight is None else errors.weight
    weight = weight * np.count_nonzero(weight) / weight.sum()
    values = cells.matrix(scale.positions)
    targets = np.vstack([np.nan_to_num(scale.inner(values)), _new_part(y, y[:0], weight)])
    numbers = {j: v for j, v in scale.exact_numbers(cells).items() if j not in cells.unused}
    labels = {j: v for j, v in cells.labels.items() if j not in cells.unused}
    features, columns = fit_features(numbers, labels, targets, weight)
    # A fit to all rows, beside fits that leave a row out, would give that row's reading away.
    for extra in (y,) if features.learnt else (index, y):
        columns = np.vstack([columns, _new_part(extra, columns, weight)])
    std = None if errors.row_std is None else errors.row_std.T[scale.positions]
    return features, replace(scale.readings(values, std, columns), weight=weight)


def _new_part(rows: Array, known: Array, weight: Array) -> Array:
    """Return what the known rows leave unexplained, standardised so that no ridge can hide it."""
    rows = rows - (rows @ weight / weight.sum())[:, None]
    norm_before = np.sqrt(rows**2 @ weight)
    gram = (known * weight) @ known.T
    rows -= (rows * weight) @ known.T @ np.linalg.solve(gram + 1e-3 * np.eye(len(gram)), known)
    norm_after = np.sqrt(rows**2 @ weight)
    is_new = norm_after > 1e-3 * norm_before
    return rows[is_new] * (np.sqrt(weight.sum()) / norm_after[is_new, None])


def draw_given(
    cells: Cells,
    errors: RawErrors,
    y: Array,
    index: Array,
    count: int,
    rng: np.random.Generator,
    varying: Sequence[Array] = (),
) -> Array:
    """Draw the noisy columns of the training rows, ``(count, q, n)``. Empty cells stay so.

    ``varying`` holds, for each draw, more standardised rows to condition on.
    """
    scale = _scale(cells, errors, np.flatnonzero(errors.noisy).tolist())
    _, rows = _training_rows(cells, errors, scale, y, index)
    values = cells.matrix(scale.positions)
    if count > _USUAL_DRAWS:
        # They leave half of the limit to the fits.
        check_memory(2 * count * values.size, f"{count:,} draws", "Lower n_draws.")
    draws = np.empty((count, *values.shape))
    # Draws are stratified within a batch. A batch is copied several times on its way.
    batch = 1 if varying else max(_BATCH_CELLS // values.size, _USUAL_DRAWS)
    blend = None  # the mixture that is fitted for the first draw serves them all
    for start in range(0, count, batch):
        version = replace(rows, c=np.vstack([rows.c, varying[start]])) if varying else rows
        blend = blend or fit_mixture(version, None, rng)
        draw = random_draws(min(batch, count - start), rng)
        draws[start : start + batch] = scale.evaluate(blend, version, values, draw, errors.repeats)
    draws[:, np.isnan(values)] = np.nan
    return draws


@dataclass(frozen=True, kw_only=True, eq=False)
class TrueValues:
    """A mixture for the modelled columns, and the moments of all numeric columns."""

    numeric: list[int]
    mean: Array
    latent: Array  # the covariance of their true values
    observed: Array
    scale: Scale | None = None
    features: Features | None = None
    blend: list[Experts]

    def estimate(
        self,
        cells: Cells,
        std: Array | None,
        draw: Callable[[Posterior], Array] | None,
        fill: bool,
        keep_factors: bool = False,
        repeats: Repeats | None = None,
    ) -> dict[int, Array]:
        """Return the columns that change: their means ``(n,)``, or their draws ``(count, n)``.

        ``std`` is the rows' own errors, ``(n, p)``. With None they have the training rows'. They
        take the place of multiplicative noise too, unless that is to be kept.
        """
        changed = self._unmodelled(cells, std, fill)
        if self.scale is None or self.features is None:
            return changed
        scale = self.scale
        cells = replace(cells, numbers=cells.numbers | changed)
        values = cells.matrix(scale.positions)
        for j in scale.positions:
            refuse_infinity(cells.numbers[j], cells.columns.labels[j])
        features = self.features.of(scale.exact_numbers(cells), cells.labels, len(cells))
        if std is None:
            rows = scale.readings(values, None, features)
        else:
            rows = scale.readings(values, std.T[scale.positions], features, not keep_factors)
        function = draw or (lambda posterior: posterior.expected(scale.unit * scale.logged))
        result = scale.evaluate(self.blend, rows, values, function, repeats)
        result = result if fill else np.where(np.isnan(values), np.nan, result)
        return changed | {j: result[..., i, :] for i, j in enumerate(scale.positions)}

    def _unmodelled(self, cells: Cells, std: Array | None, fill: bool) -> dict[int, Array]:
        """Return best linear estimates, for errors and gaps that the mixture was not fitted for."""
        modelled = [] if self.scale is None else self.scale.positions
        additive = [] if self.scale is None else np.compress(~self.scale.logged, modelled).tolist()
        wanted = [
            j
            for j in self.numeric
            if (std is not None and j not in additive and std[:, j].any())
            or (fill and j not in modelled and np.isnan(cells.numbers[j]).any())
        ]
        if not wanted:
            return {}
        X = cells.matrix(self.numeric).T
        is_empty = ~np.isfinite(X)
        if std is None:
            cell_std = np.sqrt(np.abs(self.observed - self.latent).diagonal())
        else:
            cell_std = std[:, self.numeric]
        cell_std = np.where(is_empty, _EMPTY_STD * np.sqrt(self.observed.diagonal()), cell_std)
        filled = np.where(is_empty, self.mean, X)
        estimates = calibrate(filled, cell_std, self.mean, self.latent, self.observed, X[:0]).latent
        if not fill:
            estimates = np.where(is_empty, X, estimates)
        return {j: estimates[:, self.numeric.index(j)] for j in wanted}


def fit_true_values(
    cells: Cells,
    errors: RawErrors,
    positions: list[int],
    size: int | None,
    rng: np.random.Generator,
) -> TrueValues:
    """Model the columns at these positions, given the others, with ``size`` components."""
    numeric = list(cells.numbers)
    weight = np.ones(len(cells)) if errors.weight is None else errors.weight
    X = cells.matrix(numeric)
    present = np.isfinite(X)
    # A column that the model drops is not used here either, and leaves no trace in a saved model.
    present[[j in cells.unused and j not in positions for j in numeric]] = False
    counts = np.maximum(present @ weight, 1e-100)
    mean = np.where(present, X, 0) @ weight / counts
    X = np.where(present, X - mean[:, None], 0)
    X *= np.sqrt(weight / counts[:, None])
    observed = X @ X.T
    # Only the noisy columns are picked out, as a copy of a wide table's matrices would be large.
    places = np.flatnonzero(errors.noisy[numeric])
    noisy = np.ix_(places, places)
    stated = np.ix_(*[np.array(numeric, int)[places]] * 2)
    products = observed[noisy] + np.outer(mean[places], mean[places])
    latent = observed.copy()
    latent[noisy] -= errors.mean_additive[stated] + errors.share[stated] * products
    moments = TrueValues(numeric=numeric, mean=mean, latent=latent, observed=observed, blend=[])
    if not positions:
        return moments
    scale = _scale(cells, errors, positions)
    nothing = np.empty((0, len(cells)))
    features, rows = _training_rows(cells, errors, scale, y=nothing, index=nothing)
    return replace(moments, scale=scale, features=features, blend=fit_mixture(rows, size, rng))
