"""The search for the slope at which the contrast is least, and for the region to take it over."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from ..._blocks.rows import Block, Partition, Rows
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import InputWarning
from . import contrasts
from .table import IMAGINARY, REAL, Table, tabulate
from .units import Standardised

_STEP = 0.1  # of the tables' grid, in standard units
_MIN_PILOT_ROWS = 10

# The jackknife's refits may leave the bounds by up to this much on the log scale, so that the
# bounds do not hide their spread.
_MARGIN = 0.15

# The widest half-widths of the region. The bound of Theorem 2' ignores how noisy the transform is
# far out on heavy tails, and left alone it favours squares that are too wide for them.
_WIDEST_FOR_LIGHT_TAILS = 1.4
_WIDEST_FOR_HEAVY_TAILS = 0.8


@dataclass(frozen=True)
class Options:
    """The estimator's parameters. ``bounds`` is in the user's units."""

    method: str
    weighting: str
    region: float | None
    min_modulus: float
    bounds: tuple[float, float] | None
    pilot_fraction: float | None
    pilot_seed: int
    jackknife: bool


@dataclass(frozen=True)
class SlopeFit:
    """An estimate, in standard units. ``refits`` is None where only the bounds can be trusted."""

    slope: float
    bounds: tuple[float, float]
    stated: tuple[bool, bool] = (False, False)  # which bounds are the user's
    refits: Array | None = None
    identification_pvalue: float = 1.0
    lack_of_fit_pvalue: float = 1.0
    weighting: str = "uniform"
    region: float = 0.0
    variance_bound: float = np.inf
    curve: tuple[Array, Array] = (np.zeros(0), np.zeros(0))  # slopes, and the contrast at each
    notes: list[Warning] = field(default_factory=list)


@dataclass(frozen=True)
class Tables:
    """All that the search needs of the rows."""

    main: Table  # for the estimate and its jackknife
    pilot: Table  # for choosing the region
    # The diagnostics use characteristic functions, whichever transform the estimate uses.
    characteristic: Table
    pilot_characteristic: Table
    correlation: float


def make_tables(rows: Rows, units: Standardised, options: Options) -> Tables:
    """Return the tables, each of which takes a pass over the rows."""
    unit = IMAGINARY
    step = _STEP
    if options.method == "moment_generating":
        unit = REAL
        # This keeps every exponent below 20, and the table smooth.
        step = min(_STEP, 0.5 / rows.reduce(partial(_largest_value, units), max))
    main_rows = partial(_sample, units, options, False)
    main = tabulate(rows, main_rows, step, unit, options.jackknife)
    pilot = main.whole()
    if options.pilot_fraction is not None:
        pilot = tabulate(rows, partial(_sample, units, options, True), step, unit, False)
        smaller_share = min(pilot.weight, main.weight) / units.design.n
        if smaller_share * units.design.moments.count < _MIN_PILOT_ROWS:
            raise ValueError(
                f"pilot_fraction={options.pilot_fraction} leaves fewer than {_MIN_PILOT_ROWS} rows "
                "in the pilot or in the rest."
            )
    if unit == IMAGINARY:
        return Tables(main, pilot, main.whole(), pilot, units.correlation)
    characteristic = tabulate(rows, main_rows, _STEP, IMAGINARY, False)
    return Tables(main, pilot, characteristic, characteristic, units.correlation)


def _largest_value(units: Standardised, rows: Partition) -> float:
    """Return the largest size of a standardised x or y."""
    sizes = (float(np.abs(units.columns(block)[1:]).max()) for block in rows.blocks())
    return max(sizes, default=0)


def _sample(
    units: Standardised, options: Options, is_pilot: bool, block: Block
) -> tuple[Array, Array, Array | None]:
    """Return x, y and the weights, which are 0 outside the pilot's rows, or outside the others."""
    _, x, y = units.columns(block)
    if options.pilot_fraction is None:
        return x, y, block.weight
    order = np.random.default_rng([options.pilot_seed, block.start]).permutation(len(x))
    in_pilot = order < options.pilot_fraction * len(x)
    return x, y, block.counts * (in_pilot == is_pilot)


