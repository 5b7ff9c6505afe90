"""An artificial cohort and an artificial longitudinal trial. `r_cohorts.json` has R's results for them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from survey_data import uniform


def r_results():
    return json.loads((Path(__file__).parent / "r_cohorts.json").read_text())


def cohort(n=300):
    """Times are tied, and the effect of x fades."""
    arm, x, grade = 1 * (uniform(n, 1) < 0.5), 2 * uniform(n, 2) - 1, np.floor(3 * uniform(n, 3)).astype(int)
    event = 6 * (-np.log(uniform(n, 4)) * np.exp(0.5 * arm - 0.7 * x - 0.2 * grade)) ** (1 + 0.3 * x)
    time = np.ceil(4 * np.minimum(event, 20 * uniform(n, 5))) / 4
    data = pd.DataFrame({"arm": arm, "x": x, "grade": grade, "time": time, "w": 1 + 3 * uniform(n, 6)})
    return data.assign(
        cause=(event <= time) * (1 + (uniform(n, 7) < 0.35)),
        dead=1 * (event <= time),
        entry=np.floor(4 * time * uniform(n, 8) * (uniform(n, 9) < 0.4)) / 4,
        site=np.arange(n) % 60,
    )


def visits(units=150):
    """Ragged, and in no order."""
    n, unit = 4 * units, np.repeat(np.arange(units), 4)
    data = pd.DataFrame(
        {"id": unit, "week": np.tile([0, 1, 2, 4], units), "x": uniform(n, 1), "arm": unit % 2}
    )
    shares = stats.norm.cdf(
        0.6 * stats.norm.ppf(uniform(units, 2))[unit] + 0.8 * stats.norm.ppf(uniform(n, 3))
    )
    eta = 0.5 * data.x - 0.1 * data.arm * data.week
    data = data.assign(level=50 + 10 * (eta + stats.norm.ppf(shares)), ill=1 * (shares < 0.4 + eta / 3))
    data = data.assign(
        count=stats.poisson.ppf(shares, 2 * np.exp(eta)), cost=stats.gamma.ppf(shares, 3) * np.exp(eta)
    )
    return data[uniform(n, 4) < 0.8].iloc[lambda kept: np.argsort(uniform(len(kept), 5))]
