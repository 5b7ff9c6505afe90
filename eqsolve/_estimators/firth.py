"""`Estimator.firth`: a plan whose likelihood has Firth's penalty."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from eqsolve._equations.plan import Block, Kind, Plan, takes_sample
from eqsolve._equations.row import Row
from eqsolve._equations.sample import Sample
from eqsolve._errors import DataError
from eqsolve._types import SubjectFunction


def penalised(plan: Plan, name: str) -> Plan:
    """The structure's `density` stays without the penalty, for the information and the AIC."""
    structure = plan.structure
    *pilots, block = structure.blocks
    if not all(each.pilot for each in pilots):
        raise DataError(
            f"firth() penalises one likelihood, but {name} is solved in several parts here. In a stack or in "
            "TwoPhase, give firth() to the part that needs it. A model with a dispersion has no separation, "
            "and needs none. Survival curves need a fit without it."
        )
    if block.kind is not Kind.LIKELIHOOD or structure.density is None or block.is_penalised:
        raise DataError(
            f"firth() needs a true or a partial likelihood with no penalty of its own, and {name} has "
            "none. Write it as eq.Likelihood; for proportions, give GLM the counts with trials=."
        )
    block = replace(block, function=_whole_density(block, structure.density), is_penalised=True)
    return replace(plan, structure=replace(structure, blocks=(*pilots, block)))


def _whole_density(block: Block, density: Block) -> SubjectFunction:
    """A block may maximise a multiple of the log-likelihood, which would give the penalty another weight."""
    if density.function is block.function:
        return block.function

    def loglik(theta: Any, row: Row, sample: Sample) -> object:
        # The block's own function is called for what it requires of the data.
        functions = block.function, density.function
        return [each(theta, *((row, sample) if takes_sample(each) else (row,))) for each in functions][-1]

    loglik.__module__ = getattr(block.function, "__module__", __name__)
    return loglik
