"""Decide whether the linearisation describes a model near its actual start.

R0, extinction, invasion and equilibria all rest on the rates' slopes where infection is absent.
Each asks here whether the first few cases really follow those slopes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiuq.aliases import Numbers
from epiuq.deterministic.linearisation import Linearisation
from epiuq.errors import warn
from epiuq.expressions import graph
from epiuq.expressions.graph import TIME
from epiuq.generations.matrix import lacks_slope, reproduction_numbers
from epiuq.model.network import Network
from epiuq.origins.choice import warn_of_starting_over
from epiuq.simulation.draws import Draws
from epiuq.simulation.samples import Samples
from epiuq.steady.susceptibles import cured

CHECKED_DRAWS = 32
FEW_INFECTED = 0.02  # as a share of the population
_A_FEW = 30  # cases
_UNNOTICED = 0.002  # the share of the population that can be infected without depleting the rest


def spread_out(draws: Draws) -> Draws:
    """Return a few of the draws, from first to last, to stand for all."""
    return draws[np.unique(np.linspace(0, len(draws) - 1, CHECKED_DRAWS).astype(int))]


def _differ(a: np.ndarray, b: np.ndarray, share: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.abs(a - b) > share * np.minimum(a, b) + 1e-3


@dataclass(frozen=True)
class Validity:
    """``table`` is the state that ``network`` is linearised at, for each draw."""

    network: Network
    table: np.ndarray
    pathogen: str

    @cached_property
    def number(self) -> np.ndarray:
        return reproduction_numbers(self.network, self.table, self.pathogen)

    @cached_property
    def _rows(self) -> np.ndarray:
        return len(self.network.parameters) + np.array(self.network.carriers[self.pathogen])

    def _with_cases(self, cases: Numbers) -> np.ndarray:
        """Return the reproduction number with that many more cases of each kind, if they stay
        few.
        """
        table = self.table.copy()
        people = table[len(self.network.parameters) :].sum(axis=0)
        table[self._rows] += np.minimum(cases, _UNNOTICED * people / len(self._rows))
        return reproduction_numbers(self.network, table, self.pathogen)

    def disproportion(self, cases: Numbers | None = None) -> tuple[np.ndarray, str]:
        """Return the draws in which the rates do not keep in proportion to a few cases, and the
        proof.

        A threshold misleads if one case, or a few, contradict it. The fate of some first ``cases``
        also depends on the rates at the numbers that they pass through while it is open.
        """
        at_zero = self.number
        slopeless = lacks_slope(self.network, self.table, self.pathogen)
        counts = [np.ones_like(at_zero), np.full_like(at_zero, _A_FEW)]
        numbers = [self._with_cases(count) for count in counts]
        wrong = [slopeless | _differ(at_zero, numbers[0], 0.1), (at_zero < 1) & (numbers[1] > 1.05)]
        if cases is not None:
            with np.errstate(all="ignore"):
                decisive = np.where(at_zero > 1, np.minimum(2 / np.log(at_zero), _A_FEW), 2)
            counts.append(cases + decisive)
            numbers.append(self._with_cases(counts[-1]))
            wrong.append(_differ(at_zero, numbers[-1], 0.05))
        for count, number, which in zip(counts, numbers, wrong):
            for at in np.flatnonzero(which)[:1]:
                proof = (
                    "a power of the cases has no finite slope at zero"
                    if slopeless[at]
                    else f"its reproduction number is {at_zero[at]:.3g} by their slopes at zero, "
                    f"but {number[at]:.3g} with {count[at]:.0f} case(s)"
                )
                cause = f"the rates of {self.pathogen} are not proportional to its cases: {proof}"
                return np.any(wrong, axis=0), cause
        return np.zeros(len(at_zero), bool), ""

    def distance_from(self, start: np.ndarray, cases: float | None = None) -> str:
        """Return how the model's ``start`` contradicts the disease-free state, or nothing if it
        does not.

        An immune start does not make R0 wrong, but it does change the fate of some ``cases``.
        """
        now = reproduction_numbers(
            self.network, cured(self.network, start, self.network.infected), self.pathogen
        )
        at_rest = self.number
        if cases is None:
            states = start[len(self.network.parameters) :]
            infected = states[list(self.network.infected)].sum(axis=0)
            people = states.sum(axis=0)
            is_introduction = (
                infected <= np.clip(FEW_INFECTED * people, 1, 100) + _UNNOTICED * people
            )
            understated = (now > 1.25 * at_rest) | ((at_rest < 1) & (now > 1.05))
            far = is_introduction & understated & (now > 1)
        else:
            # The probability of extinction is roughly R to the power of minus the cases.
            weight = min(max(cases, 1), 10)
            with np.errstate(invalid="ignore"):
                far = (weight * abs(now - at_rest) > 0.1 * at_rest) & (np.maximum(now, at_rest) > 1)
        for at in np.flatnonzero(far)[:1]:
            return (
                "the start is far from the disease-free state: the reproduction number of "
                f"{self.pathogen} is {now[at]:.4g} there, against {at_rest[at]:.4g}. Try "
                'at="initial".'
            )
        return ""


def repeats(network: Network) -> bool:
    """Return whether a rate or an event comes round again, as with sin(), cos() or mod() of the
    time.
    """
    roots = [*network.rates, *(event.condition for event in network.events)]
    nodes = graph.ordered(roots, lambda node: node.kinds & TIME)
    return any(node.op in ("sin", "cos", "floor") and node.kinds & TIME for node in nodes)


def check_slopes(network: Network, table: np.ndarray, what: str) -> None:
    """Warn if ``what``, which is judged by the slopes at ``table``, misleads for a few cases."""
    for pathogen, carriers in network.carriers.items():
        absent = table[len(network.parameters) + np.array(carriers)].sum(axis=0) == 0
        if absent.any() and (
            cause := Validity(network, table[:, absent], pathogen).disproportion()[1]
        ):
            warn(f"{cause}. So {what} does not say whether an outbreak takes off; simulate it.")


def check_r0(draws: Draws, linearisation: Linearisation) -> None:
    """Warn if R0 at ``linearisation`` does not say what the model's first cases will do."""
    draws = spread_out(draws if linearisation.at == "initial" else draws.in_declared_compartments())
    table = linearisation.table(draws)
    check_slopes(linearisation.network, table, "R0")
    model = linearisation.model
    is_outbreak = linearisation.instant == model.start and not model.inner.is_endemic
    if linearisation.at == "disease-free" and is_outbreak:
        start = linearisation.values(draws)
        for pathogen in linearisation.network.carriers:
            if cause := Validity(linearisation.network, table, pathogen).distance_from(start):
                warn(cause)


def warn_of_seasons(linearisation: Linearisation) -> None:
    if linearisation.time is None and repeats(linearisation.model.inner.network):
        warn(
            "the rates vary with the seasons, and this is for one instant, t = "
            f"{linearisation.instant:g}. For the threshold of persistence use r0(model, "
            "period=...); to choose the instant, pass time=."
        )


def warn_of_another_linearisation(
    draws: Draws, samples: Samples | None, origin: str | None, linearisation: Linearisation
) -> None:
    """Warn if the rates would be others, had the draws begun at their fit's origin."""

    def rates(few: Draws) -> np.ndarray:
        return Linearisation.of(few, linearisation.at, linearisation.time).rates(few)

    warn_of_starting_over(draws, samples, origin, rates)
