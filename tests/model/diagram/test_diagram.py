"""The flow diagram shows what was declared, legibly."""

import itertools
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import epiuq
from epiuq.model.diagram.chart import chart_of
from epiuq.model.diagram.drawing import Diagram
from epiuq.model.loading import built_in_models
from tests.support import quiet, refused


def chain(count, pairs):
    flows = [f"X{a} -> X{b} : X{a}" for a, b in pairs if a != b]
    return epiuq.Model(flows=flows, compartments={f"X{k}": 1 for k in range(count)})


def test_boxes_and_arrows_follow_the_flows():
    chart = chart_of(epiuq.load("seir").inner)
    assert chart.arrows == {(0, 1): True, (1, 2): False, (2, 3): False}
    assert [box.carries for box in chart.boxes] == [(), ("flu",), ("flu",), ()]
    assert [box.has_inflow for box in chart.boxes] == [True, False, False, False]


def test_strata_share_a_box_and_movement_between_them_is_a_loop():
    model = epiuq.Model(
        strata={"age": list(range(50))},
        flows=["S[age] -> S[age + 1] : S[age]", "S[age] -> R[age] : S[age]"],
        compartments={"S[age]": 1, "S[0]": 9, "R[age]": 0},
    )
    boxes = chart_of(model.inner).boxes
    assert [(box.label, box.has_loop) for box in boxes] == [("S\n[age]", True), ("R\n[age]", False)]


@pytest.mark.parametrize("name", built_in_models())
def test_each_label_lies_inside_its_own_box(name):
    model = epiuq.load(name)
    drawing = Diagram(model.inner)
    ax = epiuq.plots.diagram(model, ax=Figure(drawing.inches).add_axes((0, 0, 1, 1)))
    for text, centre, size in zip(
        ax.texts[: len(drawing.chart.boxes)], drawing.centres, drawing.sizes
    ):
        corners = ax.transData.inverted().transform(text.get_window_extent())
        assert (abs(corners - centre) <= size / 2).all(), text


@given(st.sets(st.tuples(st.integers(0, 8), st.integers(0, 8)), max_size=25))
def test_no_box_covers_another_or_a_passing_arrow(pairs):
    drawing = Diagram(chain(9, sorted(pairs)).inner)
    for a, b in itertools.combinations(range(len(drawing.centres)), 2):
        reach = (drawing.sizes[a] + drawing.sizes[b]) / 2
        assert (abs(drawing.centres[a] - drawing.centres[b]) > reach).any()
    assert all({route[0], route[-1]} == set(arrow) for arrow, route in drawing.routes.items())


def test_users_text_stays_text_in_a_notebook():
    hostile = "</svg><script>$x^2$ & y"
    with quiet():
        model = epiuq.load("sir").replace(labels={"S": hostile, "infection": hostile})
    page = model._repr_html_()
    drawing = ElementTree.fromstring(page[page.index("<svg") : page.index("</svg>") + 6])
    assert "<script>" not in page
    assert {hostile, f"carries {hostile}"} <= set(drawing.itertext())


def test_a_model_that_is_too_large_still_shows_in_a_notebook():
    model = chain(101, [(0, 1)])
    with refused("holds 100 compartments"):
        epiuq.plots.diagram(model)
    assert "<table>" in model._repr_html_()
