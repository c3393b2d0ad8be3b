"""Small cases for the complication models, and what their reports say."""

import math
import tomllib
from datetime import date

import tomli_w

import rtalloc
from rtalloc.report.blocks import Table
from tests.centre.short.clinic import write_case
from tests.tampering import failures

DOSES_GY = {"parotid_l": 30, "parotid_r": 20, "submandibulars": 50, "oral_cavity": 40}
DOSES_GY |= {"pcm_sup": 55, "pcm_mid": 50, "pcm_inf": 35}
ALL_FOUR = {"xerostomia_2": 1, "xerostomia_3": 1, "dysphagia_2": 1, "dysphagia_3": 1}
COURSE = {"id": "A", "start_date": "2027-01-11", "fractions": 5}
HEAD = {"setting": "primary", "site": "pharynx", "baseline_xerostomia": "none", "baseline_dysphagia": 0}


def expit(score):
    return 1 / (1 + math.exp(-score))


def head_row(sparing=1.0, doses=DOSES_GY, **columns):
    row = COURSE | HEAD | {f"photon_{organ}_gy": dose for organ, dose in doses.items()}
    return row | {f"proton_{organ}_gy": dose * sparing for organ, dose in doses.items()} | columns


def head_and_neck(folder, sparing=1.0, doses=DOSES_GY, keys=None, **columns):
    return write_case(
        folder, [head_row(sparing, doses, **columns)], **{"models": [], "endpoints": ALL_FOUR} | (keys or {})
    )


def write_centre(folder, rows, diagnoses, places=9, **keys):
    """`diagnoses` gives each its endpoints."""
    case = write_case(folder, rows, kind="centre", resources={"gantry_min": {"per_day": 20 * places}}, **keys)
    content = tomllib.loads(case.read_text(encoding="utf-8"))
    del content["endpoints"]
    content["calendar"] = {"today": date(2027, 1, 11)}
    content["diagnoses"] = {name: {"uses": {"gantry_min": 20}, "endpoints": each} for name, each in diagnoses.items()}
    case.write_text(tomli_w.dumps(content), encoding="utf-8")
    return case


def verified(case, **keys):
    """Run a case, and have the second check agree."""
    run = rtalloc.run(case, case.parent / "out", **keys)
    assert failures(case.parent / "out") == ""
    return run


def details(run):
    return {share["name"]: share["detail"] | {"amount": share["amount"]} for share in run.data["allocation"]}


def table(blocks, title):
    (found,) = (block for block in blocks if isinstance(block, Table) and block.title.startswith(title))
    return found


def section_table(run, title):
    return table([block for section in run.report.sections for block in section.blocks], title)


def concerns(run):
    return " ".join(concern.text for concern in run.report.concerns)
