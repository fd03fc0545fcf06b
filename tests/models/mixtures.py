"""An oracle for latent mixtures, from SciPy's root finder and quadrature, and random problems."""

import numpy as np
from scipy import integrate, optimize, special, stats


def quantile(below, above, weights, means, scales):
    """The point of one latent variable that has these two tails."""
    if min(below, above) <= 0:
        return np.inf if below > 0 else -np.inf
    side, tail = (1, below) if below < above else (-1, above)

    def excess(t):
        logs = special.log_ndtr(side * (t - means) / scales)
        return special.logsumexp(logs, b=weights) - np.log(tail)

    return optimize.brentq(excess, -3000, 3000, xtol=1e-14)


def edges(probs, *law):
    tails = zip(np.cumsum([0, *probs]), np.cumsum([0, *probs[::-1]])[::-1], strict=True)
    return np.array([quantile(*pair, *law) for pair in tails])


def pair_table(p, q, rho, weights, means, scales):
    """Integrates the second variable's categories over the first one's, in each component."""
    first, second = (edges(x, weights, means[:, i], scales[:, i]) for i, x in enumerate((p, q)))
    table = 0
    for weight, mean, scale in zip(weights, means, scales, strict=True):
        h, k = np.clip((first - mean[0]) / scale[0], -12, 12), (second - mean[1]) / scale[1]

        def strip(u, h=h, k=k):
            z = h[:-1] + u * np.diff(h)
            given = np.diff(special.ndtr((k[None] - rho * z[:, None]) / np.sqrt(1 - rho**2)))
            return (np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * np.diff(h))[:, None] * given

        table += weight * integrate.quad_vec(strip, 0, 1, epsabs=1e-14, epsrel=1e-12)[0]
    return table


def table_corr(table, kind="pearson"):
    scores = []
    for probs in (table.sum(axis=1), table.sum(axis=0)):
        x = np.arange(len(probs)) if kind == "pearson" else np.cumsum(probs) - probs / 2
        x = x - probs @ x
        scores.append(x / np.sqrt(probs @ x**2))
    return scores[0] @ table @ scores[1]


def scores(t, weights, means, scales):
    """The normal values with the quantiles of latent ones."""
    u = (t[..., None] - means) / scales
    below, above = special.ndtr(u) @ weights, special.ndtr(-u) @ weights
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def continuous_corr(first, second, rho, weights, means, scales):
    """That of two functions of normal scores, on a fine grid in each component."""
    z = np.linspace(-9, 9, 1201)
    mass = stats.norm.pdf(z) * (z[1] - z[0])
    moments = np.zeros(5)
    for weight, mean, scale in zip(weights, means, scales, strict=True):
        other = rho * z[:, None] + np.sqrt(1 - rho**2) * z[None]
        x = first(scores(mean[0] + scale[0] * z, weights, means[:, 0], scales[:, 0]))
        y = second(scores(mean[1] + scale[1] * other, weights, means[:, 1], scales[:, 1]))
        moments += weight * np.array([x, y @ mass, x * x, y**2 @ mass, x * (y @ mass)]) @ mass
    a, b, aa, bb, ab = moments
    return (ab - a * b) / np.sqrt((aa - a * a) * (bb - b * b))


def draws(rng, n, latent, weights, means, scales):
    component = rng.choice(len(weights), n, p=weights)
    z = rng.multivariate_normal(np.zeros(len(latent)), latent, n)
    return means[component] + scales[component] * z


def hard_mixture(rng, components=3, d=2):
    """Its weights go down to 1e-4, and its components are up to 60 scales apart."""
    weights = np.exp(-rng.uniform(0, rng.choice([2, 9]), components))
    means = rng.normal(size=(components, d)) * rng.choice([0.3, 1, 3, 15])
    scales = np.exp(rng.uniform(-1, 1, (components, d)) * rng.choice([0.3, 1.65]))
    return weights / weights.sum(), means, scales


def hard_margin(rng, categories=4):
    """Its categories go down to 1e-5."""
    probs = np.exp(-rng.uniform(0, rng.choice([2, 11]), categories))
    probs[rng.choice(categories, 2, replace=False)] = 1, rng.uniform(0.05, 1)
    return probs / probs.sum()


def t_log_prob(df, loadings, low, high):
    """Of a box under a one-factor t law, in logarithms, on fine grids of the scale and the factor.

    Where `low == high` it is a density in the t value.
    """
    f = np.linspace(-40, 40, 801)[None]

    def at(x):
        s, sd = np.exp(x / 2)[:, None], np.sqrt(1 - loadings**2)
        total = stats.norm.logpdf(f) + np.log(f[0, 1] - f[0, 0])
        for a, b, loading, spread in zip(low, high, loadings, sd, strict=True):
            u, v = ((end * s - loading * f) / spread for end in (a, b))
            if a == b:
                total = total + stats.norm.logpdf(u) + np.log(s / spread)
                continue
            u, v = np.where(u > -v, -v, u), np.where(u > -v, -u, v)
            top = special.log_ndtr(v)
            total = total + top + np.log(-np.expm1(np.minimum(special.log_ndtr(u) - top, -1e-300)))
        return special.logsumexp(total, axis=1) + stats.loggamma.logpdf(x + np.log(df / 2), df / 2)

    x = np.linspace(-90, 6, 97) * min(1, 4 / np.sqrt(df))
    rough = at(x)
    kept = np.flatnonzero(rough > rough.max() - 30)
    x = np.linspace(x[max(kept[0] - 1, 0)], x[min(kept[-1] + 1, 96)], 300)
    return special.logsumexp(at(x)) + np.log(x[1] - x[0])


def t_problem(rng, discrete, continuous):
    """Degrees of freedom, margins' probabilities, a latent matrix, a row, and its likelihood."""
    df = rng.choice([1.0, 2.0, np.exp(rng.uniform(0, 4)), np.exp(rng.uniform(0, 9))])
    loadings = rng.uniform(-0.95, 0.95, discrete + continuous)
    probs = np.array([hard_margin(rng) for _ in range(discrete)]).reshape(-1, 4)
    codes, z = rng.integers(4, size=discrete), rng.normal(size=continuous) * rng.choice([1, 2.5])
    below, above = np.cumsum(probs, axis=1), np.cumsum(probs[:, ::-1], axis=1)[:, ::-1]
    below, above = below[:, :-1], above[:, 1:]
    cuts = np.where(below < above, stats.t.ppf(below, df), stats.t.isf(above, df))
    cuts = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    t = np.sign(z) * stats.t.isf(stats.norm.sf(abs(z)), df)
    low, high = ([*cuts[np.arange(discrete), codes + side], *t] for side in (0, 1))
    jacobian = np.sum(stats.norm.logpdf(z) - stats.t.logpdf(t, df))
    latent = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return df, probs, latent, np.array([*codes, *z]), t_log_prob(df, loadings, low, high) + jacobian
