"""What a fit leaves behind: one frozen record, from which the public attributes come."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from .._input.columns import Columns
from .._utils.linalg import Array
from .._utils.params import check_level
from ..exceptions import UnavailableError
from ..results import Summary
from .coefficients import Coefficients, Covariance


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """The results of a fit, to which each method adds its own fields.

    A field whose name ends in ``_`` becomes an attribute of the estimator, unless it is None.
    """

    no_coefficients: ClassVar[str] = "this model has no coefficients."
    scores_by_likelihood: ClassVar[bool] = False  # whether error_model_scorer gives that

    columns: Columns
    notes: list[Warning] = field(default_factory=list)  # the fit's warnings
    coefficients: Coefficients | None = None
    identified: bool = True  # False where the fit fell back on the uncorrected one
    sampling: bool = False  # the weights were survey weights, not counts
    takes_any_rows: bool = True  # False if the model holds arrays of its own for the fitted rows
    error_dof: float | None = None  # the degrees of freedom of estimated errors
    error_model: str = ""  # the stated errors in words, for the summary
    statistics: dict[str, float | str | None] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)  # for the summary, and not warned of

    def attributes(self) -> dict[str, object]:
        """Return the estimator's fitted attributes."""
        public = {k: v for k, v in vars(self).items() if k[-1] == "_" and v is not None}
        coefficients = {} if self.coefficients is None else self.coefficients.attributes()
        messages = [str(note) for note in self.notes]
        return {**self.columns.attributes(), **coefficients, **public, "warnings_": messages}

    @property
    def scored_terms(self) -> list[str]:
        """The names of the first terms that the scorers see."""
        return [] if self.coefficients is None else self.coefficients.terms

    def why_absent(self, name: str) -> str | None:
        """Return why this fit lacks an attribute that other fits have, or None if it is unknown."""
        inference = name in ("covariance_", "coef_stderr_", "intercept_stderr_")
        if self.coefficients is None:
            return self.no_coefficients if inference or name in ("coef_", "intercept_") else None
        covariance = self.coefficients.covariance
        return covariance if inference and isinstance(covariance, str) else None

    def table(self) -> Coefficients:
        """Return the coefficients, or raise an error that says why there are none."""
        if self.coefficients is None:
            raise UnavailableError(f"There is nothing to summarise: {self.no_coefficients}")
        return self.coefficients

    def covariance(self) -> Covariance:
        """Return the coefficients' covariance, or raise an error that says why there is none."""
        covariance = (
            self.no_coefficients if self.coefficients is None else self.coefficients.covariance
        )
        if isinstance(covariance, str):
            raise UnavailableError(f"There are no standard errors: {covariance}")
        return covariance

    def intervals(self, confidence_level: float) -> Array:
        """Return the confidence limits, ``(targets, k, 2)``."""
        half = self.covariance().half_widths(confidence_level)
        params = self.table().params
        return params[:, :, None] + half.reshape(*params.shape, 1) * [-1, 1]

    def footer(self, confidence_level: float) -> dict[str, float | str | None]:
        """Return the figures under the summary's table."""
        return dict(self.statistics)

    def summary(self, title: str, confidence_level: float) -> Summary:
        """Return the uncorrected and corrected coefficients side by side."""
        table = self.table()
        footer = self.footer(check_level(confidence_level))
        params = table.params.ravel()
        names = table.names
        covariance = table.covariance
        stderr, lower, upper, pvalue = np.full((4, len(params)), np.nan)
        if isinstance(covariance, str):
            footer["Covariance"] = f"none, as {covariance}"
        else:
            stderr = covariance.stderr
            dof = covariance.dof
            lower, upper = self.intervals(confidence_level).reshape(-1, 2).T
            with np.errstate(divide="ignore", invalid="ignore"):
                z = -np.abs(params / stderr)
            pvalue = 2 * np.where(np.isinf(dof), special.ndtr(z), special.stdtr(dof, z))
        targets = table.targets if len(table.params) > 1 else None
        return Summary(
            title=title,
            error_model=self.error_model,
            terms=names * len(table.params),
            targets=None if targets is None else [target for target in targets for _ in names],
            naive=table.naive.flatten(),
            coef=params.copy(),
            stderr=stderr,
            lower=lower,
            upper=upper,
            pvalue=pvalue,
            identified=table.identified,
            confidence_level=confidence_level,
            statistics=footer,
            warnings=[*map(str, self.notes), *self.advice],
        )

    def summary_of_errors(self, title: str) -> Summary:
        """Return the summary of a fit without coefficients: its errors, figures and warnings."""
        numbers = dict.fromkeys(
            ["naive", "coef", "stderr", "lower", "upper", "pvalue"], np.zeros(0)
        )
        return Summary(
            title=title,
            error_model=self.error_model,
            terms=[],
            targets=None,
            **numbers,
            identified=np.zeros(0, bool),
            confidence_level=0.95,
            statistics=dict(self.statistics),
            warnings=[*map(str, self.notes), *self.advice],
        )
