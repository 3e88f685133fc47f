"""Each estimator from row-level NumPy and statsmodels. Shares no code with the package.

Every function gives an estimate and its standard error.
"""

import numpy as np
import statsmodels.api as sm


def mean_of(z, lost=1):
    return z.mean(), np.sqrt(((z - z.mean()) ** 2).sum() / (len(z) * (len(z) - lost)))


def dim(y, treated):
    (first, first_error), (second, second_error) = mean_of(y[treated]), mean_of(y[~treated])
    return first - second, np.hypot(first_error, second_error)


def slopes(y, x):
    return np.linalg.lstsq(x - x.mean(axis=0), y - y.mean(), rcond=None)[0]


def cuped(y, x, treated):
    return dim(y - x @ slopes(y, x), treated)


def lin(y, x, treated):
    """Each arm's intercept at the common mean, with its error from statsmodels."""
    centred = sm.add_constant(x - x.mean(axis=0))
    fits = [sm.OLS(y[arm], centred[arm]).fit() for arm in (treated, ~treated)]
    gap = fits[0].params - fits[1].params
    between = gap[1:] @ np.atleast_2d(np.cov(x.T)) @ gap[1:] / len(y)
    return gap[0], np.sqrt(sum(fit.bse[0] ** 2 for fit in fits) + between)


def linearised(y, d):
    ratio = y.sum() / d.sum()
    return ratio + (y - ratio * d) / d.mean()


def ratio(y, d, treated, x=None):
    z = np.empty(len(y))
    for arm in (treated, ~treated):
        z[arm] = linearised(y[arm], d[arm])
    return dim(z if x is None else z - x @ slopes(linearised(y, d), x), treated)


def contributions(estimator, y, new, old, f=0, model_gap=0):
    """Each row's term, and the degrees of freedom lost. `new` and `old` are the two weights."""
    w = new - old
    if estimator == "snips":
        return linearised(new * y, new) - linearised(old * y, old), 1
    r = y - f if estimator.endswith("dr") else y
    gap = model_gap if estimator.endswith("dr") else 0
    if estimator.startswith("beta"):
        return w * (r - (w**2 * r).sum() / (w**2).sum()) + gap, 2
    return w * r + gap, 1


def off_policy(estimator, y, new, old, f=0, model_gap=0):
    return mean_of(*contributions(estimator, y, new, old, f, model_gap))


def stratified(z, treated, share):
    (first, first_error), (second, second_error) = mean_of(z[treated]), mean_of(z[~treated])
    error = np.hypot(share * first_error, (1 - share) * second_error)
    return share * first + (1 - share) * second, error


def over_strata(estimator, strata, *columns):
    """The N_b / N average of each stratum's estimate."""
    blocks = [strata == value for value in np.unique(strata)]
    shares = np.mean(blocks, axis=1)
    effects, errors = np.array([estimator(*(c[rows] for c in columns)) for rows in blocks]).T
    return shares @ effects, np.sqrt(shares**2 @ errors**2)


def _ranks(n, q):
    middle, spread = 1 + (n - 1) * q, np.sqrt(n * q * (1 - q))
    low = max(1, int(np.floor(middle - 1.96 * spread)))
    return low, min(n, int(np.ceil(middle + 1.96 * spread))), spread


def quantile_bounds(y, q):
    ordered, (low, high, _) = np.sort(y), _ranks(y.shape[-1], q)
    return ordered[..., low - 1], ordered[..., high - 1]


def quantile(y, q):
    """Along the last axis, with the error from the order statistics around it."""
    low, high, spread = _ranks(y.shape[-1], q)
    lower, upper = quantile_bounds(y, q)
    return np.quantile(y, q, axis=-1), (upper - lower) * spread / (high - low)
