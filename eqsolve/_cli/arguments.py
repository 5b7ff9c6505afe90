"""The grammar of the command line."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from eqsolve import __version__
from eqsolve._cli.catalog import GAP_OPTIONS, MODELS, OPTIONS, PHASE_OPTIONS, STUDIES
from eqsolve._cli.designs import add_design_options, add_survey_options, check_designs, several

FILE_OPTIONS = (
    *("missing_codes", "text", "verbatim", "decimal", "separator", "encoding"),
    *("header_row", "skip_rows", "sheet", "value_labels"),
)
FIT_COLUMNS = ("weights", "freq_weights", "cluster")
COVARIANCE_OPTIONS = ("cov_type", "cluster_correction", "use_t", "small_sample", "lags")

_COV_TYPES = ("HC0", "HC1", "HC2", "HC3", "fay-graubard", "jackknife", "HAC", "replicate", "model")
_FIT_INTERVALS = ("wald", "score", "profile")
_FORMATS = ("table", "csv", "json", "markdown", "latex", "html")
_DESIGN_KEYWORDS = ("calibrate", "ids", "fpc", "lonely", "replicate_weights", "scale", "rscales", "domain")
_KEYWORDS = "|".join(
    [
        *FILE_OPTIONS,
        *FIT_COLUMNS,
        *OPTIONS,
        *_DESIGN_KEYWORDS,
        *COVARIANCE_OPTIONS,
        "columns",
        "method",
        "missing",
        "scheme",
        "length",
        "interval",
        "seed",
        "checkpoint",
        "population",
        "calibration",
        "contrast",
    ]
)
_KEYWORD_ADVICE = re.compile(
    rf"""(?<![\w'"(-])({_KEYWORDS})=(\[[^\]]*\]|"[^"]*"|'[^']*'|-?\d+(?:\.\d+)?|True|False|(?![\w{{]))"""
)

_CALLS = {
    "Use ratios()": "Use --ratios",
    "Use tidy().": "Leave out --ratios.",
    " See .problems().": "",
    "the estimator's firth()": "--firth",
    "The estimator's firth()": "--firth",
    "firth()": "--firth",
    "Pass ratios=False": "Leave out --ratios",
    "Pass replacement=True": "Use --design-effects with-replacement",
}


def flag(keyword: str) -> str:
    """The flag for a keyword of the library."""
    return "--" + keyword.replace("_", "-")


def with_flags(message: str) -> str:
    """Reword the library's advice for the shell: `text=["id"]` becomes `--text "id"`."""

    def reworded(match: re.Match[str]) -> str:
        # Inside a call the advice is Python, and inside a label such as `x[time=5]` it is no advice.
        if re.search(r"\w\([^()]*$|\S\[[^\[\]]*$", message[: match.start()]):
            return match[0]
        values = re.findall(r""""[^"]*"|'[^']*'|[^\s,\[\]]+""", match[2])
        is_switch = values == ["True"] and match[1] != "event"
        return " ".join([flag(match[1]), *([] if is_switch else values)])

    message = re.sub(r"margins\(\{'(.*)': \[40, 60\]\}\)", r"--margins \1=40,60", message)
    for python, shell in _CALLS.items():
        message = message.replace(python, shell)
    return _KEYWORD_ADVICE.sub(reworded, message)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break a script when an option is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"eqsolve: error: {message}\nSee '{self.prog} --help'.\n")


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse and cross-check the arguments. Bad usage and --help raise SystemExit."""
    parser = _Parser(prog="eqsolve", description="Regression and means from data with missing values.")
    parser.add_argument("--version", action="version", version=f"eqsolve {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary.capitalize() + ".", **options)

    fit = command("fit", "fit a built-in model to a file", epilog=_model_list())
    _add_model_options(fit)
    _add_inference_options(fit)
    add_design_options(fit)
    _add_margin_options(fit)
    _add_output_options(fit, "forest plot, or survival curves,")
    _add_table_options(fit, of_results=True)
    _add_file_options(fit)

    table = command("table-one", "describe the subjects by group, as a paper's first table does")
    add = table.add_argument
    add("--variables", required=True, **several("TERM"), help="columns, or terms such as 'C(race)'")
    add("--by", metavar="COLUMN", help="the groups to compare")
    _add_weight_options(add)
    add_survey_options(table)
    _add_output_options(table)
    _add_table_options(table)
    _add_file_options(table)

    describe = command("describe", "show a file's columns and missingness patterns")
    describe.add_argument("--columns", **several("COLUMN"), help="describe only these")
    _add_output_options(describe, "plot of the patterns")
    _add_file_options(describe)

    demo = command("demo", "compare the methods on the Wilms tumour study")
    demo.add_argument("--replicates", type=_at_least(2), default=10_000, help="of the bootstrap (10000)")
    demo.add_argument("--seed", type=_at_least(0), default=0, help="of the bootstrap (0)")

    reproduce = command(
        "reproduce", "rerun a paper's simulations beside its tables, or the study of coverage"
    )
    reproduce.add_argument("study", choices=STUDIES)
    reproduce.add_argument(
        "--table", help="one table, such as 1 or figure1, or for coverage one model (default: all)"
    )
    reproduce.add_argument("--replicates", type=_at_least(2), help="(default: as in the paper)")
    reproduce.add_argument("--seed", type=_at_least(0), help="for another set of simulated data")
    reproduce.add_argument(
        "--checkpoint", metavar="FOLDER", help="keep finished replicates there, and resume from them"
    )
    reproduce.add_argument(
        "--dask",
        metavar="SCHEDULER",
        help="run on Dask: a scheduler's address or file, or 'local' for workers on this machine",
    )
    reproduce.add_argument("--format", choices=_FORMATS[:4], default="table", help="(default: table)")

    arguments = parser.parse_args(argv)
    if arguments.command == "fit":
        _check_fit(fit, arguments)
    return arguments


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"expected a whole number of at least {least}, not {text!r}")
        return int(text)

    return whole_number


def _alpha(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number between 0 and 1, such as 0.05, not {text!r}")


def _model_list() -> str:
    lines = ["models:"]
    for name, model in MODELS.items():
        lines.append(f"  {name}: {model.help}")
        lines += [f"      methods: {' '.join(model.methods)}"] if model.methods else []
        lines += [f"      options: {' '.join(map(flag, model.options))}"] if model.options else []
    return "\n".join([*lines, "", "A formula is Python code: run only formulas that you trust."])


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--model", required=True, choices=MODELS, metavar="NAME", help="one of the models below")
    add("--formula", required=True, help="such as 'y ~ x + C(stage) + `body mass`'")
    add("--method", **several("NAME"), help="estimator; give several to compare them")
    for name, option in OPTIONS.items():
        count = {"metavar": option.metavar} if option.takes == "one" else several(option.metavar)
        add(flag(name), **count, type=option.type, help=option.help)


def _add_weight_options(add: Callable[..., object]) -> None:
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--freq-weights", metavar="COLUMN", help="number of subjects that each row stands for")


def _add_inference_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sample and inference").add_argument
    _add_weight_options(add)
    add("--cluster", metavar="COLUMN", help="groups of dependent rows")
    add("--by", **several("COLUMN"), help="fit each group apart; with a survey, each is a domain")
    add(
        "--adjust",
        choices=["holm", "fdr"],
        help="with --by: adjust each parameter's p-values over the groups",
    )
    add("--missing", choices=["drop"], help="leave out rows with gaps that the model cannot handle")
    add("--alpha", type=_alpha, default=0.05, help="0.05, the default, gives 95%% intervals")
    add(
        "--cov-type",
        choices=_COV_TYPES,
        help="of the standard errors (default: HC0, or a survey's replicates)",
    )
    add("--cluster-correction", action="store_true", default=None, help="multiply the variance by G/(G-1)")
    add("--use-t", action="store_true", default=None, help="intervals and tests from the t distribution")
    add(
        "--small-sample",
        action="store_true",
        default=None,
        help="HC2, with degrees of freedom for each parameter",
    )
    add("--lags", type=_at_least(0), metavar="N", help="for --cov-type HAC, with the rows in time order")
    add("--firth", action="store_true", help="penalise the likelihood, for finite estimates under separation")
    add(
        "--ratios", action="store_true", help="add the slopes' ratios of rates, risks, means, odds or hazards"
    )
    add("--odds-ratios", action="store_true", help="add odds ratios, for logistic and ordinal models")
    add("--bootstrap", type=_at_least(2), metavar="N", help="add a bootstrap of N replicates")
    add("--seed", type=_at_least(0), help="of the bootstrap (default: 0)")
    intervals = ["percentile", "normal", "basic", "bca", "studentized"]
    add(
        "--interval",
        choices=[*_FIT_INTERVALS, *intervals],
        action="append",
        default=[],
        help="wald, score or profile for the fit (default: wald; with --firth, profile). The others are for "
        "the bootstrap (default: percentile; for a survey, normal). Give it twice to choose both",
    )
    schemes = ["ordinary", "stratified", "cluster", "bayesian", "block", "rao-wu"]
    add("--scheme", choices=schemes, help="of the bootstrap (default: it follows the clusters or the survey)")
    add("--length", type=_at_least(1), metavar="N", help="rows in each block of --scheme block")
    add("--bootstrap-strata", **several("COLUMN"), help="resample within the cells of these columns")


def _add_margin_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("margins and checks").add_argument
    add(
        "--margins",
        nargs="*",
        metavar="VARIABLE",
        help="report the mean prediction with each set for everybody: race, or for numbers age=40,60",
    )
    add("--margins-by", **several("COLUMN"), help="average the predictions within these groups")
    add(
        "--contrast",
        choices=["difference", "ratio"],
        help="compare the first variable's levels, or survival's groups, with the first",
    )
    add(
        "--margins-times", **several("TIME"), type=float, help="for cox: the times of the standardised curves"
    )
    add("--ph-test", action="store_true", help="for cox: test that the hazards are proportional")
    add(
        "--design-effects",
        nargs="?",
        const="without-replacement",
        choices=["without-replacement", "with-replacement"],
        help="for means and totals: add each variance over a simple random sample's",
    )


def _add_table_options(parser: argparse.ArgumentParser, *, of_results: bool = False) -> None:
    add = parser.add_argument_group("a paper's table").add_argument
    if of_results:
        add(
            "--results-table",
            nargs="*",
            metavar="HEADING[=FORMULA]",
            help="a column of estimates and intervals for each, as in 'Crude=y ~ x' Adjusted. A heading "
            "alone is for --formula",
        )
        add("--p-values", action="store_true", default=None, help="add them to --results-table")
    add("--labels", metavar="FILE", help="text for variables and levels, in columns name and label")
    add("--digits", type=_at_least(0), metavar="N", help="decimals to show")
    add(
        "--output",
        metavar="FILE",
        help="also save the table as .docx, .xlsx, .csv, .json, .md, .tex or .html",
    )
    add("--title", help="a line above the table in Word or Excel")


def _add_output_options(parser: argparse.ArgumentParser, plot: str | None = None) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--format", choices=_FORMATS, default="table", help="(default: table)")
    if plot:
        add("--plot", metavar="FILE", help=f"save a {plot} as .png, .pdf or .svg")


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS")
    add = parser.add_argument_group("reading the file").add_argument
    add("--missing-codes", **several("CODE"), help="values that mean missing: -99, or age=999 for one column")
    add("--text", **several("COLUMN"), help="columns of labels, even if some look like numbers")
    add("--verbatim", **several("COLUMN"), help="like --text, but case matters and NA is a label")
    add("--decimal", choices=[".", ","], metavar="MARK", help="decimal mark: . or ,")
    add("--separator", type=lambda text: "\t" if text in ("tab", r"\t") else text, help="a character, or tab")
    add("--encoding", help="such as cp1250")
    add("--header-row", type=_at_least(1), metavar="ROW", help="row of the column names, counted from 1")
    add("--skip-rows", **several("ROW"), type=_at_least(1), help="rows to leave out, such as units or totals")
    add("--sheet", help="sheet of a workbook: its name, or its position from 1")
    add("--value-labels", action="store_true", help="replace Stata and SPSS codes by their labels")


def _check_fit(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Refuse an option that would have no effect: the user would believe it had one."""
    name, model = arguments.model, MODELS[arguments.model]
    check_designs(parser, arguments)
    for option in OPTIONS:
        given = getattr(arguments, option) is not None
        if given and option not in model.options:
            takers = [other for other in MODELS if option in MODELS[other].options]
            takers += ["any model with --two-phase"] * (option in PHASE_OPTIONS)
            takers += ["a model with --missing-data"] * (option in GAP_OPTIONS)
            parser.error(f"{flag(option)} does not apply to {name}. It belongs to: {', '.join(takers)}.")
        if not given and option in model.required:
            parser.error(f"{name} needs {flag(option)}: {OPTIONS[option].help}.")
    for method in arguments.method or ():
        if method not in model.methods:
            choices = f"Choose from: {', '.join(model.methods)}." if model.methods else "Leave --method out."
            parser.error(f"{name} has no method {method!r}. {choices}")
    kinds = {each in _FIT_INTERVALS: each for each in arguments.interval}
    arguments.fit_interval, arguments.interval = kinds.get(True), kinds.get(False)
    if arguments.imputation and arguments.fit_interval not in (None, "wald"):
        parser.error(
            "Rubin's rules pool standard errors, so --imputation has only Wald intervals. Leave out "
            "--interval."
        )
    for option in ("seed", "interval", "scheme", "length", "bootstrap_strata"):
        if getattr(arguments, option) is not None and not arguments.bootstrap:
            parser.error(f"{flag(option)} applies to the bootstrap. Add --bootstrap N.")
    arguments.groups, arguments.by = (arguments.by, None) if model.takes_groups else (None, arguments.by)
    _check_tables(parser, arguments)
    if arguments.adjust and not arguments.by:
        parser.error("--adjust applies to groups that are fitted apart. Add --by COLUMN to a regression.")
    for option in ("bootstrap", "imputation", "results_table"):
        if arguments.by and getattr(arguments, option) is not None:
            parser.error(
                f"--by cannot be combined with {flag(option)}. Give each group a file or a --domain."
            )
    if arguments.scheme == "stratified" and not arguments.bootstrap_strata:
        parser.error("--scheme stratified needs --bootstrap-strata.")
    if arguments.ratios and arguments.odds_ratios:
        parser.error("--ratios already gives the odds ratios of a logistic model. Leave out --odds-ratios.")
    logistic = arguments.family == "binomial" and arguments.link in (None, "logit")
    if arguments.odds_ratios and not (logistic if model.log_odds is None else model.log_odds):
        parser.error(
            "--odds-ratios needs a logistic or ordinal model, such as glm with --family binomial. For a "
            "log link, use --ratios."
        )


def _check_tables(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    for needed, options in (
        ("margins", ("margins_by", "margins_times")),
        ("results_table", ("labels", "p_values")),
    ):
        for option in options:
            if getattr(arguments, option) and getattr(arguments, needed) is None:
                parser.error(f"{flag(option)} applies to {flag(needed)}. Add that.")
    if (
        arguments.contrast
        and arguments.margins is None
        and not (arguments.model == "survival" and arguments.groups)
    ):
        parser.error("--contrast applies to --margins, or to survival with --by. Add one.")
    is_single = not (arguments.imputation or arguments.by) and arguments.margins is None
    if arguments.ph_test and not (arguments.model == "cox" and is_single):
        parser.error("--ph-test is for cox, without --imputation, --by or --margins.")
    if arguments.margins is not None and (arguments.by or arguments.ratios or arguments.odds_ratios):
        parser.error("With --margins, groups come from --margins-by, and ratios from --contrast ratio.")
    is_plain = not arguments.imputation and arguments.two_phase is None and arguments.results_table is None
    if arguments.design_effects and not (arguments.model in ("means", "totals") and is_plain):
        parser.error(
            "--design-effects is for means and totals, without --imputation, --two-phase or --results-table."
        )
    if arguments.results_table is not None and arguments.interval:
        parser.error("--results-table shows the bootstrap's default interval. Leave out --interval.")
    headings = [each.partition("=")[0].strip() for each in arguments.results_table or ()]
    if len(set(headings)) < len(headings) or any("~" in each or not each for each in headings):
        parser.error("Each column of --results-table needs its own heading, as in 'Crude=y ~ x' Adjusted.")
    if headings and all("=" in each for each in arguments.results_table):
        parser.error("--results-table has no column for --formula. Add a heading alone, such as Adjusted.")
