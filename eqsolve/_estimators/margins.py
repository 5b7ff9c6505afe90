"""`margins`: the means of an estimator's predictions, as more equations after its own."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from eqsolve._data.columns import Categories, Cells, show_level
from eqsolve._data.frame import Data
from eqsolve._data.reads import Derived
from eqsolve._data.sources import Sources
from eqsolve._data.splitting import Split
from eqsolve._equations.bodies import flatten
from eqsolve._equations.compiler import Compiler
from eqsolve._equations.parameters import Entry, Theta, View, join, layout_of
from eqsolve._equations.plan import Block, Kind, Plan, Structure
from eqsolve._equations.row import Row
from eqsolve._errors import DataError, StandInError, check_choice, listing, unknown
from eqsolve._estimators.base import Estimator
from eqsolve._estimators.joining import side_by_side
from eqsolve._inference.prediction import NO_PREDICTION
from eqsolve._jax.arrays import by_row
from eqsolve._results.fit import Fit
from eqsolve._solve.options import FitOptions

# A column or several, or a dict with the values that each is set to.
Settings: TypeAlias = str | Sequence[str] | Mapping[str, Any] | None
# Names that no parameter or column of the user's has.
_MODEL, _GROUP = "the model's parameters", "the margin's group"
_MOST_MARGINS = 2000


class MarginsFit(Fit):
    """The result of `margins`. With `contrast="ratio"` the parameters are the ratios' logarithms."""

    def effect_scale(self) -> str:
        return "log" if self.estimator.contrast == "ratio" else "identity"

    def curves(self, alpha: float = 0.05) -> pd.DataFrame:
        """A Cox model's standardised survival curves, which `plots.survival` draws.

        Args:
            alpha: One minus the level of the pointwise intervals.

        Returns:
            A frame by curve and time, with `estimate`, `std_error`, `lower` and `upper`.

        Raises:
            DataError: If these margins are contrasts, or are not a Cox model's.

        >>> import eqsolve as eq
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "dead": [1, 1, 0, 1, 1, 1], "x": [1, 0, 1, 1, 0, 0]}
        >>> fit = eq.models.Cox("time ~ x", "dead").fit(data)
        >>> list(fit.margins("x", times=[2, 4]).curves().columns)
        ['estimate', 'std_error', 'lower', 'upper']
        """
        if self.estimator.outcome != "time" or self.estimator.contrast:
            raise DataError("Only the margins of a Cox model, without contrast=, are curves. Use tidy().")
        table = self.tidy(alpha)[["estimate", "std_error", "lower", "upper"]]
        names, _, times = zip(*(label[:-1].rpartition("time=") for label in table.index), strict=True)
        keys = [
            [name[:-1] if name.endswith("[") else f"{name[:-2]}]" for name in names],
            list(map(float, times)),
        ]
        return table.set_axis(pd.MultiIndex.from_arrays(keys, names=[None, "time"]))

    def notes(self) -> Sequence[Any]:
        margins = self.estimator
        set_to = f", with {listing(list(margins.settings))} set for everybody" if margins.settings else ""
        within = f", within the groups of {listing(margins.by)}" if margins.by else ""
        notes: list[Any] = [f"Means of the model's predictions{set_to}{within}."]
        if self._estimate.problem.dropped.any():
            notes.append("They are over the rows that were fitted, which need not be like those dropped.")
        if margins.outcome == "time" and self._options.cluster is not None:
            notes.append("Each row counts once, so a subject with several rows counts several times.")
        if margins.contrast == "ratio":
            return ["Ratios:", self.ratios, *notes, "The estimates are the ratios' logarithms."]
        return notes


@dataclass(frozen=True)
class _Equations:
    """One subject's predictions at each of the `settings`, less the margins of its own group."""

    predict: Block
    settings: tuple[Mapping[str, Any], ...]
    groups: np.ndarray | None

    def __call__(self, theta: Theta, row: Row) -> jax.Array:
        if self.groups is not None:
            row.warn_unless(
                (row[_GROUP][..., None] == self.groups).any(axis=-1),
                "Some subjects are in no group, because a column of by= is missing. Each group's margins are "
                "over those known to be in it.",
            )
        if row._present is None:
            return self._of_record(theta, row)
        gaps = jax.vmap(lambda at: self._of_record(theta, row._single(at)))(jnp.arange(len(row.present)))
        counts = by_row(jax.lax.stop_gradient(row.weights) != 0, gaps)
        return jnp.tensordot(row.weights, jnp.where(counts, gaps, 0.0), 1)

    def _of_record(self, theta: Theta, row: Row) -> jax.Array:
        own = self.predict.theta(theta[_MODEL])
        function, expected = self.predict.function, self.predict.expected
        predicted = [
            flatten(expected(own, row, each) if expected else function(own, row.with_values(**each)))
            for each in self.settings
        ]
        gaps = jnp.stack(predicted) - theta["margins"].reshape(-1, len(predicted), predicted[0].size)
        return gaps if self.groups is None else jnp.where(by_row(row[_GROUP] == self.groups, gaps), gaps, 0.0)


