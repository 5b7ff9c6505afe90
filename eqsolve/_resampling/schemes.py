"""The bootstrap's schemes, and the job that solves their resamples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from eqsolve._data.frame import group_codes
from eqsolve._data.periods import is_short, require_time_order, usual_lags
from eqsolve._data.sampling import SPLIT_UNIT, cluster_ways, read_groups
from eqsolve._errors import DataError, check_choice, check_count, warn
from eqsolve._replicates.checkpoint import EDITION, Description, digest
from eqsolve._replicates.job import Checksum, are_wanted
from eqsolve._replicates.resuming import Earlier
from eqsolve._replicates.store import Chunk
from eqsolve._resampling.blocks import BlockDraws
from eqsolve._resampling.draws import Draws
from eqsolve._resampling.refitter import Refitter
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.problem import Problem
from eqsolve._solve.totals import refuse_local_totals
from eqsolve._types import Groups

if TYPE_CHECKING:
    from eqsolve._data.survey_design import SurveyDesign
    from eqsolve._resampling.survey_schemes import RaoWuDraws

RAO_WU, BLOCK = "rao-wu", "block"
MATCHED = "it takes the subjects of matched sets as independent, or ties the sets that are drawn twice"
LONELY = 'lonely="adjust" measures a lone cluster from 0, and not from the mean'
UNRESCALED = "it resamples within strata without rescaling, which makes standard errors too small"


class Resampling(NamedTuple):
    """The arguments of `Fit.bootstrap` that say what is resampled."""

    scheme: str | None = None
    strata: Groups | None = None
    cluster: Groups | None = None
    length: int | None = None


@dataclass
class Resamples:
    """A bootstrap's job. It keeps the `estimate` and `resampling` that it was made from."""

    refitter: Refitter
    draws: Draws | RaoWuDraws | BlockDraws
    scheme: str
    estimate: Estimate
    resampling: Resampling

    def __getstate__(self) -> dict[str, object]:
        """A worker needs only the refitter's arrays, and not the data."""
        return {"refitter": self.refitter, "draws": self.draws, "scheme": self.scheme}

    def chunk_size(self, replicates: int) -> int:
        return self.refitter.chunk_size(replicates)

    def design(self) -> Description:
        units, table = self.refitter.units, self.refitter.table
        name = "blocks" if self.scheme == BLOCK else "survey"
        structure = {} if isinstance(self.draws, Draws) else {name: digest(self.draws.structure)}
        return {
            "kind": "bootstrap",
            "seed": self.draws.seed,
            "scheme": self.scheme,
            "parameters": self.refitter.plan.structure.natural.labels,
            "data": digest(
                [*table.arrays, self.refitter.row_weights, units.sizes, units.strata, units.of_subject]
            ),
            **structure,
        }

    def has_failure(self, chunk: Chunk) -> np.ndarray:
        return chunk["cause"].astype(bool)

    def in_edition(self, edition: int) -> Earlier:
        faults, problem = [], self.estimate.problem
        if edition == 1 and self.resampling.strata is not None:
            faults.append(UNRESCALED)
        if edition == 1 and self.scheme == "bayesian":
            faults.append("its first weights repeat the numbers of NumPy's generator with the same seed")
        if (design := problem.sampling.design) and design.survey.lonely == "adjust":
            faults.append(LONELY)
        units = self.refitter.units
        if not design and units.clustered and _holds_cells(problem, units.of_subject):
            faults.append(MATCHED)
        job = resamples_of(self.estimate, self.resampling, self.draws.seed, edition) if faults else self
        if not (of_solver := solver_faults(problem)):
            return Earlier(job, faults)

        def explain(stored: Chunk, fresh: Chunk) -> None:
            hard = was_hard(stored, fresh)
            fresh["theta"][hard] = stored["theta"][hard]

        return Earlier(job, faults + of_solver, explain)

    def checksum(self) -> Checksum:
        return self.refitter.checksum()

    def run(self, replicates: np.ndarray) -> Chunk:
        return self.in_original_coordinates(
            self.refitter.refit(self.draws(replicates), are_wanted(replicates))
        )

    def in_original_coordinates(self, chunk: Chunk) -> Chunk:
        return chunk | {"theta": self.refitter.plan.to_original(chunk["theta"])}


def solver_faults(problem: Problem) -> list[str]:
    """What editions 1 and 2 got wrong in the hard replicates of this kind of problem."""
    faults = ["an estimate on the bound of its constraint counts as a failure"] if problem.plan.ends else []
    return faults + ["a quantile at tied values can be misplaced"] * problem.needs_tuning


def was_hard(stored: Chunk, fresh: Chunk, suffix: str = "") -> np.ndarray:
    """For each replicate, whether its fit failed or was warned of, then or now."""
    flags = [each[name + suffix].astype(bool) for each in (stored, fresh) for name in ("cause", "warning")]
    return np.any(flags, axis=0)


