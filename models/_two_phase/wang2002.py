"""Logistic regression with covariates missing at random (Wang, Chen, Lee and Ou, 2002).

Y is the outcome, X the incomplete covariates, Z the complete ones and V the stratum. δ is `validated`,
π(y, V) is `rates[y]`, and η = β₀ + β₁'X + β₂'Z.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import eqsolve as eq
from eqsolve.models._common.arguments import labelled
from eqsolve.models._common.families import bernoulli
from eqsolve.models._two_phase.selection import Selection, is_positive, log_ratio, validated
from eqsolve.models._two_phase.terms import spline_labels

_CONTROLS_FOR_EACH_TERM = 5


def predictor(theta: eq.Theta, row: eq.Row) -> Array:
    return row["X"] @ theta["beta"]


def risk(theta: eq.Theta, row: eq.Row) -> Array:
    return jax.nn.sigmoid(predictor(theta, row))


def is_validated_control(row: eq.Row) -> Array:
    return validated(row) * (1 - row["y"])


@dataclass(frozen=True)
class ValidatedOnly:
    """What also serves a missing outcome. `incomplete` marks the design columns of β₁'X.

    If it `has_splines`, V also has continuous variables, whose terms in a working regression are `row["B"]`.
    """

    selection: Selection
    incomplete: np.ndarray
    has_splines: bool = False

    def cc(self, theta: eq.Theta, row: eq.Row) -> Array:
        """With the weights of `weighting`, this is `ipw`: section 5.2."""
        return validated(row) * bernoulli(row["y"], predictor(theta, row))

    def _weights(self, theta: eq.Theta, sample: eq.Sample) -> Callable[[eq.Row], Array] | None:
        """What lets a stratum's validated controls stand for all its controls, if they need anything."""
        return None

    def _of_x(self, theta: eq.Theta, row: eq.Row) -> Array:
        return row["X"] @ (theta["beta"] * self.incomplete)

    def _log_relative_risk(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """R(V) = log E[exp(β₁'X) | V, Y = 0]. With splines it is a'B plus a constant for the stratum."""

        def among_controls(f: Callable[[eq.Row], Array]) -> Array:
            return sample.log_mean_exp(
                f, "V", is_validated_control, weight=self._weights(theta, sample), empty=0.0
            )

        in_stratum = among_controls(lambda other: self._of_x(theta, other))
        if not self.has_splines:
            return in_stratum
        # Most of how a follows β₁ is made explicit, so that the score of β₁ has it, as in the paper.
        curve = theta["relative_risk"] + theta["beta"][np.flatnonzero(self.incomplete)] @ _slopes(theta, row)
        return in_stratum + row["B"] @ curve - among_controls(lambda other: other["B"] @ curve)

    def spline_slopes(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """Least squares of the columns of β₁'X on B, within strata among the validated controls."""
        controls, terms = sample.count(where=is_validated_control), len(row["B"])
        advice = "for the working regression on the continuous variables. Use method='vl', which needs none."
        row.require(controls > terms + 1, f"There are too few validated controls {advice}")
        row.warn_unless(
            controls >= _CONTROLS_FOR_EACH_TERM * terms, f"There are few validated controls {advice}"
        )
        weight = self._weights(theta, sample)
        centred = row["B"] - sample.mean(
            lambda other: other["B"], "V", is_validated_control, weight=weight, empty=0.0
        )
        residuals = row["X"][np.flatnonzero(self.incomplete)] - _slopes(theta, row) @ row["B"]
        return (
            is_validated_control(row)
            * (weight(row) if weight else 1.0)
            * jnp.outer(residuals, centred).ravel()
        )

    def working_regression(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """For a: the log-linear regression of exp(β₁'X) on B and the strata, among validated controls."""
        # Any common factor leaves the root alone, and this one keeps raw units from overflowing.
        level = sample.log_mean_exp(lambda other: self._of_x(theta, other), where=is_validated_control)
        logs = jnp.array([self._of_x(theta, row), self._log_relative_risk(theta, row, sample)])
        observed, fitted = jnp.exp(jnp.where(is_validated_control(row), logs - level, 0.0))
        weight = self._weights(theta, sample)
        return row["B"] * (observed - fitted) * (weight(row) if weight else 1.0)


@dataclass(frozen=True)
class Methods(ValidatedOnly):
    """One subject's log-likelihood under each method."""

    def vl(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """Equation (4): Y given X, V and δ = 1."""
        self.selection.warn_of_lost_strata(theta, row, sample)
        offset, usable = log_ratio(self.selection.rates(theta, row, sample))
        return usable * validated(row) * bernoulli(row["y"], predictor(theta, row) + offset)

    def jcl(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """Section 3: `vl`, plus Y given V and δ = 0. Where π = 1 that is certain, and adds nothing."""
        rates = self.selection.rates(theta, row, sample)
        offset, usable = log_ratio(1 - rates)
        unvalidated = self._given_stratum(theta, row, sample, offset, usable & is_positive(rates).all())
        return self.vl(theta, row, sample) + unvalidated

    def jul(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> Array:
        """Equation (8): as `jcl`, but not conditional on δ."""
        return self.cc(theta, row) + self._given_stratum(theta, row, sample, 0.0, True)

    def _given_stratum(
        self, theta: eq.Theta, row: eq.Row, sample: eq.Sample, offset: ArrayLike, usable: ArrayLike
    ) -> Array:
        """An unvalidated subject's term, from equation (5): logit P(Y = 1 | V) = β₀ + β₂'Z + R(V)."""
        of_z, log_relative_risk = (
            theta["beta"] * ~self.incomplete,
            self._log_relative_risk(theta, row, sample),
        )
        counted, known = usable * (1 - validated(row)), ~sample.is_empty("V", is_validated_control)
        row.warn_unless(
            known | (counted == 0),
            "A stratum has no validated control, so its unvalidated records are left out. Merge strata with "
            "strata=.",
            cell="V",
        )
        return known * counted * bernoulli(row["y"], row["X"] @ of_z + log_relative_risk + offset)

    def npml(self, theta: eq.Theta, row: eq.Row, sample: eq.Sample) -> tuple[Array, Array]:
        """The equations of section 5.3, with each γ solved for through q, the stratum's fitted share of cases
        among its validated records: n H(γ) = n₁ − m₁ + m q, and `fitted` is H(η + ξ).

        The printed equation for γ is q(1 − q) times the one here. That adds false roots at q = 0 and 1, and
        ξ = logit q − γ is undefined when the maximum has q outside (0, 1), as it can with few validated
        cases.
        """
        row.warn_unless(
            self.selection.own_rate(theta, row, sample) > 0,
            "A cell has nobody validated, so its covariates are inferred from the model alone (a stratum "
            "with nobody is left out). Merge strata with strata=.",
            cell=["y", "V"],
        )
        subjects, chosen = self.selection.counts(sample)
        share, risk_now = theta["case_share"][row["V"]], risk(theta, row)
        share = jnp.where(validated(row), share, 0.5)
        controls, cases = (
            jnp.where(validated(row), subjects[level] - chosen[level] + chosen.sum() * part, 1.0)
            for level, part in enumerate([1 - share, share])
        )
        as_control, as_case = (1 - risk_now) / controls, risk_now / cases
        total = (1 - share) * as_control + share * as_case
        # The square roots are NaN outside the likelihood's domain, which sends the solver back.
        total += 0 * jax.lax.stop_gradient(jnp.sqrt(total) + jnp.sqrt(controls) + jnp.sqrt(cases))
        fitted = share * as_case / total
        # A stratum with nobody validated has no equation, so its parameter is pinned.
        unused = sample.total(lambda other: _stratum(theta, other), where=validated) == 0
        by_stratum = validated(row) * (as_case - as_control) / total * _stratum(theta, row)
        pinned = unused * (0.5 - theta["case_share"])
        return validated(row) * (row["y"] - fitted) * row["X"], by_stratum + pinned


def _slopes(theta: eq.Theta, row: eq.Row) -> Array:
    return theta["spline_slopes"].reshape(-1, len(row["B"]))


def _stratum(theta: eq.Theta, row: eq.Row) -> Array:
    return 1.0 * (row["V"] == jnp.arange(len(theta["case_share"])))


def at_observed_shares(theta: eq.Theta, sample: eq.Sample) -> dict[str, Array]:
    share = sample.mean(lambda other: other["y"] * _stratum(theta, other), where=validated)
    size = sample.mean(lambda other: _stratum(theta, other), where=validated)
    return {"case_share": (share / size).clip(0.02, 0.98)}


def working_parts(
    methods: ValidatedOnly, design: eq.Design, continuous: Sequence[str], columns: Mapping[str, Any]
) -> list[eq.Estimator]:
    """The equations of the working regression for R(V): those to go before the likelihood, and after it."""
    terms = spline_labels(continuous)
    pairs = [
        f"{label} on {term}" for label in np.compress(methods.incomplete, design.labels) for term in terms
    ]
    return [
        eq.Equations(function, {name: labelled(name, labels)}, columns=columns)
        for function, name, labels in (
            (methods.spline_slopes, "spline_slopes", pairs),
            (methods.working_regression, "relative_risk", terms),
        )
    ]
