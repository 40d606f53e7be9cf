"""Spiegelman (1979): the slope that minimises a contrast, with the paper's six comments.

Everything is in standard units: the exact columns are projected out, x and y have variance 1, and
y is flipped so that their correlation r is positive. The forward and reverse regressions then
bound the slope by r and 1/r (Comment 5).
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from ..._blocks.design import Design, not_a_count
from ..._blocks.rows import Block, Partition, Rows
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from ...results import p_clause
from . import contrasts
from .scatter import uneven_scatter
from .table import Table, tabulate

_STEP = 0.1
# The jackknife's refits may leave the bounds by up to this much on the log scale, so that the
# bounds do not hide their spread.
_MARGIN = 0.15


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
class Standardised:
    """The map from blocks to standard units."""

    design: Design
    y_scale: float  # signed
    correlation: float

    @property
    def slope_unit(self) -> float:
        """The user's slope when the standardised one is 1."""
        return float(self.y_scale * self.design.whiten[self.design.kept[-1], -1])

    def columns(self, block: Block) -> tuple[Array, Array, Array]:
        """The exact inner columns with their column of ones, x and y."""
        X, y = self.design.centred(block)
        inner = self.design.inner(X)
        y = y[:, 0] - inner[:, 1:-1] @ self.design.least_squares[:-1, 0]
        return inner[:, :-1], inner[:, -1], y / self.y_scale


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
    curve: tuple[Array, Array] = (np.zeros(0), np.zeros(0))
    notes: list[Warning] = field(default_factory=list)


def standardise(design: Design, bounds: tuple[float, float] | None) -> Standardised:
    """The sign is the data's, unless stated bounds rule that out."""
    covariance = float(design.least_squares[-1, 0])
    scale = float(np.hypot(covariance, design.residual_root[0, 0])) or 1.0
    sign = np.copysign(1.0, covariance)
    if bounds is not None and (bounds[0] >= 0 or bounds[1] <= 0):
        sign = np.copysign(1.0, bounds[0] + bounds[1]) * np.sign(design.whiten[design.kept[-1], -1])
    return Standardised(design, float(sign * scale), float(sign * covariance / scale))


def _bounds(units: Standardised, stated: tuple[float, float] | None) -> SlopeFit:
    """Least squares within the bounds. A stated end at or beyond 0 or infinity is no bound."""
    r = max(units.correlation, 0.0)
    low, high = r, 1 / r if r else np.inf
    own = False, False
    if stated is not None:
        first, last = sorted(bound / units.slope_unit for bound in stated)
        own = bool(first > 0), bool(last < np.inf)
        low = first if own[0] else low if low < last else last / 2
        high = last if own[1] else high if low < high and (r or not own[0]) else 10 * low or high
        if low < 3 / max(r, 1e-3) and high > r / 3 > 0:
            # Slopes far beyond the regressions are impossible, and would force a tiny region.
            low, high = max(low, r / 3), min(high, 3 / max(r, 1e-3))
    return SlopeFit(float(np.clip(r, low, high)), (low, high), own)


def solve_slope(rows: Rows, units: Standardised, options: Options) -> SlopeFit:
    """Estimate the slope, or fall back on its bounds and say why."""
    design, r, start = units.design, units.correlation, _bounds(units, options.bounds)
    if not design.residual_root.any() and start.slope == r:
        return replace(start, refits=np.zeros(0), identification_pvalue=0.0, variance_bound=0.0)
    problem = not_a_count(design, "the zero-slope rule and the diagnostic tests are not applied")
    threshold = design.n**-0.25 if problem is None else 1e-6
    if r < -threshold and design.dof > 0:
        raise ValueError(
            f"slope_bounds={options.bounds} allows only slopes of the sign opposite to the "
            "correlation of x and y."
        )
    if r <= threshold and not start.stated[0]:
        note = IdentificationWarning(
            cite(
                "unknown-errors",
                f"The correlation of x and y ({r:.3g}) is within n^(-1/4) = {threshold:.3g} of "
                "zero, so the slope is set to 0. That can erase a weak real slope: conf_int gives "
                "its bounds.",
            )
        )
        return replace(start, slope=0.0, notes=[note])
    tables = _Tables(rows, units, options)
    fit = _minimise(tables, start, options)
    if problem is not None:
        return replace(fit, notes=[problem, *fit.notes])
    spacing = contrasts.largest_spacing(tables.characteristic, np.array([fit.slope]))
    fit = replace(
        fit,
        identification_pvalue=contrasts.normality_pvalue(tables.characteristic, r),
        lack_of_fit_pvalue=contrasts.lack_of_fit_pvalue(tables.characteristic, fit.slope, spacing),
    )
    fit = _diagnose(fit, start)
    if not fit.notes:
        fit.notes.extend(uneven_scatter(rows, units.columns, fit.slope, r))
    return fit


