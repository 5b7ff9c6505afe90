"""What a user who wants speed would write without eqsolve: Newton's method under `jax.vmap`, or in numba."""

import numpy as np

from benchmarks.harness import Ready

# The error left after a Newton step of this length is its square.
TOLERANCE = 1e-5


def _newton(X, y, weights, start):
    import jax
    import jax.numpy as jnp

    def advance(state):
        beta, _, count = state
        risk = jax.nn.sigmoid(X @ beta)
        step = jnp.linalg.solve((X.T * (weights * risk * (1 - risk))) @ X, (weights * (y - risk)) @ X)
        return beta + step, jnp.abs(step).max(), count + 1

    first = start, jnp.inf, 0
    return jax.lax.while_loop(lambda state: (state[1] > TOLERANCE) & (state[2] < 25), advance, first)[0]


def in_chunks(function, count, chunk):
    return np.concatenate([function(np.arange(first, first + chunk)) for first in range(0, count, chunk)])


def vmap_bootstrap(X, y, chunk):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    n, p = X.shape
    start = _newton(X, y, np.ones(n), np.zeros(p))

    @jax.jit
    def resampled(X, y, numbers):
        def one(number):
            picks = jax.random.randint(jax.random.fold_in(jax.random.key(1), number), (n,), 0, n)
            return _newton(X, y, jnp.bincount(picks, length=n), start)

        return jax.vmap(one)(numbers)

    return Ready(
        lambda count: in_chunks(lambda numbers: resampled(X, y, numbers), count, chunk),
        lambda shared: [_newton(X, y, counts, start) for counts in shared["counts"]],
    )


def vmap_simulation(generate, n, chunk=250):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def one(number):
        data = generate(jax.random.fold_in(jax.random.key(1), number), n)
        X, y = data["X"], data["y"]
        beta = _newton(X, y, 1.0, jnp.zeros(X.shape[1]))
        risk = jax.nn.sigmoid(X @ beta)
        influence = (X * (y - risk)[:, None]) @ jnp.linalg.inv((X.T * (risk * (1 - risk))) @ X)
        return jnp.stack([beta, jnp.sqrt((influence**2).sum(axis=0))])

    batch = jax.jit(jax.vmap(one))
    return Ready(lambda count: in_chunks(batch, count, chunk), lambda shared: batch(np.arange(chunk))[:3])


def _numba_fit():
    import numba

    @numba.njit(fastmath=True)
    def fit(X, y, weights, start):
        (n, p), beta = X.shape, start.copy()
        for _ in range(25):
            score, information = np.zeros(p), np.zeros((p, p))
            for i in range(n):
                if weights[i] > 0:
                    eta = 0.0
                    for j in range(p):
                        eta += X[i, j] * beta[j]
                    risk = 1 / (1 + np.exp(-eta))
                    for j in range(p):
                        score[j] += weights[i] * (y[i] - risk) * X[i, j]
                        for k in range(p):
                            information[j, k] += weights[i] * risk * (1 - risk) * X[i, j] * X[i, k]
            step = np.linalg.solve(information, score)
            beta += step
            if np.abs(step).max() < TOLERANCE:
                break
        return beta

    return fit


def numba_bootstrap(X, y):
    import numba

    fit, (n, p) = _numba_fit(), X.shape
    start = fit(X, y, np.ones(n), np.zeros(p))

    @numba.njit(parallel=True)
    def resampled(X, y, start, count):
        draws = np.empty((count, p))
        for replicate in numba.prange(count):
            weights = np.zeros(n)
            for _ in range(n):
                weights[np.random.randint(n)] += 1
            draws[replicate] = fit(X, y, weights, start)
        return draws

    return Ready(
        lambda count: resampled(X, y, start, count),
        lambda shared: [fit(X, y, 1.0 * counts, start) for counts in shared["counts"]],
    )


def numba_simulation(slopes, n):
    """It draws its own data, from the same model."""
    import numba

    fit, p = _numba_fit(), len(slopes)

    @numba.njit(fastmath=True)
    def with_sandwich(X, y):
        beta = fit(X, y, np.ones(n), np.zeros(p))
        risk = 1 / (1 + np.exp(-(X @ beta)))
        bread = np.linalg.inv((X.T * (risk * (1 - risk))) @ X)
        return np.stack((beta, np.sqrt(np.diag(bread @ ((X.T * (y - risk) ** 2) @ X) @ bread))))

    @numba.njit(parallel=True)
    def simulated(count):
        found = np.empty((count, 2, p))
        for replicate in numba.prange(count):
            X, y = np.ones((n, p)), np.empty(n)
            for i in range(n):
                eta = slopes[0]
                for j in range(1, p):
                    X[i, j] = np.random.standard_normal()
                    eta += X[i, j] * slopes[j]
                y[i] = np.random.random() < 1 / (1 + np.exp(-eta))
            found[replicate] = with_sandwich(X, y)
        return found

    return Ready(simulated, lambda shared: [with_sandwich(each["X"], each["y"]) for each in shared["data"]])
