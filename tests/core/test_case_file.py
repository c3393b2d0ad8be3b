import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtalloc import InputError, limits, run
from rtalloc.core.case_file import read_case
from rtalloc.core.load import load_settings
from tests.running import refusal

CLEAN = 'kind = "table"\ntable = "data/table.csv"  # Müller\'s\nbudget = 7\ntolerance = 0.5\n'
LISTED = 'kind = "manual"\nbudget = 1\n[[players]]\nname = "a"\nupper = 2\n[[players]]\nname = "b.c"\nupper = 2\n'


def case(folder, content):
    (folder / "case.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "case.toml"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("data/", "data\\"),  # TOML reads a tab here
        CLEAN.replace("data/", "data\\\\"),
        CLEAN.replace('"data/table.csv"', "'data\\table.csv'"),
        CLEAN.replace("7", '"7"').replace("0.5", '"0.5"'),
        CLEAN.replace("7", "7.0"),
    ],
)
def test_every_way_of_typing_reads_like_the_clean_case(tmp_path, content):
    assert load_settings(case(tmp_path, content)) == load_settings(case(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        (r'table = "C:\Users\tom\new\x.csv"', "Write paths with forward slashes."),
        ('table = "data\\"', "Write paths with forward slashes."),
        ('table\u00a0= "x.csv"', "no-break space"),
        ('table = "x.csv"\u00a0# pasted', "no-break space"),
        ("\u00a0", "no-break space"),
        ('table = "a\u00a0b.csv" x', "Write each key once"),
        ("encoding = “cp1250”", "straight quotes"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_line_that_is_not_toml_is_quoted_with_its_fix(tmp_path, line, fix, encoding):
    path = case(tmp_path, f'kind = "table"\n{line}\nbudget = 7\n'.encode(encoding))
    with pytest.raises(InputError) as refused:
        read_case(path)
    place, quoted, hint = str(refused.value).split("\n")
    assert str(path) in place and "line 2" in place
    assert quoted == f"  {line}"
    assert fix in hint


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace("budget", "budgte"), "budgte: unknown key. Did you mean 'budget'?"),
        (CLEAN.replace('"table"', '"tabel"'), "Did you mean 'table'?"),
        ("budget = 1", "`kind` is missing"),
        (CLEAN.replace("7", "true"), "budget: give a number"),
        (CLEAN.replace("7", "7.5"), "budget: it should be a valid integer"),
        (CLEAN.replace("7", str(limits.BUDGET + 1)), "budget: it should be less than"),
        (CLEAN.replace("0.5", "nan"), "tolerance: it should be a finite number"),
        (CLEAN.replace("0.5", "0,5"), "decimal point"),
        (CLEAN.replace('"table"', "“table”"), "straight quotes"),
        (CLEAN + 'shape = "concave"', "shape: it should be 'convex'"),
        (CLEAN + 'encoding = "cp99"', "no known encoding"),
        (CLEAN + "format = 2", "newer rtalloc"),
        (CLEAN, "no such file"),
        (LISTED + "uper = 3", "players.1.uper: unknown key. Did you mean 'upper'?"),
        (LISTED + 'goal = "max"', "Move `goal` above"),
        (LISTED + "lower = 2", "Raise the budget to 2"),
        (LISTED.replace("b.c", "a"), "2 players are called 'a'"),
        ('method = "guidd"\n' + LISTED, "guided"),
        (LISTED + "[weights]\nA1 = 2", "there is no player 'A1'"),
        (LISTED + "[[constraints]]\ncoefficients = {a = 1}\nlower = 2", "constraint"),
        (LISTED + "[sensitivity]\nbudgt = [2]", "Did you mean 'budget'?"),
        (LISTED + "[sensitivity]\nbudget = 2", "give a list"),
    ],
)
def test_mistakes_exit_2_with_the_file_and_the_fix(tmp_path, content, words):
    message = refusal("check", case(tmp_path, content))
    assert words in message
    assert str(tmp_path) in message


def test_a_named_code_page_holds_for_the_case_and_its_sheets(tmp_path):
    (tmp_path / "t.csv").write_bytes("name;0;1\nŁukasz;5;4\nŠťastný;5;1\n".encode("cp1250"))
    keys = 'kind = "table"\ntable = "t.csv"\nbudget = 1\nencoding = "cp1250"\nweights = {"Łukasz" = 9, "Šťastný" = 1}'
    records = run(case(tmp_path, keys.encode("cp1250"))).records()
    assert [(row["name"], row["amount"]) for row in records] == [("Łukasz", 1), ("Šťastný", 0)]


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("cp1250", "Łukasz"),
        ("cp1251", "Ђорђе"),
        ("cp932", "能登"),
        ("big5", "許功"),
    ],  # the last two hold the byte of \\
)
def test_a_case_opens_in_the_code_page_that_it_or_an_override_names(tmp_path, page, name):
    keys = f'unit = "{name}"\n[weights]\nencoding = "of no file"\n'
    named = case(tmp_path, f"# {name}\nencoding = '{page}'  # ours\n{keys}".encode(page))
    assert read_case(named)["unit"] == name
    misnamed = case(tmp_path, f'encoding = "cp1253"\n{keys}'.encode(page))
    assert read_case(misnamed, [f"encoding={page}"])["unit"] == name
    assert read_case(case(tmp_path, keys.encode(page)), encoding=page)["unit"] == name


def test_overrides_reach_tables_and_lists(tmp_path):
    overrides = [
        "budget=3",
        "players.*.upper=5",
        "players.1.lower=1",
        'weights."b.c"=2',
        "unit=Gy (RBE)",
        "version=007",
    ]
    got = load_settings(case(tmp_path, LISTED), overrides)
    assert [(player.lower, player.upper) for player in got.players] == [(0, 5), (1, 5)]
    assert (got.budget, got.weights, got.unit, got.version) == (3, {"b.c": 2}, "Gy (RBE)", "007")


PIECES = [
    *"..==*\"'[]{}\\ \n#,",
    "players",
    "budget",
    "kind",
    "shape",
    "sensitivity",
    "0",
    "9",
    "-1",
    "inf",
    "9" * 5000,
]
TYPED = st.lists(st.sampled_from(PIECES), max_size=9).map("".join)


@settings(max_examples=200)
@given(TYPED, st.one_of(st.just(""), TYPED))
def test_any_override_or_line_gives_settings_or_an_input_error(tmp_path, override, line):
    path = case(tmp_path, f"{line}\n{LISTED}")
    try:
        assert read_case(path, [override])
        assert load_settings(path, [override]).players
    except InputError as error:
        assert str(error).endswith((".", "?"))
