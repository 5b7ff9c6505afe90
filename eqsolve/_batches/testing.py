"""The hypotheses that a simulation tests in each replicate, for a batch or for a plain fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eqsolve._batches.compiled_fit import ChunkFits, Null
from eqsolve._equations.parameters import View
from eqsolve._equations.transforms import Transform
from eqsolve._errors import DataError
from eqsolve._inference import hypotheses
from eqsolve._inference.hypotheses import Hypothesis, ScoreTest
from eqsolve._inference.likelihood import newly_held
from eqsolve._inference.sandwich import semi_definite
from eqsolve._results.fit import Fit
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.root import TracedRoot, with_slopes

Test: TypeAlias = Hypothesis | ScoreTest | Callable[..., object]
UNTESTED = (
    "the batch could not make their tests. It makes no test with a jackknife, and only linear Wald tests "
    "with a survey, and no score test with steps, smooth_in= or nearly collinear terms. Choose another test"
)


class Restrictions(NamedTuple):
    """The hypothesis that `matrix` times the reported parameters is `targets`."""

    matrix: np.ndarray
    targets: np.ndarray


def applicable(
    tests: Mapping[str, Test], form_of: Callable[[Test], Any]
) -> tuple[dict[str, Any], dict[str, DataError]]:
    """The form of each test that suits an estimator, and for each of the others the reason why not."""
    forms, unsuited = {}, {}
    for name, test in tests.items():
        try:
            forms[name] = form_of(test)
        except DataError as error:
            unsuited[name] = error
    return forms, unsuited


def restrictions_of(test: Any, labels: tuple[str, ...]) -> Restrictions:
    return Restrictions(*hypotheses.linear_restrictions(test, 0.0, labels))


class Testing:
    """Those of the `tests` that apply to estimates like the `template`, in the order of `names`."""

    def __init__(self, tests: Mapping[str, Test], template: Estimate) -> None:
        self._tests, self._template = tests, template
        self._forms, self.unsuited = applicable(tests, self._form_of)
        self.names = tuple(self._forms)
        self.nulls = tuple(each for each in self._forms.values() if isinstance(each, Null))

    def _form_of(self, test: Test) -> Restrictions | View | Null:
        reported, plan = self._template.structure.reported, self._template.plan
        if isinstance(test, ScoreTest):
            held = plan.holding(hypotheses.null_values(test.hypothesis, test.value)).fixed
            tested = newly_held(self._template, held)
            return Null(tuple(tested), tuple(float(held[at]) for at in tested))
        if callable(test):
            return Transform.of_either_form(test, reported, "value")(reported)
        return restrictions_of(test, reported.labels)

    @property
    def contrasts(self) -> list[Callable[[TracedRoot], jax.Array]]:
        """For each test, the slopes of its restrictions at a root."""
        return [partial(_slopes_of, form) for form in self._forms.values()]

    @property
    def key(self) -> Hashable:
        """Equal for tests with the same restrictions."""
        size = len(self._template.theta)
        return tuple(
            form.digest(size) if isinstance(form, View) else repr(np.asarray(form[0]).tolist())
            for form in self._forms.values()
        )

    def of_fit(self, fit: Fit, name: str) -> float:
        """The p-value of one test."""
        if isinstance(test := self._tests[name], ScoreTest):
            return fit.score_test(test.hypothesis, test.value).pvalue
        return fit.wald_test(test).pvalue

    def of_batch(self, found: ChunkFits, is_two_way: bool, in_theta: bool) -> np.ndarray:
        """Replicates × tests, with NaN for what needs a plain fit.

        Unless the covariance is that of the template's θ, it serves only for the reported parameters.
        """
        pvalues = np.full((len(found.clean), len(self.names)), np.nan)
        kept, at_nulls = found.clean & ~found.irregular, iter(found.at_nulls)
        if not (self.names and kept.any()) or found.covariance is None:
            return pvalues

        def usable(covariances: np.ndarray) -> np.ndarray:
            finite = np.nan_to_num(covariances[kept])
            return np.array([semi_definite(each)[0] for each in finite]) if is_two_way else finite

        covariance = usable(found.covariance)
        for position, form in enumerate(self._forms.values()):
            if isinstance(form, Restrictions):
                gap = found.values[kept, 0] @ form.matrix.T - form.targets
                statistics = hypotheses.wald_forms(gap, form.matrix @ found.slopes[kept], covariance)
            elif isinstance(form, Null) and (at_null := next(at_nulls, None)):
                tested = list(form.positions)
                gap, spread = at_null[0][kept][:, tested], usable(at_null[1])[:, tested][..., tested]
                statistics = hypotheses.quadratic_forms(gap, spread)
            elif isinstance(form, View) and in_theta and not form.may_jump:
                many = self._template.compiled(form, "many with slopes", jax.vmap(partial(with_slopes, form)))
                gap, slopes = (each[kept] for each in many(found.theta))
                statistics = hypotheses.wald_forms(gap, np.nan_to_num(slopes), covariance)
            else:
                continue
            count, df_denom = gap.shape[1], found.values[kept, 2, 0]
            if found.test_degrees:
                statistics, df_denom = hypotheses.as_hotelling(
                    statistics, count, found.test_degrees[position][kept]
                )
            pvalues[kept, position] = hypotheses.tail_areas(statistics, count, df_denom)
        return pvalues


def _slopes_of(form: Restrictions | View | Null, root: TracedRoot) -> jax.Array:
    if isinstance(form, Restrictions):
        return form.matrix @ root.evaluate(root.plan.structure.reported).slopes
    return (
        root.evaluate(form).slopes
        if isinstance(form, View)
        else jnp.eye(len(root.theta))[np.array(form.positions)]
    )
