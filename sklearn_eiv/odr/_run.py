"""Running a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._estimators.curve.descent import Descent, descend
from .._estimators.curve.function import wrong_derivatives
from .._estimators.curve.inference import split_directions
from .._estimators.curve.problem import ParameterSpace, Problem
from .._estimators.curve.solver import default_tolerance, solve
from .._utils.linalg import EPS
from .._utils.warnings import cite, warn
from ._data import Data, OdrError, OdrWarning, as_array
from ._models import Model
from ._output import NO_WORK, NOT_A_NUMBER, Output
from ._problem import ModelFunction, in_standard_units, make_problem

_MAX_ITER = 1000
_REFUSED = {
    **dict.fromkeys(["errfile", "rptfile"], "Write Output's attributes to a file yourself."),
    **dict.fromkeys(["work", "iwork"], "Use restart, or give beta0 and delta0."),
}


class ODR:
    """A fit of a `Model` to `Data`, by orthogonal distances or least squares.

    Parameters
    ----------
    data : Data
        The points.
    model : Model
        The function.
    beta0 : array-like of shape (p,), default=None
        Starting values. None asks the model's ``estimate``.
    delta0 : array-like shaped like x, default=None
        Starting values of the errors of x.
    ifixb : array-like of shape (p,), default=None
        Zero where a parameter is held at its start.
    ifixx : array-like, default=None
        Zero where x is exact: shaped like x, or (m,). None takes the data's ``fix``.
    job, iprint : int, default=None
        The codes that `set_job` and `set_iprint` write.
    errfile, rptfile : None
        ODRPACK's report files, which are refused.
    ndigit, taufac : float, default=None
        Accepted, and not used.
    sstol : float, default=None
        The relative fall in the sum of squares at which to stop, if less than the solver's own.
    partol : float, default=None
        Accepted, and not used.
    maxit : int, default=None
        The most steps from each start. None is 1,000, and 0 gives the covariance at `beta0`.
    stpb, stpd, sclb, scld : array-like, default=None
        Accepted, and not used: the solver finds its own steps and scales.
    work, iwork : None
        ODRPACK's work arrays, which are refused.
    overwrite : bool, default=False
        Accepted, and not used.

    Attributes
    ----------
    output : Output or None
        That of the last run.

    Examples
    --------
    >>> from sklearn_eiv import odr
    >>> data = odr.RealData([1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8], sx=0.1, sy=0.2)
    >>> output = odr.ODR(data, odr.unilinear).run()
    >>> output.beta.round(2), output.stopreason
    (array([1.94, 0.14]), ['Sum of squares convergence'])
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        beta0: ArrayLike | None = None,
        delta0: ArrayLike | None = None,
        ifixb: ArrayLike | None = None,
        ifixx: ArrayLike | None = None,
        job: int | None = None,
        iprint: int | None = None,
        errfile: None = None,
        rptfile: None = None,
        ndigit: int | None = None,
        taufac: float | None = None,
        sstol: float | None = None,
        partol: float | None = None,
        maxit: int | None = None,
        stpb: ArrayLike | None = None,
        stpd: ArrayLike | None = None,
        sclb: ArrayLike | None = None,
        scld: ArrayLike | None = None,
        work: None = None,
        iwork: None = None,
        overwrite: bool = False,
    ) -> None:
        if beta0 is None and model.estimate is None:
            raise ValueError("Give beta0, or a model that has an estimate.")
        self.data, self.model, self.job, self.iprint = data, model, job, iprint
        self.beta0 = np.asarray(
            beta0 if beta0 is not None or not model.estimate else model.estimate(data)
        )
        self.delta0, self.ifixb = as_array(delta0), as_array(ifixb)
        self.ifixx = data.fix if ifixx is None else as_array(ifixx)
        self.errfile, self.rptfile, self.work, self.iwork = errfile, rptfile, work, iwork
        self.ndigit, self.taufac, self.sstol, self.partol = ndigit, taufac, sstol, partol
        self.stpb, self.stpd, self.sclb, self.scld = stpb, stpd, sclb, scld
        self.maxit, self.overwrite = maxit, overwrite
        self.output: Output | None = None
        _refuse_internals(self)
        if model.implicit:
            self.set_job(fit_type=1)
        if not data.x.size:
            warn(
                OdrWarning(cite("too-few-rows", "The data are empty, so there is nothing to fit."))
            )
        else:
            with np.errstate(all="ignore"):
                _read(self)

    def set_job(
        self,
        fit_type: int | None = None,
        deriv: int | None = None,
        var_calc: int | None = None,
        del_init: int | None = None,
        restart: int | None = None,
    ) -> None:
        """Choose the work. What is None stays as it is, and all start at 0.

        Parameters
        ----------
        fit_type : {0, 1, 2}, default=None
            An explicit model, an implicit one, or least squares.
        deriv : {0, 1, 2, 3}, default=None
            Finite differences (0 and 1), or the model's derivatives: checked (2), or not (3).
        var_calc : {0, 1, 2}, default=None
            2 gives zeros for the covariance.
        del_init : {0, 1}, default=None
            Has no effect, as ``delta0`` is used whenever it is given.
        restart : {0, 1}, default=None
            1 continues from the last run's output.
        """
        digits = {"fit_type": (fit_type, 2), "deriv": (deriv, 3), "var_calc": (var_calc, 2)}
        self.job = _with_digits(
            self.job, digits | {"del_init": (del_init, 1), "restart": (restart, 1)}
        )

    def set_iprint(
        self,
        init: int | None = None,
        so_init: int | None = None,
        iter: int | None = None,
        so_iter: int | None = None,
        iter_step: int | None = None,
        final: int | None = None,
        so_final: int | None = None,
    ) -> None:
        """Ask for printed reports. They are short, and not in ODRPACK's layout.

        Parameters
        ----------
        init : {0, 1, 2}, default=None
            Above 0, print the start.
        so_init : None
            It goes with a report file, and is refused.
        iter : {0, 1, 2}, default=None
            Above 0, print the number of steps.
        so_iter : None
            Refused.
        iter_step : int, default=None
            Accepted, and not used.
        final : {0, 1, 2}, default=None
            Above 0, print the result.
        so_final : None
            Refused.
        """
        for name, value in {"so_init": so_init, "so_iter": so_iter, "so_final": so_final}.items():
            if value is not None:
                raise OdrError(f"{name} goes with rptfile, which sklearn_eiv.odr does not write.")
        digits = {
            "final": (final, 2),
            "iter_step": (iter_step, 9),
            "iter": (iter, 2),
            "init": (init, 2),
        }
        self.iprint = _with_digits(self.iprint, digits)

    def run(self) -> Output:
        """Fit.

        Returns
        -------
        Output
            It is kept as ``output`` too.
        """
        if _digit(self.job, 4):
            return self.restart(self.maxit)
        return _run(self, _MAX_ITER if self.maxit is None or self.maxit < 0 else self.maxit, None)

    def restart(self, iter: int | None = None) -> Output:
        """Go on from where the last run stopped.

        Parameters
        ----------
        iter : int, default=None
            The most further steps. None is 10.

        Returns
        -------
        Output
            It is kept as ``output`` too.
        """
        if self.output is None:
            raise OdrError("There is nothing to restart: call run first.")
        return _run(self, 10 if iter is None or iter < 0 else iter, self.output)