def minimise_contrast(tables: Tables, start: SlopeFit, options: Options) -> SlopeFit:
    """Return the slope of least contrast within the start's bounds, and the jackknife's refits."""
    table = tables.main
    low, high = np.log(start.bounds)
    margin = np.clip(np.sqrt(max(1 - tables.correlation**2, 0)), 1e-5, _MARGIN)
    coarse = np.linspace(low - margin, high + margin, int(np.clip(12 * (high - low), 15, 41)))

    has_light_tails = contrasts.has_light_tails(tables.pilot_characteristic, tables.correlation)
    weighting = options.weighting
    if weighting == "auto":
        weighting = "optimal" if has_light_tails and options.region is None else "uniform"
    region, notes = _choose_region(
        tables.pilot, np.exp(coarse), start.bounds, options, has_light_tails
    )
    spacing = contrasts.largest_spacing(table, np.exp(coarse))
    if options.region is not None:
        spacing = min(spacing, region / 3)

    def contrast(samples: Table, log_slopes: Array) -> Array:
        if weighting == "uniform":
            return contrasts.integral_contrast(samples, np.exp(log_slopes), region)
        return contrasts.lattice_conditions(samples, np.exp(log_slopes), spacing).statistic()

    fine = np.linspace(low, high, 61)
    curve = contrast(table.whole(), fine)
    best = _spline_minima(fine, curve)[0] if high - low > 1e-6 else low
    # A slope at a bound equals it exactly, so that the checks can tell.
    slope = float(np.exp(best))
    if best <= low:
        slope = start.bounds[0]
    elif best >= high:
        slope = start.bounds[1]

    refits: Array | None = np.zeros(0)
    if options.jackknife:
        # One sample at a time: the weighted form holds a large matrix for each slope.
        curves = [contrast(replace(table, values=one[None]), coarse)[0] for one in table.values[1:]]
        minima = _spline_minima(coarse, np.array(curves))
        are_inside = coarse[0] < minima.min() and minima.max() < coarse[-1]
        refits = np.exp(minima) if are_inside else None

    modulus = float(contrasts.least_modulus(table, start.bounds, np.array([region]))[0])
    return replace(
        start,
        slope=slope,
        refits=refits,
        weighting=weighting,
        region=region,
        variance_bound=contrasts.variance_bound(table, slope, region, modulus) / table.weight,
        curve=(np.exp(fine), curve[0]),
        notes=notes,
    )


def _spline_minima(
    log_slopes: Array, values: Array, low: float = -np.inf, high: float = np.inf
) -> Array:
    """Return where a spline through each row of values is least, between the limits."""
    spline = make_interp_spline(log_slopes, values, k=5, axis=1)
    low = max(low, log_slopes[0])
    high = min(high, log_slopes[-1])
    grid = np.linspace(low, high, 401)
    best = grid[spline(grid).argmin(axis=1)]
    # Newton's steps polish the grid's minimum. None may be longer than the grid's spacing.
    longest = grid[1] - grid[0]
    for _ in range(3):
        gradient = spline(best, 1).diagonal()
        curvature = spline(best, 2).diagonal()
        step = np.divide(gradient, curvature, out=np.zeros_like(gradient), where=curvature > 0)
        best = np.clip(best - np.clip(step, -longest, longest), low, high)
    return best


def _choose_region(
    table: Table,
    slopes: Array,
    bounds: tuple[float, float],
    options: Options,
    has_light_tails: bool,
) -> tuple[float, list[Warning]]:
    """Return the square's half-width: as stated, or by Comment 4. Both obey the modulus bound."""
    default = _WIDEST_FOR_LIGHT_TAILS if has_light_tails else _WIDEST_FOR_HEAVY_TAILS
    tabulated = table.reach / max(slopes[-1], 1 / slopes[0])
    widths = np.linspace(0, min(options.region or default, tabulated), 41)[1:]
    moduli = contrasts.least_modulus(table, bounds, widths)
    n_allowed = max(int(np.count_nonzero(moduli >= options.min_modulus)), 1)
    widest = float(widths[n_allowed - 1])
    if options.region is not None:
        if widest >= options.region:
            return widest, []
        message = (
            f"region={options.region} is cut to {widest:.3g}: beyond that the transform breaks "
            "min_modulus, or cannot be evaluated, for some slope within the bounds."
        )
        return widest, [InputWarning(cite("unknown-errors", message))]

    pilot_curve = contrasts.integral_contrast(table, slopes, 0.7 * widest)
    pilot_slope = float(np.exp(_spline_minima(np.log(slopes), pilot_curve, *np.log(bounds))[0]))

    def variance_bound(i: int) -> float:
        return contrasts.variance_bound(table, pilot_slope, float(widths[i]), float(moduli[i]))

    return float(widths[min(range(n_allowed - 1, -1, -4), key=variance_bound)]), []