def _diagnose(fit: SlopeFit, start: SlopeFit) -> SlopeFit:
    notes = list(fit.notes)
    if fit.identification_pvalue > 0.01:
        notes.append(
            IdentificationWarning(
                cite(
                    "unknown-errors",
                    f"True x cannot be told from normal ({p_clause(fit.identification_pvalue)}), "
                    "and if it is normal the slope is not identified. The coefficients are the "
                    "uncorrected ones, kept within any stated bounds, and conf_int gives the "
                    "slope's bounds.",
                )
            )
        )
        return replace(fit, slope=start.slope, refits=None, notes=notes)
    if fit.slope in fit.bounds:
        end = "lower" if fit.slope == fit.bounds[0] else "upper"
        notes.append(
            IdentificationWarning(
                cite(
                    "unknown-errors",
                    f"The contrast is least at an end of the bounds (the {end}, in size). One "
                    "error may be near zero, the bounds wrong, or the data too few.",
                )
            )
        )
    elif fit.refits is None:
        notes.append(
            IdentificationWarning(
                cite(
                    "unknown-errors",
                    "The contrast is too flat to hold the jackknife's refits near the bounds, so "
                    "conf_int gives the slope's bounds.",
                )
            )
        )
    if fit.lack_of_fit_pvalue < 0.001:
        notes.append(
            ErrorModelWarning(
                cite(
                    "unknown-errors",
                    f"The contrast stays far from zero ({p_clause(fit.lack_of_fit_pvalue)}), so "
                    "the estimate may be biased. The method needs a straight line, and errors that "
                    "are independent of true x; if their spread grows with x, try logarithms.",
                )
            )
        )
    return replace(fit, notes=notes)


class _Tables:
    """The passes over the rows: the estimate's table, the pilot's, and the diagnostics'."""

    def __init__(self, rows: Rows, units: Standardised, options: Options) -> None:
        unit, step = complex(0, 1), _STEP
        if options.method == "moment_generating":
            # This keeps every exponent below 20, and the table smooth.
            unit, step = 1, min(_STEP, 0.5 / rows.reduce(partial(_largest, units), max))
        main, pilot = (partial(_sample, units, options, side) for side in (False, True))
        self.correlation = units.correlation
        self.main = tabulate(rows, main, step, unit, options.jackknife)
        self.pilot = self.main.whole()
        if options.pilot_fraction is not None:
            self.pilot = tabulate(rows, pilot, step, unit, False)
            share = min(self.pilot.weight, self.main.weight) / units.design.n
            if share * units.design.moments.count < 10:
                raise ValueError(
                    f"pilot_fraction={options.pilot_fraction} leaves fewer than 10 rows in the "
                    "pilot or in the rest."
                )
        self.characteristic = self.main.whole()
        self.pilot_characteristic = self.pilot
        if unit == 1:
            self.characteristic = self.pilot_characteristic = tabulate(rows, main, _STEP, 1j, False)


def _largest(units: Standardised, rows: Partition) -> float:
    return max(
        (float(np.abs(units.columns(block)[1:]).max()) for block in rows.blocks()), default=0
    )


def _sample(
    units: Standardised, options: Options, pilot: bool, block: Block
) -> tuple[Array, Array, Array | None]:
    _, x, y = units.columns(block)
    if options.pilot_fraction is None:
        return x, y, block.weight
    order = np.random.default_rng([options.pilot_seed, block.start]).permutation(len(x))
    return x, y, block.counts * ((order < options.pilot_fraction * len(x)) == pilot)