def _digit(code: int | None, place: int) -> int:
    return max(code or 0, 0) // 10**place % 10


def _with_digits(code: int | None, digits: dict[str, tuple[int | None, int]]) -> int:
    """Change a code's digits, last first. Each is given with the most that it may be."""
    code = max(code or 0, 0)
    for place, (name, (value, most)) in enumerate(digits.items()):
        if value is not None:
            if value not in range(most + 1):
                raise ValueError(f"{name} must be an integer from 0 to {most}; got {value!r}.")
            code += (int(value) - _digit(code, place)) * 10**place
    return code


def _refuse_internals(job: ODR) -> None:
    for name, advice in _REFUSED.items():
        if vars(job)[name] is not None:
            raise OdrError(NO_WORK.format(name, advice))


def _read(job: ODR) -> tuple[Problem, ParameterSpace, bool]:
    """Also tell whether all is finite at the start."""
    start = np.array(job.beta0, dtype=np.float64, ndmin=1)
    flags = np.ones(len(start)) if job.ifixb is None else np.ravel(job.ifixb)
    if start.ndim > 1 or (len(flags) != len(start) and flags[0] >= 0):
        raise OdrError(
            f"beta0 has shape {start.shape}, and ifixb has {flags.shape}. Both must be (p,)."
        )
    free = np.arange(len(start)) if flags[0] < 0 else np.flatnonzero(flags)
    space = ParameterSpace(start, free, np.full(len(start), -np.inf), np.full(len(start), np.inf))
    kind, supplied = min(_digit(job.job, 0), 2), _digit(job.job, 1) >= 2
    problem = make_problem(job.data, job.model, len(start), job.ifixx, kind, supplied)
    calls = [
        call
        for call in (problem.function, problem.jacobian, problem.slopes)
        if isinstance(call, ModelFunction)
    ]
    values = [problem.x, problem.y, *(call.call_or_raise(start, problem.x) for call in calls)]
    return problem, space, all(np.isfinite(own).all() for own in values)


def _check_derivatives(problem: Problem, space: ParameterSpace) -> None:
    start, x = space.start, problem.x
    fitted = problem.function(start, x)
    if problem.jacobian is not None and (wrong := wrong_derivatives(problem, space, fitted)):
        raise OdrError(f"fjacb is not the derivative of fcn in beta[{wrong[0]}], at beta0.")
    if problem.slopes is not None and problem.root is not None:
        given, found = (
            own.gradient(start, x, fitted)[0] for own in (problem, replace(problem, slopes=None))
        )
        if np.abs(given - found).max() > 1e-3 * np.abs(found).max() + 1e-300:
            raise OdrError("fjacd is not the derivative of fcn in x, at beta0.")


