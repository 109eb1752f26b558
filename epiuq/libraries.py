"""Imports of libraries that are slow to load, or that need mending when they are loaded."""

from __future__ import annotations

import logging
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np


@cache
def load_chaospy() -> ModuleType:
    """Import chaospy, and leave the application's logging as it was.

    On import, chaospy and numpoly call ``logging.basicConfig``, which sends every later message to
    the null device. That call does nothing while the root logger has a handler.
    """
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    try:
        import chaospy
    finally:
        logging.root.removeHandler(placeholder)
    _mend_reshape(chaospy)
    return chaospy


def _mend_reshape(chaospy: ModuleType) -> None:
    """Replace numpoly's reshape, without which E, Var and Sens_t fail from NumPy 2.4 on.

    numpoly 1.2 passes the shape by the keyword ``newshape``, which NumPy has dropped.
    """
    import numpoly

    def reshape(a: Any, newshape: Any, order: Any = "C") -> Any:
        polynomial = numpoly.aspolynomial(a)
        values = np.reshape(polynomial.values, newshape, order=order)
        return numpoly.aspolynomial(values, names=polynomial.indeterminants)

    numpoly.FUNCTION_COLLECTION[np.reshape] = reshape
    for library in (numpoly, chaospy):
        vars(library)["reshape"] = reshape
