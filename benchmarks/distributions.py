"""`python -m benchmarks.distributions`: first calls on the likelihoods of `jax.scipy.stats`.

Special functions can have long traces. A first call should take no more than four times that of a
normal likelihood, plus four times the compilation of its own gradient.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats as draws
from jax.scipy import stats

import aim_jax
from benchmarks import measure

SIZE, FACTOR = 200, 4
DOSES = np.linspace(0, 2, SIZE)  # the first is zero, which pins what it multiplies


class Likelihood(NamedTuple):
    log_density: Callable[[Any, Any], Any]  # of the data, at the parameters
    source: Any  # the SciPy distribution that the data are drawn from
    start: tuple[float, ...]


def _plain(name: str, source: Any, *start: float) -> Likelihood:
    family = getattr(stats, name)
    log_density = getattr(family, "logpdf", None) or family.logpmf
    return Likelihood(lambda x, p: log_density(x, *p), source, start)


def _shares(p: Any) -> Any:
    return jax.nn.softmax(jnp.append(p, 0))


LIKELIHOODS = {
    "norm": _plain("norm", draws.norm(1, 2), 0.5, 1.5),
    "bernoulli": _plain("bernoulli", draws.bernoulli(0.3), 0.5),
    "beta": _plain("beta", draws.beta(2, 3), 1.5, 2),
    "betabinom": Likelihood(
        lambda x, p: stats.betabinom.logpmf(x, 20, *p), draws.betabinom(20, 2, 3), (1.5, 2)
    ),
    "binom": Likelihood(lambda x, p: stats.binom.logpmf(x, 20, *p), draws.binom(20, 0.3), (0.5,)),
    "cauchy": _plain("cauchy", draws.cauchy(1, 2), 0.5, 1.5),
    "chi2": _plain("chi2", draws.chi2(4), 3),
    "dirichlet": Likelihood(
        lambda x, p: stats.dirichlet.logpdf(x.T, p), draws.dirichlet([2, 3, 4]), (1.5, 2, 3)
    ),
    "expon": Likelihood(lambda x, p: stats.expon.logpdf(x, 0, *p), draws.expon(0, 2), (1.5,)),
    "gamma": Likelihood(
        lambda x, p: stats.gamma.logpdf(x, p[0], 0, p[1]), draws.gamma(3, 0, 2), (2, 1.5)
    ),
    "gaussian_kde": Likelihood(
        lambda x, p: stats.gaussian_kde(x[::2], p[0]).logpdf(x[1::2]), draws.norm(), (0.5,)
    ),
    "gennorm": _plain("gennorm", draws.gennorm(1.5), 2),
    "geom": _plain("geom", draws.geom(0.3), 0.5),
    # With jax 0.12.2, JAX itself cannot differentiate these two in their scale.
    "gumbel_l": Likelihood(lambda x, p: stats.gumbel_l.logpdf(x, *p), draws.gumbel_l(1), (0.5,)),
    "gumbel_r": Likelihood(lambda x, p: stats.gumbel_r.logpdf(x, *p), draws.gumbel_r(1), (0.5,)),
    "laplace": Likelihood(lambda x, p: stats.laplace.logpdf(x, 0, *p), draws.laplace(0, 2), (1.5,)),
    "logistic": _plain("logistic", draws.logistic(1, 2), 0.5, 1.5),
    "multinomial": Likelihood(
        lambda x, p: jax.vmap(stats.multinomial.logpmf, (0, None, None))(x, 20, _shares(p)),
        draws.multinomial(20, [0.2, 0.3, 0.5]),
        (0, 0),
    ),
    "multivariate_normal": Likelihood(
        lambda x, p: stats.multivariate_normal.logpdf(x, p[:2], jnp.diag(p[2:4]) + p[4]),
        draws.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]]),
        (0.5, 1.5, 1, 1, 0.2),
    ),
    "nbinom": _plain("nbinom", draws.nbinom(5, 0.4), 4, 0.5),
    "pareto": _plain("pareto", draws.pareto(3), 2),
    "poisson": _plain("poisson", draws.poisson(4), 3),
    "t": _plain("t", draws.t(4), 6, 0.5, 2),
    "truncnorm": Likelihood(
        lambda x, p: stats.truncnorm.logpdf(x, (-1 - p[0]) / p[1], (2 - p[0]) / p[1], *p),
        draws.truncnorm(-1, 2),
        (0.3, 1.2),
    ),
    # Its minimum lies at the edge of the support, so it ends without a claim.
    "uniform": Likelihood(lambda x, p: stats.uniform.logpdf(x, 0, *p), draws.uniform(0, 2), (3,)),
    "vonmises": _plain("vonmises", draws.vonmises(2), 1.5),
    "wrapcauchy": _plain("wrapcauchy", draws.wrapcauchy(0.3), 0.5),
    "beta, with a dose": Likelihood(
        lambda x, p: stats.beta.logpdf(x, 1 + p[0] * DOSES, p[1]), draws.beta(1 + DOSES, 3), (2, 2)
    ),
}


def _measured(name: str) -> tuple[float, float, str]:
    """Return the seconds of the first call and of its gradient's, and the status."""
    log_density, source, start = LIKELIHOODS[name]
    given = np.float32(start), source.rvs(size=SIZE, random_state=0)

    def fun(p: Any, x: Any) -> Any:
        return -log_density(x, p).sum()

    jax.jit(lambda x: x + 1)(0.0).block_until_ready()
    began = time.perf_counter()
    found = aim_jax.solve(fun, given[0], given[1:])
    solved = time.perf_counter()
    jax.clear_caches()
    cleared = time.perf_counter()
    jax.jit(jax.grad(fun))(*given).block_until_ready()
    return solved - began, time.perf_counter() - cleared, aim_jax.Status(int(found.status)).name


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.distributions", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LIKELIHOODS, default=list(LIKELIHOODS))
    names = parser.parse_args().only
    normal = measure.in_fresh_process(_measured, "norm")[0]

    def row(name: str) -> list[str]:
        ours, gradient, status = measure.in_fresh_process(_measured, name)
        share = ours / (FACTOR * (normal + gradient))
        return [name, status, f"{ours:.1f}", f"{gradient:.2f}", f"{share:.2f}"]

    header = ["distribution", "status", "seconds", "its gradient's", "share of the allowance"]
    measure.print_table(f"First calls, float32, jax {jax.__version__}", header, map(row, names))


if __name__ == "__main__":
    main()
