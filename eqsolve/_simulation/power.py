"""The sample size, or the effect, at which a test reaches a power, found by simulation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from eqsolve._batches.batch import Sharing, data_sets_in_a_chunk
from eqsolve._batches.testing import Test
from eqsolve._equations.compiler import forget_if_plain
from eqsolve._errors import DataError, check_alpha, check_count, collected_warnings, warn
from eqsolve._inference.distributions import normal_quantile
from eqsolve._jax.runtime import in_float64, refuse_if_forked
from eqsolve._replicates.runner import Running, checked_seed
from eqsolve._report.export import export_table
from eqsolve._report.text import Summary
from eqsolve._results.pickling import Picklable
from eqsolve._simulation.measures import Z_95, share
from eqsolve._simulation.scenarios import Method
from eqsolve._simulation.simulate import Study

if TYPE_CHECKING:
    from distributed import Client

# Distances are on the probit scale, on which power is nearly linear in the effect and in √n. A pilot is
# `_NEAR` enough to the target, and the answer comes from runs about `_ASIDE` to each side of it.
_NEAR, _ASIDE = 0.5, 0.25
_PILOT, _MOST_PILOTS, _MOST_RUNS = 256, 20, 8
# Padding so many rows, over all the replicates of a run, costs about as much as compiling again.
_SPARE_ROWS = 10_000_000


class PowerSearch(Picklable):
    """The result of `power_search`.

    The test reaches `power` where the argument `vary` is `value`, with a 95% Monte Carlo interval from
    `lower` to `upper`. `curve` has the power at every value that was tried, and `seed` repeats the search.
    """

    _STORED = ("vary", "power", "value", "lower", "upper", "curve", "seed")

    def __init__(
        self, vary: str, power: float, found: Sequence[float], curve: pd.DataFrame, seed: int
    ) -> None:
        self.vary, self.power, self.curve, self.seed = vary, power, curve, seed
        self.value, self.lower, self.upper = found

    def _text(self) -> Summary:
        value, lower, upper = (
            f"{each:,}" if isinstance(each, int) else f"{each:.4g}"
            for each in (self.value, self.lower, self.upper)
        )
        title = (
            f"A power of {self.power:g} is reached at {self.vary} = {value} (95% interval {lower} to {upper})"
        )
        return Summary.of([title, self.curve.set_index(self.vary)])

    def __repr__(self) -> str:
        return str(self._text())

    def _repr_html_(self) -> str:
        return self._text()._repr_html_()


@in_float64
def power_search(
    generate: Callable[..., object],
    estimator: Method | Callable[[Any], Method],
    hypothesis: Test,
    vary: str = "n",
    *,
    between: tuple[float, float],
    power: float = 0.8,
    alpha: float = 0.05,
    replicates: int = 2000,
    step: float | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    client: Client | None = None,
    **scenario: Any,
) -> PowerSearch:
    """Find the sample size, or the value of another argument of `generate`, that gives a test some power.

    Power must only rise, or only fall, within the range. A fit that fails counts as not rejecting.

    Args:
        generate, estimator: As for `simulate`, with one estimator.
        hypothesis: As for `Fit.wald_test`, or a `ScoreTest`.
        vary: "n", or any numeric argument of `generate`.
        between: The least and the greatest value to try.
        power, alpha: The power to reach, and the level of the test.
        replicates: The data sets in each of the last runs, usually two. Four times as many halve the
            interval.
        step: Try only multiples of this, or any value if it is 0. By default it is 1 for "n", and for a
            range such as `(10, 80)`, whose limits are both integers over 1.
        seed, progress, client: As for `simulate`.
        scenario: The other arguments of `generate`, with `n` if that does not vary.

    Returns:
        A `PowerSearch`, with the `value`, its `lower` and `upper` limits, and the `curve`.

    Raises:
        DataError: If the power is not reached within the range, or is already passed. It shows the curve.

    >>> import eqsolve as eq
    >>> def generate(rng, n, effect):
    ...     return {"y": effect + rng.normal(size=n)}
    >>> mean = eq.Equations(lambda theta, row: row["y"] - theta["mean"], {"mean": 0.0})
    >>> found = eq.power_search(generate, mean, "mean", "effect", between=(0.1, 0.5), n=100, seed=1)
    >>> round(found.value, 1)
    0.3
    """
    refuse_if_forked()
    forget_if_plain()
    check_alpha(alpha)
    if not alpha < power < 1:
        raise DataError(f"`power` must be above the level {alpha} and under 1, such as 0.8, not {power!r}.")
    if not (
        np.shape(between) == (2,)
        and all(isinstance(each, Real) for each in between)
        and -np.inf < between[0] < between[1] < np.inf
    ):
        raise DataError(f"`between` must be the least and the greatest value to try, not {between!r}.")
    if vary in scenario:
        raise DataError(f"{vary!r} is what varies, so it cannot be given a value too. Leave that out.")
    if vary != "n" and "n" not in scenario:
        raise DataError(f"The search varies {vary!r}, so it needs the sample size. Give it as n=.")
    if step is None:
        step = int(vary == "n" or all(isinstance(each, Integral) and each > 1 for each in between))
    if vary == "n":
        step, between = (
            check_count("step", step),
            (check_count("n", between[0]), check_count("n", between[1])),
        )
    if step < 0 or (step and math.ceil(between[0] / step) >= math.floor(between[1] / step)):
        raise DataError(f"`between` must hold at least two multiples of step={step}. Widen it.")
    running = Running(progress=progress, client=client)
    study = Study(generate, {"estimator": estimator}, None, {"hypothesis": hypothesis}, alpha, None, False)
    search = _Search(study, scenario, vary, between, step, power, checked_seed(seed, running), running)
    with collected_warnings() as messages:
        found = search.answer(check_count("replicates", replicates, 100))
    for message in dict.fromkeys(messages):
        warn(message)
    curve = search.curve()
    if (last := curve[curve["replicates"] >= replicates])["failed"].any():
        warn(
            f"Up to {(last['failed'] / last['replicates']).max():.1%} of the fits near the answer failed, "
            "and count as not rejecting. Run simulate there to see why."
        )
    return PowerSearch(vary, power, found, curve, search.seed)


@dataclass
class _Search:
    """`runs` has the p-values of each run. Every run has its own data sets, so that they are independent."""

    study: Study
    scenario: dict[str, Any]
    vary: str
    between: tuple[float, float]
    step: float
    power: float
    seed: int
    running: Running
    runs: list[tuple[float, np.ndarray]] = field(default_factory=list)

    def _axis(self, value: float) -> float:
        return math.sqrt(value) if self.vary == "n" else value

    def _value(self, position: float, rounded: Callable[[float], int] = round) -> float:
        value = max(position, 0.0) ** 2 if self.vary == "n" else position
        return round(rounded(round(value / self.step, 9)) * self.step, 12) if self.step else float(value)

    @property
    def _ends(self) -> tuple[float, float]:
        lowest, highest = map(self._axis, self.between)
        return self._value(lowest, math.ceil), self._value(highest, math.floor)

    def _within(self, position: float) -> float:
        return min(max(self._value(position), self._ends[0]), self._ends[1])

    def _run(self, value: float, replicates: int) -> np.ndarray:
        """A failed fit has a p-value of NaN."""
        settings = {**self.scenario, self.vary: value}
        n = check_count("n", settings["n"])
        largest = int(self._ends[1]) if self.vary == "n" else n
        # A count of 0 makes the batch take the padding, however much it is.
        shares = (largest - n) * replicates <= _SPARE_ROWS
        sharing = Sharing(n, largest if shares else n, 0 if self.vary == "n" else replicates)
        running = Running(
            min(_PILOT, data_sets_in_a_chunk(sharing.larger)),
            self.running.progress,
            None,
            self.running.client,
        )
        seed = int(np.random.SeedSequence([self.seed, len(self.runs)]).generate_state(1)[0])
        _, store = self.study.run({"": settings}, {"": sharing}, replicates, seed, running)
        self.runs.append((value, store.arrays[0]["tests0"][:, 0]))
        return self.runs[-1][1]

    def _pilot(self, value: float) -> float:
        """How far the power is above the target. From a quantile of the p-values, it does not stop at 1."""
        pvalues = np.nan_to_num(self._run(value, _PILOT), nan=1.0)
        reached = np.clip(np.quantile(pvalues, self.power), 1e-300, 1.0)
        return float(normal_quantile(self.study.alpha / 2) - normal_quantile(reached / 2))

    def _located(self) -> tuple[float, float]:
        """Roughly where the target is, and the slope there, by false position between pilots."""
        high, low = pilots = [(self._axis(end), self._pilot(end)) for end in self._ends[::-1]]
        if low[1] * high[1] > 0 and min(abs(low[1]), abs(high[1])) > _NEAR:
            self._refuse(low[1] > 0)
        is_linear = True
        while low[1] * high[1] < 0 and len(pilots) < _MOST_PILOTS:
            halfway = math.sqrt(low[0] * high[0]) if low[0] > 0 else (low[0] + high[0]) / 2
            value = self._within(_crossing(low, high)[0] if is_linear else halfway)
            if not low[0] < self._axis(value) < high[0]:
                break
            pilots.append(new := (self._axis(value), self._pilot(value)))
            low, high = (new, high) if (new[1] > 0) == (low[1] > 0) else (low, new)
            # Once a line has missed, the range is halved until both of its ends are fairly near.
            if (is_linear and abs(new[1]) < _NEAR) or max(abs(low[1]), abs(high[1])) < 3 * _NEAR:
                break
            is_linear &= len(pilots) == 3
        return _crossing(low, high)

    def answer(self, replicates: int) -> tuple[float, float, float]:
        position, slope = self._located()
        position = self._axis(self._within(position))
        target, first = float(normal_quantile(self.power)), len(self.runs)
        values = [self._within(position + side * _ASIDE / abs(slope)) for side in (-1, 1)]
        if values[0] == values[1]:
            values = [max(values[0] - self.step, self._ends[0]), min(values[1] + self.step, self._ends[1])]
        for value in values:
            self._run(value, replicates)
        while True:
            line = _Line(
                [(self._axis(value), self._rejects(each)) for value, each in self.runs[first:]], target
            )
            if line.is_clear and line.brackets:
                break
            tried = [value for value, _ in self.runs[first:]]
            if len(tried) == _MOST_RUNS:
                self._refuse(None)
            slope = line.slope if line.is_clear else slope
            # Go on past the target, or if that lies between two runs too alike, further apart.
            goes_up = len(tried) % 2 if line.brackets else (line.gaps[0] < 0) == (slope > 0)
            edge, end = (max(tried), self._ends[1]) if goes_up else (min(tried), self._ends[0])
            if edge == end and not line.brackets:
                self._refuse(bool(line.gaps[0] > 0))
            move = (np.abs(line.gaps).min() + _ASIDE) / abs(slope) * (1 if line.is_clear else 2)
            further = self._value(
                self._axis(edge) + (move if goes_up else -move), math.ceil if goes_up else math.floor
            )
            self._run(min(max(further, self._ends[0]), self._ends[1]), replicates)
        lower, upper = line.limits()
        towards_power = math.ceil if line.slope > 0 else math.floor
        return (
            self._value(line.root, towards_power),
            self._value(lower, math.floor),
            self._value(upper, math.ceil),
        )

    def _rejects(self, pvalues: np.ndarray) -> np.ndarray:
        return pvalues <= self.study.alpha

    def curve(self) -> pd.DataFrame:
        rows = []
        for value in sorted({value for value, _ in self.runs}):
            pvalues = np.concatenate([each for at, each in self.runs if at == value])
            rows.append((value, *share(self._rejects(pvalues)), int(np.isnan(pvalues).sum()), len(pvalues)))
        return pd.DataFrame(rows, columns=[self.vary, "rejection", "rejection_mcse", "failed", "replicates"])

    def _refuse(self, is_passed: bool | None) -> NoReturn:
        where = f"for {self.vary} from {self.between[0]:g} to {self.between[1]:g}"
        reasons = {
            True: f"The power is already above {self.power:g} {where}. Widen `between` towards less power.",
            False: f"The power does not reach {self.power:g} {where}. Widen `between`, or change the design.",
            None: f"The power changes too little near {self.power:g} {where}. Use more replicates.",
        }
        raise DataError(f"{reasons[is_passed]}\n{export_table(self.curve(), 'text', index=False)}")


def _crossing(low: tuple[float, float], high: tuple[float, float]) -> tuple[float, float]:
    """Where the line through two pilots meets the target, and its slope."""
    slope = (high[1] - low[1]) / (high[0] - low[0]) or 1.0
    return low[0] - low[1] / slope, slope


class _Line:
    """The probit of power less the `target`, fitted as a line through the runs that are nearest to it."""

    def __init__(self, runs: Sequence[tuple[float, np.ndarray]], target: float) -> None:
        positions, counts = np.array([at for at, _ in runs]), np.array([len(each) for _, each in runs])
        shares = (np.array([each.sum() for _, each in runs]) + 0.5) / (counts + 1)
        probits = normal_quantile(shares)
        self.gaps = probits - target
        self.brackets = bool(self.gaps.min() <= 0 <= self.gaps.max())
        # Far runs would bend the line, unless they are the nearest on their side.
        distances = np.abs(self.gaps)
        used = distances <= 2 * _NEAR
        for side in self.gaps <= 0, self.gaps > 0:
            used |= side & (distances == distances[side].min(initial=np.inf))
        weights = used * counts * np.exp(-(probits**2)) / (2 * np.pi * shares * (1 - shares))
        self._centre, self._level = np.average([positions, self.gaps], axis=1, weights=weights)
        self._total, self._spread = weights.sum(), weights @ (positions - self._centre) ** 2
        is_spread = np.ptp(positions[used]) > 0
        self.slope = weights @ ((positions - self._centre) * self.gaps) / self._spread if is_spread else 0.0
        self.is_clear = is_spread and self.slope**2 * self._spread > 9

    @property
    def root(self) -> float:
        return float(self._centre - self._level / self.slope)

    def limits(self) -> list[float]:
        """Fieller's: the positions at which the line is within 1.96 standard errors of the target."""
        terms = (
            self.slope**2 - Z_95**2 / self._spread,
            2 * self._level * self.slope,
            self._level**2 - Z_95**2 / self._total,
        )
        return sorted((self._centre + np.roots(terms).real).tolist())
