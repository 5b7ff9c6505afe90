"""The bootstrap's schemes, and the job that solves their resamples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from eqsolve._data.frame import group_codes
from eqsolve._data.sampling import SPLIT_UNIT, cluster_ways, read_groups
from eqsolve._errors import DataError, check_choice
from eqsolve._replicates.checkpoint import Description, digest, edition
from eqsolve._replicates.job import Witness, are_wanted
from eqsolve._replicates.store import Chunk
from eqsolve._resampling.draws import Draws
from eqsolve._resampling.refitter import Refitter
from eqsolve._solve.estimate import Estimate
from eqsolve._solve.problem import Problem
from eqsolve._solve.totals import refuse_local_totals
from eqsolve._types import Groups

if TYPE_CHECKING:
    from eqsolve._data.survey_design import SurveyDesign
    from eqsolve._resampling.survey_schemes import RaoWuDraws

RAO_WU = "rao-wu"
UNRESCALED = "it resamples within strata without rescaling, which makes standard errors too small"


class Resampling(NamedTuple):
    """The arguments of `Fit.bootstrap` that say what is resampled."""

    scheme: str | None = None
    strata: Groups | None = None
    cluster: Groups | None = None


@dataclass
class Resamples:
    refitter: Refitter
    draws: Draws | RaoWuDraws
    scheme: str
    uncorrected: bool

    def chunk_size(self, replicates: int) -> int:
        return self.refitter.chunk_size(replicates)

    def design(self) -> Description:
        units, table = self.refitter.units, self.refitter.table
        survey = {} if isinstance(self.draws, Draws) else {"survey": digest(self.draws.structure)}
        return {
            "kind": "bootstrap",
            "seed": self.draws.seed,
            "scheme": self.scheme,
            "parameters": self.refitter.plan.structure.natural.labels,
            "data": digest(
                [*table.arrays, self.refitter.row_weights, units.sizes, units.strata, units.of_subject]
            ),
            **survey,
            **edition(self.uncorrected),
        }

    def witness(self) -> Witness:
        return self.refitter.witness()

    def run(self, replicates: np.ndarray) -> Chunk:
        chunk = self.refitter.refit(self.draws(replicates), are_wanted(replicates))
        return chunk | {"theta": self.refitter.plan.to_original(chunk["theta"])}


def resamples_of(
    estimate: Estimate, resampling: Resampling, seed: tuple[int, ...], uncorrected: bool
) -> Resamples:
    problem = estimate.problem
    if problem.sampling.design:
        return _of_survey(estimate, problem.sampling.design, resampling, seed)
    ways = cluster_ways(resampling.cluster, len(problem.given))
    clusters = [read_groups(problem.data, problem.subset(way), "the cluster") for way in ways]
    clusters = clusters or list(problem.sampling.clusters)
    scheme = _checked_scheme(resampling, len(clusters))
    codes = clusters[0] if clusters and scheme != "ordinary" else None
    strata = _read_strata(problem, resampling.strata)
    for groups, fault in (
        (codes, SPLIT_UNIT),
        (strata, "is split across strata. Use strata that hold whole units"),
    ):
        if groups is not None:
            problem.sampling.require_same_in_unit(groups, problem.data, fault)
    refitter = Refitter(
        estimate, strata, codes, keeps_subjects=scheme == "bayesian" or _holds_cells(problem, codes)
    )
    if np.bincount(refitter.units.strata, refitter.units.sizes).max() < 2:
        raise DataError(
            "Every resample would be the data itself: no stratum has two subjects or clusters. Use coarser "
            "strata."
        )
    bayesian, grows = scheme == "bayesian", estimate.grows_with_sample and not uncorrected
    if grows:
        refuse_local_totals(problem, estimate.theta, codes)
    draws = Draws(
        refitter.units,
        seed,
        bayesian=bayesian,
        rescaled=resampling.strata is not None and not uncorrected,
        normalised=bayesian and grows,
        # A nested bootstrap's longer seed already sets it apart.
        own_stream=bayesian and len(seed) == 1 and not uncorrected,
    )
    return Resamples(refitter, draws, scheme, uncorrected)


def _holds_cells(problem: Problem, clusters: np.ndarray | None) -> bool:
    """Whether the function's cells are within the clusters, as matched sets are.

    A set that is drawn twice is then two sets, and not one whose events are tied.
    """
    if clusters is None or problem.sampling.stated is not None:
        return clusters is not None
    cells = [problem.sources.groups(read) for read in problem.table.reads if read.kind == "cell"]
    return any(group_codes([codes, clusters])[1] == count for codes, count in cells)


def _of_survey(
    estimate: Estimate, design: SurveyDesign, resampling: Resampling, seed: tuple[int, ...]
) -> Resamples:
    from eqsolve._resampling.survey_schemes import rao_wu

    scheme, strata, cluster = resampling
    if scheme not in (None, RAO_WU) or strata is not None or cluster is not None:
        raise DataError(
            "The bootstrap of a survey follows its design, by Rao and Wu's scheme. Leave out scheme=, "
            "strata= and cluster=."
        )
    return Resamples(*rao_wu(estimate, design, seed), RAO_WU, False)


def _checked_scheme(resampling: Resampling, ways: int) -> str:
    scheme, strata, cluster = resampling
    scheme = scheme or ("cluster" if ways else "ordinary" if strata is None else "stratified")
    if scheme == RAO_WU:
        raise DataError(
            f"scheme={RAO_WU!r} needs a fit with survey=. Without one, pass strata= and cluster=."
        )
    check_choice("scheme", scheme, ("ordinary", "stratified", "cluster", "bayesian"))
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
