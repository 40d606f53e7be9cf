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
    """A method adds its own fields. Those whose names end in ``_`` are public, unless None."""

    no_coefficients: ClassVar[str] = "this model has no coefficients."
    scores_by_likelihood: ClassVar[bool] = False  # whether error_model_scorer gives that

    columns: Columns
    notes: list[Warning] = field(default_factory=list)
    coefficients: Coefficients | None = None
    identified: bool = True  # False where the fit fell back on the uncorrected one
    sampling: bool = False  # the weights were survey weights, not counts
    takes_any_rows: bool = True  # False if the model holds arrays of its own for the fitted rows
    error_dof: float | None = None  # with which the stated errors were estimated
    error_model: str = ""  # in words
    statistics: dict[str, float | str | None] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)  # for the summary, and not warned of

    def attributes(self) -> dict[str, object]:
        """The estimator's fitted attributes."""
        own = {k: v for k, v in vars(self).items() if k[-1] == "_" and v is not None}
        shared = {} if self.coefficients is None else self.coefficients.attributes()
        warned = [str(note) for note in self.notes]
        return {**self.columns.attributes(), **shared, **own, "warnings_": warned}

    @property
    def scored_terms(self) -> list[str]:
        """The names of the first terms that the scorers see."""
        return [] if self.coefficients is None else self.coefficients.terms

    def why_absent(self, name: str) -> str | None:
        """Why this fit lacks an attribute that other fits have."""
        inference = name in ("covariance_", "coef_stderr_", "intercept_stderr_")
        if self.coefficients is None:
            return self.no_coefficients if inference or name in ("coef_", "intercept_") else None
        covariance = self.coefficients.covariance
        return covariance if inference and isinstance(covariance, str) else None

    def table(self) -> Coefficients:
        """The coefficients, or an error that says why there are none."""
        if self.coefficients is None:
            raise UnavailableError(f"There is nothing to summarise: {self.no_coefficients}")
        return self.coefficients

    def covariance(self) -> Covariance:
        """Their covariance, or an error that says why there is none."""
        found = self.no_coefficients if self.coefficients is None else self.coefficients.covariance
        if isinstance(found, str):
            raise UnavailableError(f"There are no standard errors: {found}")
        return found

    def intervals(self, confidence_level: float) -> Array:
        """The limits as ``(targets, k, 2)``."""
        half, params = self.covariance().half_widths(confidence_level), self.table().params
        return params[:, :, None] + half.reshape(*params.shape, 1) * [-1, 1]

    def footer(self, confidence_level: float) -> dict[str, float | str | None]:
        """The figures under the summary's table."""
        return dict(self.statistics)

    def summary(self, title: str, confidence_level: float) -> Summary:
        """The uncorrected and corrected coefficients side by side."""
        table, footer = self.table(), self.footer(check_level(confidence_level))
        params, names, covariance = table.params.ravel(), table.names, table.covariance
        stderr, lower, upper, pvalue = np.full((4, len(params)), np.nan)
        if isinstance(covariance, str):
            footer["Covariance"] = f"none, as {covariance}"
        else:
            stderr, dof = covariance.stderr, covariance.dof
            lower, upper = self.intervals(confidence_level).reshape(-1, 2).T
            with np.errstate(divide="ignore", invalid="ignore"):
                z = -np.abs(params / stderr)
            pvalue = 2 * np.where(np.isinf(dof), special.ndtr(z), special.stdtr(dof, z))
        targets = table.targets if len(table.params) > 1 else None
        return Summary(
            title,
            self.error_model,
            names * len(table.params),
            None if targets is None else [target for target in targets for _ in names],
            table.naive.flatten(),
            params.copy(),
            stderr,
            lower,
            upper,
            pvalue,
            table.identified,
            confidence_level,
            footer,
            [*map(str, self.notes), *self.advice],
        )

    def summary_of_errors(self, title: str) -> Summary:
        """The summary of a fit that has no coefficients: its errors, figures and warnings."""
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
