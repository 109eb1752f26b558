"""Find the cells of an output for which no index means anything, and say why."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from epiuq.aliases import Attributes
from epiuq.errors import warn
from epiuq.simulation.draws import Draws
from epiuq.uq.response import Response

DRAWS_SHOWN = 3
_DRAWS_RERUN = 16
_ROUND_OFF = 1e-14


class OutputCheck:
    """Watches a response's values go by, as (draw, replicate, cell)."""

    def __init__(self, response: Response) -> None:
        self.response = response
        self.lowest = np.array(np.inf)
        self.highest = np.array(-np.inf)
        self.residue = np.array(True)
        self._bad = np.array(0)
        self._seen = self.failed = 0
        self._shown: list[str] = []
        self._cause = ""
        self._first: Draws | None = None

    def __call__(self, draws: Draws, streams: np.ndarray | None = None) -> np.ndarray:
        values, failure = self.response(draws, streams)
        self._cause = self._cause or failure
        self._first = draws if self._first is None else self._first
        lowest = values.min(axis=(0, 1))
        highest = values.max(axis=(0, 1))
        self._seen += values.shape[0] * values.shape[1]
        if not np.isfinite(lowest + highest).all():
            self._note_failures(draws, values)
        self.lowest = np.minimum(self.lowest, lowest)
        self.highest = np.maximum(self.highest, highest)
        # What is left of a difference of equal numbers is tiny, and has only a few digits.
        mantissas = np.frexp(values[:256])[0] * 2**12
        self.residue = (
            self.residue
            & (mantissas == np.round(mantissas)).all(axis=(0, 1))
            & (np.maximum(-lowest, highest) < 1e-4)
        )
        return values

    def _note_failures(self, draws: Draws, values: np.ndarray) -> None:
        bad = ~np.isfinite(values)
        values[bad] = np.nan
        self._bad = self._bad + bad.sum(axis=(0, 1))
        # A count over an empty first period is NaN in every run, and that is no failure.
        always = bad.all(axis=(0, 1))
        failed = (bad if always.all() else bad[..., ~always]).any(axis=2)
        self.failed += int(failed.sum())
        self._shown += [
            draws.describe(at)
            for at in np.flatnonzero(failed.any(axis=1))[: DRAWS_SHOWN - len(self._shown)]
        ]

    @cached_property
    def _exceeds_solver_error(self) -> np.ndarray:
        """Return whether a few draws differ by more than a tighter tolerance moves them."""
        assert self._first is not None
        few = self._first[np.linspace(0, len(self._first) - 1, _DRAWS_RERUN).astype(int)]
        usual, tight = (self.response.tightened(by)(few).values[:, 0] for by in (1, 1e-3))
        error = np.abs(usual - tight).max(axis=0) + _ROUND_OFF * np.abs(tight).max(axis=0)
        return np.asarray(np.ptp(tight, axis=0) > 10 * error)

    @property
    def constant(self) -> np.ndarray:
        size = np.maximum(np.abs(self.lowest), np.abs(self.highest))
        spread = self.highest - self.lowest
        is_slight = spread <= 4 * self.response.resolution * size
        # A small spread about a large value may yet be real.
        is_doubtful = is_slight & (spread > 10 * _ROUND_OFF * size)
        if is_doubtful.any() and self.response.has_tolerance:
            is_slight &= ~self._exceeds_solver_error
        return is_slight | self.residue

    @property
    def undefined(self) -> np.ndarray:
        return self.constant | np.isnan(self.lowest)

    def blank(self, indices: np.ndarray) -> np.ndarray:
        return np.where(self.undefined, np.nan, indices)

    def report(self) -> Attributes:
        """Warn, and return the attributes that record the same."""
        describe = self.response.describe
        if self.constant.any():
            warn(
                f"{describe(self.constant)} is constant, to within round-off, so its indices are "
                "NaN."
            )
        if not self.failed:
            return {"failed_runs": 0}
        cause = f" Cause: {self._cause}" if self._cause else ""
        warn(
            f"{self.failed:,} of {self._seen:,} runs failed or gave no finite value, so the "
            f"indices of {describe(self._bad > 0)} are NaN. Narrow the priors, or choose an "
            f"output that is always defined. The first: {'; '.join(self._shown)}.{cause}"
        )
        return {"failed_runs": self.failed, "failed_draws": "; ".join(self._shown)}
