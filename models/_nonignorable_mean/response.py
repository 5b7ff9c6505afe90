"""The models of `liu2022`, bound to a data set's structure: their starts, and what can identify them."""

from __future__ import annotations

from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import logit

import eqsolve as eq
from eqsolve.models._common.arguments import labelled, outcome_column
from eqsolve.models._common.families import LINKS
from eqsolve.models._nonignorable_mean.density import RespondentDensity
from eqsolve.models._nonignorable_mean.liu2022 import DensityRatio, responded


class Response(DensityRatio):
    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        missingness: str,
        variance: str,
        family: str | RespondentDensity,
        link: str,
        event: Hashable,
        retrospective: bool,
    ) -> None:
        self.family, self.link, self.has_variance = family, link, family in ("gaussian", "gamma")
        formulas = {"X": formula, "M": missingness} | ({"V": variance} if self.has_variance else {})
        self.designs = {key: eq.Design(text, data) for key, text in formulas.items()}
        self.column = outcome_column(self.designs["X"], data, str(family), event, None)
        self.columns = {"y": self.column, **self.designs}
        self.variables = list(
            dict.fromkeys(name for design in self.designs.values() for name in design.variables)
        )
        if set(self.column.variables) & set(self.variables) or any(
            d.response for d in list(self.designs.values())[1:]
        ):
            raise eq.DataError(
                "missingness= and variance= take covariates only, as in '~ age'. The response always "
                "enters the missingness model, with the coefficient `tilt`."
            )
        for key, design in self.designs.items():
            if design.incomplete:
                # Raises the engine's error for gaps, which missing="drop" acts on.
                eq.Design(formulas[key], data, role="a covariate")
        if self.designs["M"].labels[:1] != ("Intercept",):
            raise eq.DataError("The missingness model needs its intercept. Remove '0 +' or '- 1' from it.")
        values = self.column.values(data)
        observed = values[~np.isnan(values)]
        if len(observed) == len(values) or len(np.unique(observed)) < 2:
            raise eq.DataError(
                f"The response {self.designs['X'].response!r} needs some missing values (NaN), and observed "
                "ones that vary. For complete data use method='cc'."
            )
        self.grid = family._grid(observed) if isinstance(family, RespondentDensity) else None
        self.missingness_labels = list(labelled("missingness", self.designs["M"].labels).index)
        if retrospective:
            self.missingness_labels[0] = "sample_intercept"

    def respondent_init(self) -> dict[str, object]:
        init = {"respondents": labelled("respondents", self.designs["X"].labels)}
        if self.has_variance:
            name = "log_dispersion" if self.family == "gamma" else "log_variance"
            init["spread"] = labelled(name, self.designs["V"].labels)
        return init | (self.family.init if isinstance(self.family, RespondentDensity) else {})

    def missingness_init(self) -> dict[str, object]:
        return {"tilt": 0.0, "missingness": pd.Series(0.0, self.missingness_labels)}

    def respondent_fit(self) -> eq.Estimator:
        def start(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
            centre = sample.mean(lambda other: other["y"], where=responded)
            variance = sample.mean(lambda other: (other["y"] - centre) ** 2, where=responded)
            if self.link == "log":
                centre = jnp.abs(centre)
            start = {"respondents": levels["X"] * LINKS[self.link].predictor(centre)}
            if self.has_variance:
                start["spread"] = levels["V"] * jnp.log(
                    variance / centre**2 if self.family == "gamma" else variance
                )
            return start

        levels = {key: design.constant() for key, design in self.designs.items()}
        return eq.Likelihood(
            self.respondent_loglik, self.respondent_init(), columns=self.columns, start=start
        )

    def full_likelihood(self) -> eq.Estimator:
        """The maximum is sought from the respondents' own fit and a tilt of 0."""

        def start(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
            shift = sample.mean(lambda other: self.respondent(theta, other).cumulant(theta["tilt"]))
            return {"missingness": theta["missingness"].at[0].set(-logit(sample.mean(responded)) - shift)}

        init = self.missingness_init() | self.respondent_init()
        return eq.Likelihood(
            self.loglik, init, columns=self.columns, start=start, pilot=self.respondent_fit()
        )

    def identifying_labels(self, data: pd.DataFrame) -> list[str]:
        """The coefficients of the respondents' mean whose terms the missingness model cannot imitate."""
        spanned, labels = self.designs["M"].values(data), []
        rank = _rank(spanned)
        for label, column in zip(
            labelled("respondents", self.designs["X"].labels).index,
            self.designs["X"].values(data).T,
            strict=True,
        ):
            if _rank(wider := np.column_stack([spanned, column])) > rank:
                spanned, rank = wider, rank + 1
                labels.append(label)
        return labels

    def require_identified(self, data: pd.DataFrame) -> None:
        if self.identifying_labels(data):
            return
        remedy = (
            "Add an instrument: a covariate in the formula that predicts the response and is left out of "
            "missingness=. Or hold the tilt with tilt=, and vary it with fit.sensitivity."
        )
        covariates = np.hstack([design.values(data) for design in self.designs.values()])
        if self.family == "gaussian" and self.link == "identity":
            varies = np.ptp(self.designs["V"].values(data), axis=0).any()
            reason = "tilts of either sign fit equally well" if varies else "every tilt fits equally well"
            raise eq.IdentificationError(
                "The tilt is not identified: the respondents' mean is linear in the terms of the "
                f"missingness model, so {reason}. {remedy}"
            )
        if len(np.unique(covariates, axis=0)) <= _rank(self.designs["M"].values(data)):
            raise eq.IdentificationError(
                "The tilt is not identified: the missingness model already fits the response rate in every "
                f"group of covariates. {remedy}"
            )


def _rank(matrix: np.ndarray) -> int:
    sizes = np.abs(matrix).max(axis=0)
    return int(np.linalg.matrix_rank(matrix / np.where(sizes > 0, sizes, 1.0)))