class Margins(Estimator):
    """It takes the rows, the options and the weights of `model`."""

    fit_class = MarginsFit

    def __init__(
        self,
        model: Estimator,
        settings: Settings,
        by: str | Sequence[str] | None,
        contrast: str | None,
        times: ArrayLike | None,
    ) -> None:
        timed = model.at_times(times)
        if timed is None and times is not None:
            raise DataError("times= is for the survival curves of a Cox model. Leave it out.")
        model, self.times, self.outcome = timed or model, times, "outcome" if timed is None else "time"
        names = [settings] if isinstance(settings, str) else settings or ()
        self.settings = {name: names[name] if isinstance(names, Mapping) else None for name in names}
        self.model, self.by, self.contrast = model, [by] if isinstance(by, str) else list(by or ()), contrast
        check_choice("contrast", contrast, (None, "difference", "ratio"))
        if contrast and not self.settings:
            raise DataError(
                "contrast= compares the levels of a variable. Name one, as in margins('treated')."
            )
        self._defaults = model._defaults
        self._reweightings, self._dropping = tuple(model._outer_subsets), model._dropping
        self._handles_gaps, self._sees_masked_values = model._handles_gaps, model._sees_masked_values

    def _split(self, data: Data) -> Split | None:
        return self.model._split(data)

    def _frame(self, data: Data) -> pd.DataFrame:
        return self.model._frame(data)

    def _options(self, given: Mapping[str, Any]) -> FitOptions:
        """The covariates' sampling is in no likelihood, which rules out model-based errors and profiles."""
        options = super()._options(given)
        options = options.changed(cov_type="HC0") if options.cov_type == "model" else options
        return replace(options, interval="wald") if options.interval == "profile" else options

    def _name(self) -> str:
        given = [
            self.settings if any(each is not None for each in self.settings.values()) else list(self.settings)
        ]
        named = [
            f"{name}={value!r}"
            for name, value in (
                ("by", self.by),
                ("contrast", self.contrast),
                ("times", np.ravel(self.times if self.times is not None else []).tolist()),
            )
            if value
        ]
        return f"{self.model!r}.margins({', '.join([*map(repr, filter(None, given)), *named])})"

    def __repr__(self) -> str:
        return self._name() + "".join(map(repr, self._reweightings[len(self.model._outer_subsets) :]))

    def _fit(self, data: Data, options: FitOptions) -> Fit:
        try:
            return super()._fit(data, options)
        except StandInError as error:
            self.model._fit(data, options)  # the fault may be the model's own
            raise StandInError(
                f"{str(error).partition(', and the result')[0]}, so those subjects have no prediction to "
                "average. Use TwoPhase or MissingData, or pool "
                "the margins of imputed data sets."
            ) from None

    def _plan(self, data: Data) -> Plan:
        plan = self.model._whole_plan(data)
        if (predict := plan.structure.predict) is None:
            raise DataError(NO_PREDICTION)
        # The subsets say in which rows its columns can be read, and the weights' variables are not its own.
        subsets = [
            replace(each, function=None) for each in plan.structure.predicting.multipliers if each.member
        ]
        alone = replace(predict, multipliers=tuple(subsets), unit=None)
        probe = Compiler(replace(plan.structure, blocks=(alone,)), sources := Sources(data, plan.derived))
        used = sources.variables(each for read in probe.reads for each in read.sources)
        levels = {name: _levels(name, given, data, used) for name, given in self.settings.items()}
        cells, groups = _groups(self.by, data)
        outcomes = predict.outcomes or (list(map(str, range(probe.outputs))) if probe.outputs > 1 else ())
        outcomes = [f"{self.outcome}={each}" for each in outcomes]
        shape = len(groups), *map(len, levels.values()), probe.outputs
        if np.prod(shape) > _MOST_MARGINS:
            raise DataError(f"That is {np.prod(shape):,} margins. Name fewer variables, values or groups.")
        texts = {name: list(map(show_level, each)) for name, each in levels.items()}
        own, start = layout_of({"margins": pd.Series(0.5, _labels(texts, groups, outcomes))})
        settings = tuple(dict(zip(levels, each, strict=True)) for each in itertools.product(*levels.values()))
        equations = _Equations(predict, settings, np.array(list(groups)) if cells else None)
        block = Block(equations.__call__, Kind.EQUATIONS, slice(0, len(start)), own)
        added = Plan(Structure((block,), len(start), own, own), start, (cells,) if cells else ())
        first, second = side_by_side([plan, added])
        model, margins = first.structure, second.structure
        whole = View(
            lambda flat: flat[: plan.structure.size], (), (Entry(_MODEL, (plan.structure.size,), 0),)
        )
        assert model.predict
        block = replace(
            margins.blocks[0],
            others=(whole,),
            aliases={**model.predict.aliases, **({_GROUP: Derived(len(first.derived) - 1)} if cells else {})},
            multipliers=model.predicting.multipliers,
            unit=model.predicting.unit,
            is_descriptive=True,
            proportions=tuple(range(len(start))) if predict.is_probability else (),
            failure="The margins {parameters} have nobody to average over. Merge those groups of by=.",
        )
        reported = self._contrasted(margins.reported, shape, texts, groups, outcomes)
        structure = replace(
            model,
            blocks=(*model.blocks, block),
            natural=join([model.natural, margins.natural]),
            reported=reported,
            density=None,
            declared=model.counted,
        )
        return replace(first, structure=structure)

    def _contrasted(
        self,
        view: View,
        shape: tuple[int, ...],
        levels: dict[str, list[str]],
        groups: Mapping[int, str],
        outcomes: Sequence[str],
    ) -> View:
        """Each level of the first variable against its first."""
        if not self.contrast:
            return view
        name, (base, *others) = next(iter(levels.items()))
        if not others:
            raise DataError(f"contrast= needs at least two values of {name!r}. Give another.")
        labels = _labels({**levels, name: [f"{each} vs {base}" for each in others]}, groups, outcomes)
        margins, is_ratio = view.function, self.contrast == "ratio"

        def contrasts(flat: jax.Array) -> jax.Array:
            means = margins(flat).reshape(shape)
            later, first = means[:, 1:], means[:, :1]
            return (jnp.log(later / first) if is_ratio else later - first).ravel()

        return View(contrasts, tuple(labels), (Entry("margins", (len(labels),), 0),))


