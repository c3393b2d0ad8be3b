import contextlib
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtalloc.errors import InputError
from rtalloc.formats.expressions import MissingStructure, Names, UnusableStructure, inside, members

ROIS = "Liver,GTV,Spinal Cord,Lung-L,Lung (R),BRAIN - PTV,BRAIN,PTV,PTV_5.4,PTV+3mm,Müller 李,Twin,Twin,ctv,CTV"


def names(rois=ROIS, aliases=None):
    told = []
    return Names("rs.dcm", dict(enumerate(rois.split(","), 1)), aliases or {}, told.append), told


@pytest.mark.parametrize(
    ("expression", "tree"),
    [
        ("Liver - GTV", ("-", 1, 2)),
        ("liver-gtv", ("-", 1, 2)),
        ("Liver – “GTV”", ("-", 1, 2)),
        (" SpinalCord ", 3),
        ("spinal_cord", 3),
        ("Lung-L + Lung (R) - GTV", ("-", ("+", 4, 5), 2)),
        ("(Lung-L|Lung (R)) & #1", ("&", ("+", 4, 5), 1)),
        ("Lung-L-GTV", ("-", 4, 2)),
        ("Liver - (GTV - PTV+3mm)", ("-", 1, ("-", 2, 10))),
        ("Liver - BRAIN - PTV", ("-", ("-", 1, 7), 8)),
        ("Liver - 'BRAIN - PTV'", ("-", 1, 6)),
        ('"BRAIN" - "PTV"', ("-", 7, 8)),
        ("MU\u0308LLER李", 11),
        ("#13", 13),
        ("CTV", 15),
    ],
)
def test_expressions(expression, tree):
    assert names()[0].resolve(expression) == tree


@pytest.mark.parametrize("roi", ["Liver - GTV", "Liver-GTV", "liver_gtv"])
def test_a_structure_of_that_name_wins_visibly_over_the_expression(roi, notices):
    table, told = names(f"Liver,GTV,{roi}")
    assert table.resolve("Liver - GTV") == 3
    (text,) = told if roi == "Liver - GTV" else map(str, notices)  # a note for the exact name, or else a warning
    assert f"'{roi}', not as an expression" in text
    assert table.resolve("Liver + GTV") == ("+", 1, 2)


@pytest.mark.parametrize("expression", ["Livers", "PTV_54", "Liver - Kidney (L)", "Lung", "#99", "Lung-R2", "GTV-1"])
def test_a_name_is_never_guessed(expression):
    with pytest.raises(MissingStructure, match=r"rs.dcm has no structure.*It has: Liver, GTV, Spinal Cord.*aliases"):
        names()[0].resolve(expression)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("Twin", "ROI #12.*ROI #13"),
        ("Liver - Ctv", "ROI #14.*ROI #15"),
        ("Liver -", "a structure's name at its end"),
        ("- GTV", "a structure's name at '- GTV'"),
        ("Kidney - (GTV", "closing bracket"),
        ("Liver) - GTV", "an operator"),
        ('"Liver - GTV', "closing quote"),
        ("Liver + GTV & PTV", "brackets"),
        ("(" * 200 + "GTV" + ")" * 200, "fewer brackets"),
        ("GTV + " * 100, "over the limit"),
        (" ", "name is empty"),
    ],
)
def test_ambiguity_and_bad_syntax_are_not_a_missing_structure(expression, message):
    with pytest.raises(InputError, match=message) as caught:
        names()[0].resolve(expression)
    assert not isinstance(caught.value, MissingStructure)


def test_aliases_come_first_and_may_be_expressions():
    table, _ = names(aliases={"GTV": "GTV + #14", "twin": "#13", "Cord": "spinalcord"})
    assert table.resolve("Liver - GTV") == ("-", 1, ("+", 2, 14))
    assert (table.resolve("Twin"), table.resolve("cord")) == (13, 3)


def test_a_wrong_alias_does_not_make_a_present_organ_absent():
    with pytest.raises(InputError, match="alias for 'Liver' hides") as caught:
        names(aliases={"Liver": "Lever"})[0].resolve("Liver - GTV")
    assert not isinstance(caught.value, MissingStructure)


def test_errors_cross_processes():
    error = pickle.loads(pickle.dumps(UnusableStructure("rs.dcm", "'A' is empty", "Check it.")))
    assert str(error) == "rs.dcm: 'A' is empty. Check it."


@given(
    st.recursive(
        st.sampled_from("ABC"),
        lambda part: st.builds("({} {} {})".format, part, st.sampled_from("-|&"), part),
        max_leaves=12,
    )
)
def test_operators_agree_with_sets(expression):
    sets = {"A": {1, 3, 5, 7}, "B": {2, 3, 6, 7}, "C": {4, 5, 6, 7}}
    mask = inside(names("A,B,C")[0].resolve(expression), lambda n: np.isin(range(8), list(sets["ABC"[n - 1]])))
    assert set(np.flatnonzero(mask)) == eval(expression, dict(sets))


@settings(max_examples=250)
@given(st.lists(st.sampled_from([*ROIS.split(","), *" -+|&()\"'#1"]) | st.text(max_size=3), max_size=12).map("".join))
def test_any_text_gives_structures_or_an_input_error(expression):
    with contextlib.suppress(InputError):
        assert set(members(names(aliases={"1": expression})[0].resolve(expression))) <= set(range(1, 16))


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("Ring_12", "Ring_1_2", False),
        ("Ring_34", "Ring_3_4", False),  # neither is there
        ("duodenum", "Duo Denum", True),
        ("ring 12", "#1", True),
        ("Tumour", "gtv", True),
        ("Ring_12 + (GTV + Liver)", "Liver | Tumour + #1", True),
        ("Liver - GTV - Ring_12", "Liver - (Ring_12 + GTV)", True),
        ("Liver - GTV", "GTV - Liver", False),
        ("Liver + GTV", "Liver & GTV", False),
    ],
)
def test_identity_is_that_of_the_structure_as_resolved(one, other, same):
    known, _ = names("Ring_12,Ring_1_2,Liver,GTV", {"Tumour": "GTV"})
    assert (known.identity(one) == known.identity(other)) == same
