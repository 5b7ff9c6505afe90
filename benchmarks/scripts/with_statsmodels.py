import numpy as np
from statsmodels.api import Logit

data, rng = np.loadtxt("data.txt"), np.random.default_rng(1)
X, y = data[:, :-1], data[:, -1]
start = Logit(y, X).fit(disp=0).params
draws = [
    Logit(y[rows], X[rows]).fit(start, disp=0).params for rows in rng.integers(0, len(y), (2000, len(y)))
]
print(np.quantile(draws, [0.025, 0.975], axis=0).T)
print(*start)
