import numpy as np
import pytest
from scipy import stats

from epiuq.compiler.elementary import minus_log
from epiuq.compiler.hashing import hashed
from epiuq.compiler.program import Function
from epiuq.engine.streams import GAMMA, KEY, Stream, open_streams, uniforms
from epiuq.expressions import graph
from epiuq.uq.inference.observation import FAMILIES
from tests.support import P_VALUE, Z, assert_follows

COUNT = 2_000_000
STREAMS = open_streams(0, np.arange(COUNT) // 1000, np.arange(COUNT) % 1000)


def drawn(*nodes):
    return Function([KEY, GAMMA], nodes)(STREAMS.view(float))


def test_uniform_exponential_and_normal():
    stream = Stream()
    uniform, exponential, *normals = values = drawn(
        stream.uniform(), stream.exponential(), *stream.normals([1, 1])
    )
    for each, exact in zip(values, (stats.uniform(), stats.expon(), stats.norm(), stats.norm())):
        assert_follows(each, exact)
        assert stats.kstest(each, exact.cdf).pvalue > P_VALUE
    related = np.corrcoef(
        [
            uniform,
            exponential,
            *normals,
            np.roll(uniform, 1),
            np.roll(uniform, 1000),
            normals[0] ** 2 - normals[1] ** 2,
        ]
    )
    assert np.abs(related - np.eye(7)).max() < Z / np.sqrt(COUNT)


def test_one_stream_is_uniform_along_its_length():
    values = uniforms(STREAMS[:, :1], np.arange(COUNT))[0]
    assert_follows(values, stats.uniform())
    assert (
        stats.chisquare(np.histogram2d(values[::2], values[1::2], 30)[0].ravel()).pvalue > P_VALUE
    )


def test_the_logarithm_is_exact_into_the_far_tail():
    x = graph.symbol("x")
    values = np.concatenate(
        [np.geomspace(2.0**-53, 1, 30_000), 1 - np.geomspace(2.0**-53, 0.5, 1000)]
    )
    np.testing.assert_allclose(
        Function([x], [minus_log(x)])(values[None])[0], -np.log(values), rtol=4e-15
    )


class _NearNormal:
    """SciPy's Poisson quantiles fail for huge means, where the normal is exact enough."""

    def __init__(self, mean):
        self.ppf, self.cdf = (
            (lambda p: np.floor(stats.norm.ppf(p, mean, mean**0.5))),
            stats.norm(mean - 0.5, mean**0.5).cdf,
        )


@pytest.mark.parametrize(
    "mean", [1e-3, 0.5, 1, 5, 9.999, 10, 10.001, 15, 16.5, 100, 1e4, 999_999, 1e6 + 1, 1e10, 1e14]
)
def test_poisson(mean):
    exact = stats.poisson(mean) if mean < 1e8 else _NearNormal(mean)
    assert_follows(drawn(graph.apply("poisson", mean, hashed(Stream().tick())))[0], exact)
    assert_follows(
        FAMILIES["poisson"].draw(uniforms(STREAMS[:, :100_000], np.arange(2)).T, mean), exact
    )


@pytest.mark.parametrize(
    ("family", "arguments", "exact"),
    [
        *(
            ("binomial", (n, p), stats.binom(n, p))
            for n, p in [(1, 0.3), (20, 0.5), (1000, 0.001), (1000, 0.99), (10**9, 0.2)]
        ),
        ("negbin", (30, 2), stats.nbinom(2, 2 / 32)),
        ("negbin", (3, 0.2), stats.nbinom(0.2, 0.2 / 3.2)),
        ("normal", (3, 2), stats.norm(3, 2)),
        ("lognormal", (3, 0.5), stats.lognorm(0.5, scale=3)),
        ("poisson", (7,), stats.poisson(7)),
    ],
)
def test_observation_families(family, arguments, exact):
    family = FAMILIES[family]
    values = family.draw(uniforms(STREAMS[:, :50_000], np.arange(2)).T, *arguments)
    assert_follows(values, exact)
    density = exact.logpmf if family.counts else exact.logpdf
    np.testing.assert_allclose(
        family.log_density(values[:50], *arguments), density(values[:50]), rtol=1e-6
    )
    assert family.mean(*arguments) == pytest.approx(exact.mean())
