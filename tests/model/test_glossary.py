import epiuq
from epiuq.model.glossary import Glossary
from tests.support import sir, warned


def test_a_result_carries_its_models_labels_meanings_and_units():
    glossary = Glossary.of(epiuq.r0(epiuq.load("yusuf2020")))
    assert glossary.label("R0[hbv]") == "R0 of hepatitis B"
    assert glossary.explained("tau") == "HIV transmission (tau)"
    assert glossary.unit("tau") == "per year"


def test_an_element_of_an_array_has_the_arrays_meaning():
    glossary = Glossary(epiuq.load("seir_age").to_dict())
    assert glossary.explained("C[child,adult]") == "contacts (C[child,adult])"


def test_a_users_own_prevalence_need_not_be_a_share():
    assert Glossary(sir().to_dict()).is_share("prevalence[x]")
    assert not Glossary(sir(expressions={"prevalence": "I"}).to_dict()).is_share("prevalence")


def test_a_label_for_no_name_is_a_likely_slip():
    with warned("labels.*nothing has this name"):
        sir(labels={"gama": "recovery", "06": "California"})
