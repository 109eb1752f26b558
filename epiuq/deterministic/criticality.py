"""Forward or backward at R0 = 1, by the centre manifold (Castillo-Chavez and Song 2004)."""

from __future__ import annotations

import numpy as np
import xarray as xr

from epiuq import results
from epiuq.aliases import Time
from epiuq.compiler.program import Function
from epiuq.deterministic.linearisation import Linearisation
from epiuq.deterministic.thresholds import threshold
from epiuq.errors import warn
from epiuq.expressions import graph
from epiuq.expressions.calculus import jacobian
from epiuq.expressions.graph import ZERO
from epiuq.generations.matrix import nudged
from epiuq.inference.locations import over_locations
from epiuq.memory import joined
from epiuq.model.model import Model
from epiuq.model.network import Network
from epiuq.origins.choice import draws_from
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples
from epiuq.steady.long_run import dense_system


def _curvature(network: Network) -> Function:
    """Return the second derivative of the slopes along a direction, which follows the other
    inputs.
    """
    system = dense_system(network)
    states = [network.states[index] for index in system.free]
    direction = graph.symbols("direction", len(states))
    distance = graph.symbol("distance")
    drift = network.drift(network.rates)
    moved = {state: state + distance * step for state, step in zip(states, direction)}
    slopes = graph.substitute([drift[index] for index in system.free], moved)
    for _ in range(2):
        derivatives = jacobian(slopes, [distance])
        slopes = [derivatives.get((row, 0), ZERO) for row in range(len(states))]
    return Function((*system.inputs, *direction), graph.substitute(slopes, {distance: 0.0}))


def _leading(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalue with the largest real part, and its vector scaled to sum to 1."""
    values, vectors = np.linalg.eig(matrices)
    each = np.arange(len(matrices))
    top = values.real.argmax(axis=1)
    vector = np.abs(vectors[each, :, top])
    return values.real[each, top], vector / vector.sum(axis=1, keepdims=True)


def _coefficients(
    draws: Draws, linearisation: Linearisation, label: str, pathogen: str, values: np.ndarray
) -> np.ndarray:
    network = linearisation.network
    everyone = np.arange(len(values))
    system = dense_system(network)
    inside = np.isin(system.free, network.carriers[pathogen])

    def matrices_at(factor: float) -> tuple[np.ndarray, np.ndarray]:
        table = linearisation.table(draws.varied({label: values * factor}, everyone))
        return table, np.nan_to_num(system.matrices(table))

    table, matrices = matrices_at(1.0)
    block = matrices[:, inside][:, :, inside]
    (growth, right) = _leading(block)
    (_, left) = _leading(block.transpose(0, 2, 1))
    # The other compartments move so as to stay at rest, and to keep the conserved totals.
    totals = system.conserved(table)
    balance = np.concatenate(
        [matrices[:, ~inside], np.broadcast_to(totals, (len(values), *totals.shape))], axis=1
    )
    direction = np.zeros((len(values), len(inside)))
    direction[:, inside] = right
    direction[:, ~inside] = -(
        np.linalg.pinv(balance[:, :, ~inside]) @ balance[:, :, inside] @ right[..., None]
    )[..., 0]
    residual = np.abs(balance @ direction[..., None]).max(axis=(1, 2), initial=0)
    curvature = network.remember("curvature", lambda: _curvature(network))
    second = curvature(np.vstack([nudged(network, table), direction.T]))[inside].T
    a = (left * second).sum(axis=1) / (left * right).sum(axis=1)
    below = _leading(matrices_at(1 - 1e-6)[1][:, inside][:, :, inside])[0]
    # At the threshold of an SIS model every entry is zero, so the slope of growth sets the scale.
    scale = np.maximum(np.abs(matrices).max(axis=(1, 2)), np.abs(growth - below) / 1e-6)
    a[residual > 1e-7 * scale] = np.nan
    return np.array([a, (growth - below) / (1e-6 * values)])


@over_locations
def criticality(
    model: Model,
    parameter: str,
    *,
    samples: Samples | None = None,
    origin: str | None = None,
    time: Time | None = None,
) -> xr.Dataset:
    """Whether the bifurcation at R0 = 1 is forward or backward.

    Parameters
    ----------
    model : Model
        The model.
    parameter : str
        The parameter that takes R0 through 1.
    samples : Dataset, DataFrame or dict of arrays, default None
        Draws of parameters or initial values, such as a posterior. None means the model's own
        values.
    origin : str, default None
        Where each draw of a posterior begins: ``"fit"``, in its own state at the last datum, or
        ``"start"``. None starts over, with a warning if that matters.
    time : number or date, default None
        The instant at which rates that vary are held. None means the model's start.

    Returns
    -------
    Dataset
        Over ``sample`` and ``pathogen``: the ``threshold``; the centre-manifold coefficients ``a``
        and ``b``, with the infected part of the critical direction scaled to sum to 1; and
        ``backward``, which is 1 where a > 0, so that its mean is a probability.

    References
    ----------
    Castillo-Chavez and Song (2004), Mathematical Biosciences and Engineering 1, 361-404.

    Examples
    --------
    >>> model = epiuq.Model(
    ...     flows=["S -> I : beta * S * I / 20", "I -> S : I"],
    ...     compartments={"S": 19, "I": 1},
    ...     parameters={"beta": 2},
    ...     pathogens={"flu": ["I"]},
    ... )
    >>> epiuq.criticality(model, "beta")["backward"].item()
    0.0
    """
    draws = draws_from(model, samples, origin).in_declared_compartments()
    linearisation = Linearisation.of(draws, time=time)
    label = model.inner.label(parameter)
    pathogens = model.inner.require_pathogens()
    critical = threshold(model, label, samples=samples, origin=origin, time=time)
    coefficients = np.full((2, len(draws), len(pathogens)), np.nan)
    for column, values in enumerate(critical.values.reshape(len(draws), -1).T):
        which = np.flatnonzero(~np.isnan(values))
        if which.size:
            found = draws[which]
            coefficients[:, which, column] = joined(
                _coefficients(
                    found[part], linearisation, label, pathogens[column], values[which][part]
                )
                for part in found.parts(2**22 // len(linearisation.network.states) ** 2)
            )
            if np.isnan(coefficients[0, which, column]).any():
                warn(
                    f"no endemic state of {pathogens[column]} branches off at R0 = 1, as in a "
                    "closed epidemic."
                )
    a, b = (each.reshape(critical.shape) for each in coefficients)
    variables = {
        "threshold": critical.values,
        "a": a,
        "b": b,
        "backward": np.where(np.isnan(a), np.nan, a > 0),
    }
    return xr.Dataset(
        {name: (critical.dims, values) for name, values in variables.items()},
        {name: coord for name, coord in critical.coords.items() if name not in variables},
        results.attributes(model, "criticality", {"parameter": label, "time": time})
        | draws.initial.attributes(),
    )
