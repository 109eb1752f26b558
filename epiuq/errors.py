"""The package's error and warning, and the checks on arguments that every part shares."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeGuard


class EpiuqError(Exception):
    """A mistake in a model, a file or a call. The message says where it is and how to mend it."""


class EpiuqWarning(UserWarning):
    """A result that should not be trusted as it stands."""


# Python's own way of catching warnings is shared by all threads.
_collected: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


def warn(message: str) -> None:
    """Issue an EpiuqWarning that points at the caller's line, however deep we are."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("epiuq."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, EpiuqWarning, stacklevel=level)


def warn_if_given(context: str, /, **given: bool) -> None:
    """No argument is ignored in silence: name those that were given, and cannot apply."""
    if names := [name for name, is_given in given.items() if is_given]:
        warn(f"{listing(f'{name}=' for name in names)} has no effect on {context}. Leave it out.")


@contextmanager
def collecting(messages: list[str]) -> Iterator[None]:
    """Add the messages of the EpiuqWarnings given inside to ``messages``, rather than show them."""
    caught: list[str] = []
    token = _collected.set(caught)
    try:
        yield
    finally:
        _collected.reset(token)
    messages += dict.fromkeys(caught)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put ``place`` in front of any EpiuqError raised inside."""
    try:
        yield
    except EpiuqError as error:
        raise EpiuqError(f"{place}: {error}") from None


def shorten(text: object, width: int = 100) -> str:
    text = " ".join(str(text).split())
    return text if len(text) <= width else text[: width - 3] + "..."


def time_label(time: object) -> str:
    """Return a date without its midnight; a number as it is."""
    return re.sub(r"(?<=\d)T\d.*", "", str(time))


def listing(items: Iterable[object], most: int = 12) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[object]) -> EpiuqError:
    """Return the error for a name that is not among ``known``, with the nearest one that is."""
    names = [str(item) for item in known]
    by_case = {item.casefold(): item for item in names[:5000]}
    nearest = difflib.get_close_matches(str(name).casefold()[:100], by_case, n=1)
    if nearest:
        hint = f"Did you mean '{by_case[nearest[0]]}'?"
    else:
        hint = f"Choose from: {listing(names)}." if names else "None is declared; declare it first."
    return EpiuqError(f"unknown {kind} '{shorten(name)}'. {hint}")


def one_of(kind: str, name: object, known: Iterable[str]) -> str:
    names = list(known)
    if not isinstance(name, str) or name not in names:
        raise unknown(kind, name, names)
    return name


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: object, least: int = 1) -> int:
    if not (is_number(value) and least <= value < 2**63 and value == int(value)):
        raise EpiuqError(f"{name} must be a whole number, at least {least}; got {shorten(value)}.")
    return int(value)


def between(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """Return ``value`` as a float, if it lies strictly between the limits."""
    if not (is_number(value) and low < value < high):
        raise EpiuqError(
            f"{name} must be a number above {low:g} and below {high:g}; got {shorten(value)}."
        )
    return float(value)


def as_list(value: object) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | set) else [value]
