"""`eqsolve demo`: the Wilms tumour study by each consistent method, and by complete cases."""

import pandas as pd

from eqsolve import datasets, models

_METHODS = ("jcl", "npml", "vl", "ipw", "cc")
_FORMULA = "relapse ~ unfavorable + C(stage)"


def run(replicates: int = 10_000, seed: int = 0) -> None:
    data = datasets.wilms()
    print(f"National Wilms Tumor Study: {_FORMULA}")
    print(
        f"Central histology (unfavorable) is known for {data['unfavorable'].count():,} of {len(data):,} "
        "children; local histology is its surrogate.\n"
    )
    tables, failed = {}, {}
    for method in _METHODS:
        fit = models.MissingCovariateLogit(_FORMULA, surrogates=["local_unfavorable"], method=method).fit(
            data
        )
        bootstrap = fit.bootstrap(replicates, seed=seed)
        failed[method] = bootstrap.failed
        tables[method] = pd.DataFrame(
            {
                "estimate": fit.params.map("{:.4f}".format),
                "std_error": fit.bse.map("{:.4f}".format),
                "sandwich 95%": _intervals(fit.conf_int()),
                "bootstrap 95%": _intervals(bootstrap.conf_int()),
            }
        )
    table = pd.concat(tables, names=["method"]).swaplevel()
    print(table.loc[list(fit.params.index)].to_string())
    print(
        f"\nBootstrap: percentile intervals from {replicates:,} full refits for each method, seed {seed}; "
        f"{sum(failed.values()):,} failed.\n"
        "jcl equals vl here, because every relapse was validated.\n"
        "cc (complete cases) is biased: selection depends on the outcome and on local histology."
    )


def _intervals(limits: pd.DataFrame) -> list[str]:
    return [f"({lower:6.3f}, {upper:6.3f})" for lower, upper in limits.to_numpy()]