def _levels(name: str, given: Any, data: Data, used: Sequence[Any]) -> list[Any]:
    if name not in used:
        raise unknown("variable of the prediction", name, used)
    if given is None:
        remedy = f"Give the values to set it to, as in margins({{{name!r}: [40, 60]}})."
        Cells([name], data.frame, allow_gaps=True, strict=True, remedy=remedy)
        return list(Categories(name, data.frame).levels)
    values = np.atleast_1d(np.asarray(given, object)).tolist()
    if not values or len(set(map(show_level, values))) < len(values):
        raise DataError(f"margins needs one or more different values of {name!r}, not {given!r}.")
    return values


def _groups(by: Sequence[str], data: Data) -> tuple[Cells | None, dict[int, str]]:
    """The cells of `by`, and the labels of those without a gap, by their codes."""
    if not by:
        return None, {0: ""}
    cells = Cells(by, data.frame, allow_gaps=True)
    known = np.unique(cells.values(data.frame[list(cells.variables)].dropna()))
    return cells, {code: cells.labels[code] for code in known.tolist()}


def _labels(
    levels: Mapping[str, Sequence[str]], groups: Mapping[int, str], outcomes: Sequence[str]
) -> list[str]:
    settings = itertools.product(*([f"{name}[{each}]" for each in texts] for name, texts in levels.items()))
    terms, labels = [":".join(each) or "mean" for each in settings], []
    for group, term, outcome in itertools.product(groups.values(), terms, outcomes or [""]):
        within = ", ".join(filter(None, [group, outcome]))
        labels.append(f"{term}[{within}]" if within else term)
    return labels
