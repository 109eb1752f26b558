"""A picture of the model itself."""

from __future__ import annotations

from matplotlib.axes import Axes

from epiuq.model.diagram.drawing import Diagram
from epiuq.model.model import Model, require_model


def diagram(model: Model, *, ax: Axes | None = None) -> Axes:
    """The model's compartments as boxes, and its flows as arrows.

    All strata of a compartment share a box, and a loop on it means that people move between them.

    Parameters
    ----------
    model : Model
        A model with at most 100 declared compartments.
    ax : Axes, default None
        Where to draw. None makes a new figure of the diagram's own size.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> ax = epiuq.plots.diagram(epiuq.load("seir"))
    """
    drawing = Diagram(require_model(model).inner)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=drawing.inches).add_axes((0, 0, 1, 1))
    drawing.draw(ax)
    return ax
