import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from epiuq.compiler.math.float64 import minus_log, normal_quantile, power, probability_within
from epiuq.compiler.program import Function, Program
from epiuq.compiler.random.discrete import BINOMIAL, POISSON
from epiuq.compiler.random.gamma import STANDARD_GAMMA
from epiuq.compiler.random.normal import standard_normals
from epiuq.compiler.tape import SubroutineCall
from epiuq.engine.streams import GAMMA, KEY, Stream, open_streams, uniforms
from epiuq.expressions import graph
from epiuq.inference.observation.families import FAMILIES
from tests.support import P_VALUE, Z, assert_follows, assert_mean

COUNT = 2_000_000
STREAMS = open_streams(0, np.arange(COUNT) // 1000, np.arange(COUNT) % 1000)


def drawn(*nodes):
    return Function([KEY, GAMMA], nodes)(STREAMS.view(float))


def test_uniform_exponential_and_normal():
    stream = Stream()
    uniform, exponential, *levels = drawn(
        stream.uniform(), stream.exponential(), stream.uniform(), stream.uniform()
    )
    pair = standard_normals(1)
    program = Program(((SubroutineCall(pair.subroutine, 0),),), 4)
    normals = program.mapped(
        program.compiled, np.array(levels), np.array([[0, 0], [1, 1]]), np.array([2, 3])
    )
    assert_allclose(np.hypot(*normals) ** 2, -2 * np.log(levels[0]), rtol=1e-6, atol=3e-7)
    assert pair(2.0**-53, 0.75) == pytest.approx(np.sqrt(106 * np.log(2)))
    assert stats.chisquare(np.histogram2d(*levels, 100)[0].ravel()).pvalue > P_VALUE
    values = [uniform, exponential, *normals]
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


# Evenly spread levels, and ever further into both tails.
TAIL = np.geomspace(1e-9, 0.01, 3000)
LEVELS = np.concatenate([uniforms(STREAMS[:, :1], np.arange(30_000))[0], TAIL, 1 - TAIL])


def assert_inverts(counts, exact, levels=LEVELS, slack=3e-13):
    assert (exact.cdf(counts - 1) <= levels + slack).all()
    assert (levels <= exact.cdf(counts) + slack).all()


def beside_each_jump(exact):
    """The levels at which an approximate quantile would be wrong."""
    jumps = exact.cdf(np.unique(exact.ppf(LEVELS[::10])))
    levels = np.concatenate([jumps - 1e-11, jumps + 1e-11])
    return levels[(levels > 0) & (levels < 1)]


@pytest.mark.parametrize("mean", [1e-9, 1e-3, 0.5, 1, 5, 15.999, 16, 16.5, 30, 100, 290, 1e4])
def test_the_poisson_sampler_gives_the_exact_quantile(mean):
    exact = stats.poisson(mean)
    for levels in (LEVELS, beside_each_jump(exact)):
        assert_inverts(POISSON(levels, mean), exact, levels)


@pytest.mark.parametrize("p", [1e-7, 0.003, 0.1, 0.3, 0.4999, 0.5, 0.5001, 0.8, 0.999])
@pytest.mark.parametrize("n", [1, 2, 7, 31, 32, 33, 54, 160, 500, 5400, 10**6])
def test_the_binomial_sampler_gives_the_exact_quantile(n, p):
    exact = stats.binom(n, p)
    for levels in (LEVELS[::5], beside_each_jump(exact)):
        assert_inverts(BINOMIAL(levels, n, p), exact, levels, slack=2e-12)


@pytest.mark.parametrize("gap", [1e-10, 1e-7, 1e-6, 1e-5, 1e-4])
def test_single_precision_is_never_trusted_across_a_jump(gap):
    generator = np.random.default_rng(0)
    sizes = np.round(10 ** generator.uniform(0, 6, 40_000))
    shares = 10 ** generator.uniform(-4, 0, sizes.size)
    for sampler, arguments, exact in (
        (BINOMIAL, (sizes, shares), stats.binom(sizes, shares)),
        (POISSON, (sizes * shares,), stats.poisson(sizes * shares)),
    ):
        jumps = exact.cdf(
            np.floor(exact.mean() + 2 * exact.std() * generator.normal(size=sizes.size))
        )
        levels = (jumps + generator.choice([-gap, gap], sizes.size)).clip(1e-9, 1 - 1e-9)
        assert_inverts(sampler(levels, *arguments), exact, levels, slack=2e-11)


def test_powers_on_the_lanes():
    a, b = graph.symbols("power", 2)
    table = np.array(np.meshgrid([0, 0.3, 1, 7, 1e9, -2], [0, 0.976, 5, 6, -1.5])).reshape(2, -1)
    with np.errstate(all="ignore"):
        assert_allclose(Function([a, b], [power(a, b)])(table)[0], np.power(*table), rtol=1e-13)


@pytest.mark.parametrize("mean", [1e6 + 1, 1e10, 1e14])
def test_huge_counts(mean):
    levels = uniforms(STREAMS, np.arange(1))[:, 0]
    assert_follows(POISSON(levels, mean), stats.poisson(mean) if mean < 1e8 else _NearNormal(mean))


def test_counts_at_the_edges_of_their_range():
    ends = np.array([[2.0**-53], [1 - 2.0**-53]])
    assert (POISSON(ends, [0, -1, np.nan, np.inf]) == 0).all()
    assert (BINOMIAL(ends, [0, 9, 9], [0.5, 0, 1]) == [0, 0, 9]).all()
    sizes = np.arange(700)
    for p in (0.02, 0.3, 0.5, 0.7):
        counts = BINOMIAL(ends, sizes, p)
        assert ((counts >= 0) & (counts <= sizes)).all()
    assert (POISSON(ends[1], sizes) < sizes + 9 * np.sqrt(sizes) + 10).all()


def test_a_lane_does_not_depend_on_its_neighbours():
    generator = np.random.default_rng(0)
    arguments = np.array(
        [LEVELS, generator.integers(0, 300, LEVELS.size), generator.random(LEVELS.size)]
    )
    order = generator.permutation(LEVELS.size)
    assert_array_equal(BINOMIAL(*arguments)[order], BINOMIAL(*arguments[:, order]))
    keys = STREAMS[0, : LEVELS.size].view(float)
    shapes = 2 * arguments[2]
    assert_array_equal(
        STANDARD_GAMMA(keys, shapes)[order], STANDARD_GAMMA(keys[order], shapes[order])
    )


@pytest.mark.parametrize("shape", [0.03, 0.355, 0.999, 1, 1.001, 3, 50, 1100, 1e6, 1e15])
def test_the_gamma_sampler(shape):
    exact = stats.gamma(shape) if shape < 1e5 else stats.pearson3(2 / shape**0.5, shape, shape**0.5)
    assert_follows(STANDARD_GAMMA(STREAMS[0].view(float), shape), exact)


def test_elementary_functions_keep_their_digits():
    x = graph.symbol("x")

    def at(node, values):
        return Function([x], [node])(values[None])[0]

    powers = np.concatenate(
        [np.linspace(-708, 709.7, 30_001), TAIL, [0, 800, -800, -np.inf, np.nan]]
    )
    with np.errstate(over="ignore"):
        assert_allclose(at(graph.apply("exp", x), powers), np.exp(powers), rtol=4e-16)
    hazards = np.geomspace(1e-300, 1e300, 30_000)
    assert_allclose(at(probability_within(x), hazards), -np.expm1(-hazards), rtol=1e-15)
    levels = np.concatenate([LEVELS, np.geomspace(2.0**-53, 1e-9, 1000)])
    assert_allclose(at(normal_quantile(x), levels), special.ndtri(levels), rtol=1e-14)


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
    density = exact.logpmf if hasattr(exact, "pmf") else exact.logpdf
    np.testing.assert_allclose(
        family.log_density(values[:50], *arguments), density(values[:50]), rtol=1e-6
    )
    assert family.mean(*arguments) == pytest.approx(exact.mean())


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (-3, 2.4), (1.2, 2.6), (7.3, 0.2), (400, 60)])
def test_the_rounded_normal(mean, sd):
    family = FAMILIES["rounded_normal"]
    counts = np.arange(1000)
    exact = np.diff(stats.norm.cdf(counts + 0.5, mean, sd), prepend=0)
    assert_allclose(np.exp(family.log_density(counts, mean, sd)), exact, atol=1e-15, rtol=1e-9)
    assert family.mean(np.array(mean), sd) == pytest.approx(counts @ exact, abs=1e-4)
    assert_mean(
        family.draw(uniforms(STREAMS[:, :50_000], np.arange(2)).T, mean, sd), counts @ exact
    )


def test_the_rounded_normal_far_from_its_mean_and_with_no_spread():
    log_density = FAMILIES["rounded_normal"].log_density
    assert log_density(100, 0, 1) == pytest.approx(stats.norm.logsf(99.5))
    assert_array_equal(log_density(np.array([0, 1]), 0, 0), [0, -np.inf])
