"""Models and checks that several test files share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import epiuq
from epiuq.solvers.registry import SOLVERS, STOCHASTIC_METHODS

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
PUBLISHED = ("dotia2019", "endashaw2022", "oguntolu2025", "shah2021", "yusuf2020")
STOCHASTIC = STOCHASTIC_METHODS
METHODS = tuple(SOLVERS)
# A job in the background starts with the signal ignored.
HEARS_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
# A right answer fails a single comparison about once in 150,000.
Z, P_VALUE = 4.5, 1e-5

needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the outside test files in ../shared are absent"
)


def sir(size=1000, r0=2.0, cases=1, **keys):
    return epiuq.Model(
        flows=["S -> I : beta * S * I / N", "I -> R : gamma * I"],
        compartments={"S": size - cases, "I": cases, "R": 0},
        parameters={"beta": r0, "gamma": 1, "N": size},
        pathogens={"x": ["I"]},
        **keys,
    )


def sis(size, r0, cases):
    flows = [f"S -> I : {r0} * S * I / {size}", "I -> S : I"]
    return epiuq.Model(
        flows=flows, compartments={"S": size - cases, "I": cases}, pathogens={"x": ["I"]}
    )


def birth_death(births, deaths=1, cases=1, **keys):
    flows = [f"I -> 2 I : ({births}) * I", f"I -> : {deaths} * I"]
    return epiuq.Model(flows=flows, compartments={"I": cases}, pathogens={"x": ["I"]}, **keys)


def inflow(rate, **keys):
    return epiuq.Model(flows=[f"-> X : {rate}"], compartments={"X": 0}, **keys)


def function_of(formula, **priors):
    """A model whose output f is a formula of uncertain parameters."""
    return epiuq.Model(
        flows=[],
        compartments={"X": 0},
        parameters=dict.fromkeys(priors, 1),
        expressions={"f": formula},
        priors=priors,
    )


def run(model, times=None, method="ode", replicates=2000, seed=1, **options):
    replicates = None if method == "ode" and not model.inner.network.noises else replicates
    options = options_of(method) | options
    return epiuq.simulate(model, times, method=method, replicates=replicates, seed=seed, **options)


def assert_mean(values, expected, bias=0.0, slack=0.0):
    """The mean over the first axis is within Z standard errors, a relative bias and a slack."""
    values = np.asarray(values, float)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    gap = np.abs(values.mean(axis=0) - expected)
    assert (gap <= Z * error + (bias + 1e-12) * np.abs(expected) + slack).all(), (
        values.mean(axis=0),
        expected,
        error,
    )


def assert_share(share, count, expected, slack=0.0):
    expected = np.asarray(expected)
    assert (
        np.abs(np.asarray(share) - expected)
        <= Z * np.sqrt(expected * (1 - expected) / count) + slack
    ).all(), share


def assert_follows(values, distribution):
    """A chi-square test on bins that reach as far into both tails as the sample can."""
    tails = np.geomspace(20 / len(values), 0.02, 6)
    edges = np.unique(
        distribution.ppf(np.concatenate([tails, np.linspace(0.05, 0.95, 19), 1 - tails]))
    )
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(values)
    observed = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    if expected[-1] < 5:
        observed, expected = (
            np.append(each[:-2], each[-2:].sum()) for each in (observed, expected)
        )
    assert stats.chisquare(observed, expected).pvalue > P_VALUE, (observed, expected)


def refused(pattern):
    return pytest.raises(epiuq.EpiuqError, match=pattern)


@contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epiuq.EpiuqWarning)
        yield


@contextmanager
def warned(pattern):
    """At least this warning; others may come with it."""
    with quiet(), pytest.warns(epiuq.EpiuqWarning, match=pattern):
        yield


def options_of(method):
    """What a method needs beyond its defaults."""
    return {"step": 0.01} if method == "euler-multinomial" else {}
