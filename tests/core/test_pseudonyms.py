import json
import re
import unicodedata
import urllib.parse
import zipfile

import pydicom
import pypdf
import pytest

import rtalloc
from rtalloc.bed.sample.liver import write_dicom
from rtalloc.core.pseudonyms import Pseudonyms
from tests.oracles.programs import command_case
from tests.report.test_formats import LIVER_CASE
from tests.running import cli, refusal, run


def all_text(folder):
    texts = []
    for path in folder.iterdir():
        if path.suffix == ".pdf":
            texts += [page.extract_text() for page in pypdf.PdfReader(path).pages]
        elif path.suffix == ".xlsx":
            with zipfile.ZipFile(path) as book:
                texts += [book.read(name).decode() for name in book.namelist() if name.endswith(".xml")]
        else:
            texts.append(re.sub(r"base64,[^\"']*", "", path.read_text(encoding="utf-8")))
        texts.append(path.name)
    return "\n".join(texts)


def assert_hidden_and_verifiable(case, folder, secrets, *arguments):
    key = folder / "key.json"
    plain = run(case, folder / "plain", *arguments)
    options = ["--store", folder / "store.sqlite", "--out", folder / "out", "--pseudonymise", key, "--json"]
    done = cli("run", case, *options, *arguments)
    hidden = json.loads(done.stdout)
    assert all(secret in all_text(folder / "plain" / "out") for secret in secrets)
    text = all_text(folder / "out") + done.output
    assert [secret for secret in secrets if secret in text] == []
    originals = json.loads(key.read_text(encoding="utf-8"))["originals"]
    assert [(originals[share["name"]], share["amount"]) for share in hidden["allocation"]] == [
        (share["name"], share["amount"]) for share in plain["allocation"]
    ]
    verified = cli("verify", folder / "out", "--key", key)
    assert verified.exit_code == 0, verified.output
    return hidden


@pytest.fixture
def table_case(tmp_path):
    (tmp_path / "Jansen.csv").write_text("name,0,1,2\nJansen,9,12,1\n0042317,8,4,3\n2,7,5,4\n", encoding="utf-8")
    case = 'kind = "table"\ntable = "Jansen.csv"\nbudget = 3\nweights = {Jansen = 2, 2 = 1.5}\n'
    (tmp_path / "case.toml").write_text(case, encoding="utf-8")
    return tmp_path / "case.toml"


def test_names_in_settings_warnings_and_paths_are_replaced(table_case, tmp_path):
    secrets = ["Jansen", "0042317", tmp_path.name]
    first = assert_hidden_and_verifiable(table_case, tmp_path, secrets, "--set", "weights.0042317=1.2")
    again = run(table_case, tmp_path, "--pseudonymise", tmp_path / "key.json")
    assert [share["name"] for share in again["allocation"]] == [share["name"] for share in first["allocation"]]


def test_dicom_identifiers_are_replaced(tmp_path):
    for number, name in enumerate(["De Vries", "L02"], 1):
        write_dicom(tmp_path / "cohort" / name, number)
    (tmp_path / "case.toml").write_text(LIVER_CASE, encoding="utf-8")
    secrets = [
        "De Vries",
        *(pydicom.dcmread(path).SOPInstanceUID for path in (tmp_path / "cohort" / "L02").glob("*.dcm")),
    ]
    assert_hidden_and_verifiable(tmp_path / "case.toml", tmp_path, secrets)


def test_an_id_in_another_letter_case_is_hidden_and_the_key_restores_it(table_case, tmp_path):
    assert_hidden_and_verifiable(table_case, tmp_path, ["JANSEN", "jansen"], "--set", "unit=JANSEN, jansen")


SPELLINGS = {
    "JSON": json.dumps,
    "JSON within JSON": lambda text: json.dumps(json.dumps(text)),
    "JSON in capitals": lambda text: json.dumps(text.upper()),
    "Python": ascii,
    "bytes": lambda text: repr(text.encode()),
    "address": urllib.parse.quote,
    "HTML": lambda text: text.encode("ascii", "xmlcharrefreplace").decode(),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("name", ["Müller-Zoë", "Müller_𠮷", 'Müller "B"', "Müller\\7"])
def test_an_id_is_hidden_in_any_escaping(tmp_path, name, spelling):
    pseudonyms = Pseudonyms(tmp_path / "key.json", people=True)
    pseudonyms.learn([name], [])
    hidden = pseudonyms.hide(SPELLINGS[spelling](f"no plan for\n{name}."), foreign=True)
    assert "ller" not in hidden.lower()
    assert re.search(r"(?i)no plan for\s[PX]-", hidden)


def test_short_ids_are_hidden_in_reasons_and_warnings_but_quantities_stay(tmp_path):
    pseudonyms = Pseudonyms(tmp_path / "key.json", people=True)
    pseudonyms.learn(["2027", "104", "D2", "12"], [])
    hidden = pseudonyms.hide("For 2027, 104 and d2 {104=60}: 12 fractions from 2027-03-08, D2% of 104.5 Gy, 0.104.")
    assert re.sub(r"[PX]-\w{8}", "?", hidden) == (
        "For ?, ? and ? {?=60}: 12 fractions from 2027-03-08, D2% of 104.5 Gy, 0.104."
    )


def test_the_key_stays_apart_and_no_other_file_is_replaced(table_case, tmp_path):
    out = ("--out", tmp_path / "out")
    assert "inside the result" in refusal("run", table_case, *out, "--pseudonymise", tmp_path / "out" / "key")
    assert "not a key file" in refusal("run", table_case, *out, "--pseudonymise", table_case)


def test_short_ids_are_hidden_in_what_a_command_says(tmp_path):
    body = "assert amount != 1, f'no plan for {name}'; print(json.dumps({'value': value, 'file': f'plan_{name}.dcm'}))"
    case = command_case(tmp_path, body, names=("4711", "0014"))
    done = cli("run", case, "--out", tmp_path / "out", "--pseudonymise", tmp_path / "key.json", "--set", "unit=0.0014")
    text = done.output + all_text(tmp_path / "out")
    assert (done.exit_code, "plan_P-" in text, "no plan for P-" in text) == (1, True, True)
    assert not re.search(r"(?<![^\W_])(?<!\.)(4711|0014)\b", text)
    assert "0.P-" not in text


def test_progress_names_nobody_and_still_counts(table_case, tmp_path):
    keys = {"sensitivity": {"weights.Jansen": [3]}}
    named = []
    rtalloc.run(table_case, progress=named.append, **keys)
    assert {"Preparing weights.Jansen = 3", "Trying weights.Jansen = 3"} <= set(named)
    hidden = []
    rtalloc.run(table_case, pseudonymise=tmp_path / "key.json", progress=hidden.append, **keys)
    assert hidden == [line.removesuffix(" weights.Jansen = 3") for line in named]
    assert any(" evaluated, gap " in line for line in hidden)
