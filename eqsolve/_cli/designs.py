"""The flags that say how the data came to be: a survey, a second phase, gaps, or imputation."""

import argparse
import re
from typing import Any

from eqsolve._cli.catalog import GAP_OPTIONS, LIKELIHOODS, PHASE_OPTIONS

# From a flag's name to the keyword of Survey.
SURVEY_OPTIONS = {
    **{name: name for name in ("ids", "fpc", "lonely", "replicate_weights", "scale", "rscales")},
    "survey_strata": "strata",
    "survey_df": "df",
    "population": "population",
    "calibration": "calibration",
}
_PHASE_METHODS = ("raking", "ipw")


def several(metavar: str) -> dict[str, Any]:
    return {"nargs": "+", "action": "extend", "metavar": metavar}


def add_design_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "two phases, for any model; see also --surrogates and --selection"
    ).add_argument
    add(
        "--two-phase",
        nargs="*",
        choices=_PHASE_METHODS,
        metavar="METHOD",
        help="weight the complete records to stand for all, by raking (the default) or ipw",
    )
    add("--sampling-strata", **several("COLUMN"), help="exactly the cells that the second phase sampled in")
    add("--baseline-strata", **several("COLUMN"), help="for cox: cells with their own baseline hazard")
    add("--calibrate", metavar="FORMULA", help='terms to rake to, such as "~ age" (default: imputed scores)')

    add = parser.add_argument_group(
        "any pattern of gaps; see also --auxiliary and --covariate-model"
    ).add_argument
    add(
        "--missing-data",
        action="store_true",
        help=f"maximum likelihood with every record, for {', '.join(LIKELIHOODS)}",
    )

    add = parser.add_argument_group("data imputed elsewhere").add_argument
    add(
        "--imputation", metavar="COLUMN", help="numbers the imputed copies of the data, whose fits are pooled"
    )
    add_survey_options(parser)


def add_survey_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("survey design; --weights are then its weights").add_argument
    add("--survey", action="store_true", help="design-based inference, which the flags below imply")
    add("--survey-strata", metavar="COLUMN", help="strata of the first stage")
    add("--ids", **several("COLUMN"), help="clusters of each stage")
    add("--fpc", **several("COLUMN"), help="population sizes of each stage")
    add(
        "--lonely",
        choices=["certainty", "remove", "adjust", "average"],
        help="for a stratum with one cluster",
    )
    add(
        "--replicate-weights", **several("COLUMN"), help="each a whole set of weights; 'rep*' matches several"
    )
    add("--scale", type=float, metavar="NUMBER", help="factor of the replicates' sum of squares")
    add("--rscales", **several("NUMBER"), type=float, help="a further factor for each replicate")
    add("--no-mse", action="store_true", help="measure replicates from their own mean")
    add("--survey-df", type=int, metavar="N", help="the design's degrees of freedom")
    add("--population", metavar="FILE", help="totals to calibrate to, in columns variable, level and total")
    add(
        "--calibration", choices=["raking", "linear"], help="of the weights to those totals (default: raking)"
    )
    add(
        "--domain",
        metavar="CONDITION",
        help="the rows to analyse, within the whole design: a column, or such as 'age > 50'",
    )


def has_survey(arguments: argparse.Namespace) -> bool:
    named = any(getattr(arguments, name) is not None for name in (*SURVEY_OPTIONS, "domain"))
    return named or arguments.survey or arguments.no_mse


def check_designs(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Refuse what has no effect, and move a wrapping model's options from the model's own to `wrapping`."""
    is_cox, arguments.wrapping = arguments.model == "cox", {}
    if arguments.missing_data:
        if arguments.model not in LIKELIHOODS:
            parser.error(f"--missing-data is for {', '.join(LIKELIHOODS)}. Use --two-phase or --imputation.")
        if arguments.two_phase is not None or arguments.imputation or arguments.ph_test:
            parser.error("--missing-data cannot be combined with --two-phase, --imputation or --ph-test.")
        _move_to_wrapper(arguments, GAP_OPTIONS)
    if arguments.baseline_strata and (not is_cox or arguments.strata):
        parser.error("--baseline-strata is for cox, in place of --strata.")
    if arguments.imputation and (arguments.bootstrap or arguments.two_phase is not None):
        parser.error("--imputation pools fits to complete data. Leave out --bootstrap and --two-phase.")
    if has_survey(arguments) and arguments.cluster:
        parser.error("A survey's clusters are --ids, not --cluster.")
    if arguments.two_phase is None:
        if arguments.sampling_strata or arguments.calibrate:
            parser.error("--sampling-strata and --calibrate describe a second phase. Add --two-phase.")
    else:
        if arguments.strata and (is_cox or arguments.sampling_strata):
            parser.error(
                "With --two-phase, --strata is ambiguous here. Use --sampling-strata for the design's"
                + (", and --baseline-strata for the hazard's." if is_cox else ".")
            )
        if arguments.method:
            parser.error("With --two-phase, the methods follow it, as in --two-phase raking ipw.")
        if arguments.calibrate and arguments.two_phase and "raking" not in arguments.two_phase:
            parser.error("--calibrate is for raking. Leave it out, or use --two-phase raking.")
        if len(arguments.selection or ()) > 1:
            parser.error("With --two-phase, --selection takes one formula or one column.")
        arguments.strata = arguments.strata or arguments.sampling_strata
        _move_to_wrapper(arguments, PHASE_OPTIONS)
    arguments.strata = arguments.baseline_strata or arguments.strata


def _move_to_wrapper(arguments: argparse.Namespace, options: tuple[str, ...]) -> None:
    for name in options:
        arguments.wrapping[name] = getattr(arguments, name)
        setattr(arguments, name, None)


def design_flags(message: str, arguments: argparse.Namespace) -> str:
    """The library's `strata=` and `df=` have other flags in a survey or a second phase."""
    if "Survey" in message or "lonely=" in message or "ids=" in message:
        message = re.sub(r"Survey\((\w+)=\.\.\.\)", r"\1=", message)
        return re.sub(r"\b(strata|df)=", r"--survey-\1", message)
    is_two_phase = getattr(arguments, "two_phase", None) is not None
    return message.replace("strata=", "--sampling-strata") if is_two_phase else message