def _least(log_slopes: Array, values: Array, low: float = -np.inf, high: float = np.inf) -> Array:
    """Where a spline through each row of values is least, between the limits."""
    spline = make_interp_spline(log_slopes, values, k=5, axis=1)
    ends = max(low, log_slopes[0]), min(high, log_slopes[-1])
    grid = np.linspace(*ends, 401)
    best = grid[spline(grid).argmin(axis=1)]
    for _ in range(3):
        slope, curvature = spline(best, 1).diagonal(), spline(best, 2).diagonal()
        step = np.divide(slope, curvature, out=np.zeros_like(slope), where=curvature > 0)
        best = np.clip(best - np.clip(step, grid[0] - grid[1], grid[1] - grid[0]), *ends)
    return best


def _choose_region(
    table: Table, slopes: Array, bounds: tuple[float, float], options: Options, light: bool
) -> tuple[float, list[Warning]]:
    """The half-width of the square: as stated, or by Comment 4. Both obey the modulus bound."""
    # The bound of Theorem 2' ignores how noisy the transform is far out on heavy tails, and left
    # alone it favours squares that are too wide for them.
    wanted = options.region or (1.4 if light else 0.8)
    widths = np.linspace(0, min(wanted, table.reach / max(slopes[-1], 1 / slopes[0])), 41)[1:]
    moduli = contrasts.least_modulus(table, bounds, widths)
    allowed = max(int(np.count_nonzero(moduli >= options.min_modulus)), 1)
    widest = float(widths[allowed - 1])
    if options.region is not None:
        message = (
            f"region={options.region} is cut to {widest:.3g}: beyond that the transform breaks "
            "min_modulus, or cannot be evaluated, for some slope within the bounds."
        )
        return widest, [InputWarning(cite("unknown-errors", message))] * (widest < options.region)
    pilot = contrasts.integral_contrast(table, slopes, 0.7 * widest)
    slope = float(np.exp(_least(np.log(slopes), pilot, *np.log(bounds))[0]))
    tried, pairs = range(allowed - 1, -1, -4), np.column_stack([widths, moduli]).tolist()
    best = min(tried, key=lambda i: contrasts.variance_bound(table, slope, *pairs[i]))
    return float(widths[best]), []


def _minimise(tables: _Tables, start: SlopeFit, options: Options) -> SlopeFit:
    table, bounds = tables.main, start.bounds
    low, high = np.log(bounds)
    margin = np.clip(np.sqrt(max(1 - tables.correlation**2, 0)), 1e-5, _MARGIN)
    logs = np.linspace(low - margin, high + margin, int(np.clip(12 * (high - low), 15, 41)))
    light = contrasts.has_light_tails(tables.pilot_characteristic, tables.correlation)
    weighting = options.weighting
    if weighting == "auto":
        weighting = "optimal" if light and options.region is None else "uniform"
    region, notes = _choose_region(tables.pilot, np.exp(logs), bounds, options, light)
    spacing = contrasts.largest_spacing(table, np.exp(logs))
    if options.region is not None:
        spacing = min(spacing, region / 3)

    def contrast(samples: Table, log_slopes: Array) -> Array:
        if weighting == "uniform":
            return contrasts.integral_contrast(samples, np.exp(log_slopes), region)
        return contrasts.lattice_conditions(samples, np.exp(log_slopes), spacing).statistic()

    dense = np.linspace(low, high, 61)
    curve = contrast(table.whole(), dense)
    best = _least(dense, curve)[0] if high - low > 1e-6 else low
    slope = bounds[0] if best <= low else bounds[1] if best >= high else float(np.exp(best))
    refits: Array | None = np.zeros(0)
    if options.jackknife:
        # One sample at a time: the weighted form holds a large matrix for each slope.
        values = [contrast(replace(table, values=one[None]), logs)[0] for one in table.values[1:]]
        found = _least(logs, np.array(values))
        refits = np.exp(found) if logs[0] < found.min() and found.max() < logs[-1] else None
    modulus = float(contrasts.least_modulus(table, bounds, np.array([region]))[0])
    return replace(
        start,
        slope=slope,
        refits=refits,
        weighting=weighting,
        region=region,
        variance_bound=contrasts.variance_bound(table, slope, region, modulus) / table.weight,
        curve=(np.exp(dense), curve[0]),
        notes=notes,
    )