def _run(job: ODR, max_iter: int, earlier: Output | None) -> Output:
    _refuse_internals(job)
    if _digit(job.iprint, 3):
        print(f"Starting from beta = {job.beta0 if earlier is None else earlier.beta}")
    with np.errstate(all="ignore"):
        problem, space, finite = _read(job)
        tol = default_tolerance(len(problem))
        tol = job.sstol if job.sstol is not None and 0 < job.sstol < tol else tol
        u = in_standard_units(problem, job.delta0 if earlier is None else vars(earlier)["delta"])
        if finite and _digit(job.job, 1) == 2:
            _check_derivatives(problem, space)
        if earlier is not None or not (max_iter and finite):
            start = space.start if earlier is None else earlier.beta
            fit = descend(problem, space, start, u, max_iter * finite, tol)
        else:
            fit = solve(problem, space, max_iter, tol, _digit(job.job, 0) == 1, u).fit
        job.output = Output(_results(job, problem, space, fit, finite, max_iter))
    if _digit(job.iprint, 2):
        print(f"{fit.n_iter} step(s) took the sum of squares to {fit.chi2:.8g}")
    if _digit(job.iprint, 0):
        job.output.pprint()
    return job.output


def _results(
    job: ODR, problem: Problem, space: ParameterSpace, fit: Descent, finite: bool, max_iter: int
) -> tuple:
    seen, projections, placed = (
        split_directions(space, fit),
        fit.projections,
        np.eye(len(space.start))[:, space.free],
    )
    root, whiten = placed @ seen.basis * (_digit(job.job, 2) < 2), problem.whiten
    counted = np.ones(1) if whiten is None else whiten.reshape(-1, whiten.shape[-1]).any(axis=0)
    variance = fit.chi2 / max(np.broadcast_to(counted, len(problem)).sum() - root.shape[1], 1)
    stuck = not fit.exact and len(space.free) > 0 and not fit.factor.any()
    info = (2 if fit.exact else 1) if fit.converged and max_iter and not stuck else 4
    info = info + 10 * bool(seen.null.size) if finite and np.isfinite(fit.chi2) else NOT_A_NUMBER
    stderr = np.sqrt(variance * (root * root).sum(axis=1))
    stderr[(placed @ seen.null).any(axis=1)] = np.nan
    if info == NOT_A_NUMBER:
        warn(
            OdrWarning(
                cite(
                    "not-converged",
                    "The data, or the model at beta0, hold NaN or infinity. Nothing was fitted.",
                )
            )
        )
    elif seen.null.size or (info == 4 and fit.n_iter < max_iter):
        cause = (
            "Some parameters have no effect of their own"
            if seen.null.size
            else "No step would help"
        )
        warn(
            OdrWarning(
                cite(
                    "not-converged",
                    f"{cause}, so this is no sound minimum. Try another beta0, or ifixb.",
                )
            )
        )
    factor = np.nan_to_num(fit.factor, posinf=0, neginf=0)
    values = np.linalg.svd(
        factor / (np.abs(factor).max(axis=0, initial=0) + 1e-300), compute_uv=False
    )
    y_shape = np.shape(job.data.y) or (
        projections.fitted.shape if len(projections.fitted) > 1 else (len(problem),)
    )
    in_x = float((projections.u**2).sum())
    details = {
        "delta": (projections.X - problem.x).reshape(job.data.x.shape),
        "eps": (projections.fitted - problem.y).reshape(y_shape),
        "xplus": projections.X.reshape(job.data.x.shape).copy(),
        "y": projections.fitted.reshape(y_shape),
        "res_var": variance,
        "sum_square": fit.chi2,
        "sum_square_delta": in_x,
        "sum_square_eps": max(fit.chi2 - in_x, 0.0),
        "inv_condnum": float(values[-1] / values[0]) if values.any() else 0.0,
        "rel_error": EPS,
        "info": info,
    }
    return fit.params.copy(), stderr, root @ root.T, details


def odr(
    fcn: Callable,
    beta0: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    we: ArrayLike | None = None,
    wd: ArrayLike | None = None,
    fjacb: Callable | None = None,
    fjacd: Callable | None = None,
    extra_args: tuple | None = None,
    *,
    full_output: int = 0,
    **options: Any,
) -> tuple:
    """Fit in one call, without the classes.

    Parameters
    ----------
    fcn : callable
        As in `Model`.
    beta0 : array-like of shape (p,)
        Starting values.
    y, x, we, wd : array-like
        As in `Data`.
    fjacb, fjacd, extra_args : callable or tuple, default=None
        As in `Model`.
    full_output : bool, default=0
        Whether to return the other results too.
    **options : dict
        The other arguments of `ODR`.

    Returns
    -------
    tuple
        ``beta``, ``sd_beta``, ``cov_beta``, and perhaps a dict of the rest. `Output` takes it.
    """
    job = ODR(Data(x, y, we, wd), Model(fcn, fjacb, fjacd, extra_args), beta0, **options)
    found = dict(vars(job.run()))
    del found["stopreason"]
    return (*map(found.pop, ("beta", "sd_beta", "cov_beta")), *[found] * bool(full_output))