def resamples_of(
    estimate: Estimate, resampling: Resampling, seed: tuple[int, ...], edition: int = EDITION
) -> Resamples:
    """The job of a bootstrap. An earlier `edition` gives the draws that its checkpoints were made with."""
    problem = estimate.problem
    if problem.sampling.design:
        return _of_survey(estimate, problem.sampling.design, resampling, seed, edition)
    if resampling.scheme == BLOCK or resampling.length is not None:
        return _of_series(estimate, resampling, seed)
    ways = cluster_ways(resampling.cluster, len(problem.given))
    clusters = [read_groups(problem.data, problem.subset(way), "the cluster") for way in ways]
    clusters = clusters or list(
        problem.sampling.clusters if edition > 2 else problem.sampling.stated_clusters
    )
    scheme = _checked_scheme(resampling, len(clusters))
    codes = clusters[0] if clusters and scheme != "ordinary" else None
    strata = _read_strata(problem, resampling.strata)
    for groups, fault in (
        (codes, SPLIT_UNIT),
        (strata, "is split across strata. Use strata that hold whole units"),
    ):
        if groups is not None:
            problem.sampling.require_same_in_unit(groups, problem.data, fault)
    bayesian = scheme == "bayesian"
    keeps_subjects = bayesian or (edition > 2 and _holds_cells(problem, codes))
    refitter = Refitter(estimate, strata, codes, keeps_subjects=keeps_subjects, leaves_out=not bayesian)
    if np.bincount(refitter.units.strata, refitter.units.sizes).max() < 2:
        raise DataError(
            "Every resample would be the data itself: no stratum has two subjects or clusters. Use coarser "
            "strata."
        )
    if grows := estimate.grows_with_sample and edition > 1:
        refuse_local_totals(problem, estimate.theta, codes)
    draws = Draws(
        refitter.units,
        seed,
        bayesian=bayesian,
        rescaled=resampling.strata is not None and edition > 1,
        normalised=bayesian and grows,
        # A nested bootstrap's longer seed already sets it apart.
        own_stream=bayesian and len(seed) == 1 and edition > 1,
    )
    return Resamples(refitter, draws, scheme, estimate, resampling)


def _holds_cells(problem: Problem, clusters: np.ndarray | None) -> bool:
    """Whether the function's cells are within the clusters, as matched sets are.

    A set that is drawn twice is then two sets, and not one whose events are tied.
    """
    if clusters is None or problem.sampling.stated is not None:
        return clusters is not None
    cells = [problem.sources.groups(read) for read in problem.table.reads if read.kind == "cell"]
    return any(group_codes([codes, clusters])[1] == count for codes, count in cells)


def _of_survey(
    estimate: Estimate, design: SurveyDesign, resampling: Resampling, seed: tuple[int, ...], edition: int
) -> Resamples:
    from eqsolve._resampling.survey_schemes import rao_wu

    if resampling.scheme not in (None, RAO_WU) or any(each is not None for each in resampling[1:]):
        raise DataError(
            "The bootstrap of a survey follows its design, by Rao and Wu's scheme. Leave out scheme=, "
            "strata=, cluster= and length=."
        )
    is_total = edition > 2 and estimate.grows_with_sample
    return Resamples(*rao_wu(estimate, design, seed, is_total), RAO_WU, estimate, resampling)


def _of_series(estimate: Estimate, resampling: Resampling, seed: tuple[int, ...]) -> Resamples:
    scheme, strata, cluster, length = resampling
    if scheme not in (None, BLOCK) or strata is not None or cluster is not None:
        raise DataError(
            'length= is for scheme="block", which takes no strata or clusters. Leave out the one or the '
            "others."
        )
    require_time_order(estimate.sampling, 'scheme="block"')
    periods, codes = np.unique(estimate.problem.origins, return_inverse=True)
    length = int(usual_lags(np.array(len(periods)))) + 1 if length is None else check_count("length", length)
    if length >= len(periods):
        raise DataError(
            f"Blocks of {length:,} leave nothing to resample in {len(periods):,} rows. Take a far shorter "
            "length."
        )
    if is_short(len(periods), length):
        warn(
            f"The blocks are long for the series: with {len(periods):,} periods in blocks of {length:,}, "
            "intervals are far too short. Take a shorter length."
        )
    # Neighbouring rows come and go together, so any resample may lack all that determines a parameter.
    refitter = Refitter(estimate, None, codes, fragile=True)
    return Resamples(refitter, BlockDraws(periods, length, seed), BLOCK, estimate, resampling)


def _checked_scheme(resampling: Resampling, ways: int) -> str:
    scheme, strata, cluster, _ = resampling
    scheme = scheme or ("cluster" if ways else "ordinary" if strata is None else "stratified")
    if scheme == RAO_WU:
        raise DataError(
            f"scheme={RAO_WU!r} needs a fit with survey=. Without one, pass strata= and cluster=."
        )
    check_choice("scheme", scheme, ("ordinary", "stratified", "cluster", "bayesian", BLOCK))
    if scheme == "ordinary" and (strata is not None or cluster is not None):
        raise DataError('scheme="ordinary" ignores strata and clusters. Leave scheme= out to use them.')
    if scheme == "bayesian" and strata is not None:
        raise DataError('scheme="bayesian" takes no strata. Use scheme="stratified".')
    if (scheme == "stratified" and strata is None) or (scheme == "cluster" and not ways):
        needed = "strata" if scheme == "stratified" else "cluster"
        raise DataError(f"scheme={scheme!r} needs {needed}=, a column name or an array.")
    if ways > 1 and scheme != "ordinary":
        raise DataError(
            "The bootstrap resamples one way of clustering. Choose it with bootstrap(cluster=...)."
        )
    return scheme


def _read_strata(problem: Problem, strata: Groups | None) -> np.ndarray | None:
    if strata is None:
        return None
    subjects = int(problem.sampling.counts.sum())
    columns = strata if isinstance(strata, list | tuple) and len(strata) != len(problem.given) else [strata]
    codes, count = group_codes([read_groups(problem.data, problem.subset(s), "a stratum") for s in columns])
    if (np.bincount(codes, problem.sampling.counts) == 1).sum() > 0.2 * subjects:
        raise DataError(
            f"strata= has {count:,} cells for {subjects:,} subjects, and a subject alone in a cell is never "
            "resampled. If it is continuous, group it into a few categories."
        )
    return codes
