"""A cohort small enough to work out on paper: the target gets 60 Gy in both plans, and the liver is one voxel."""

import numpy as np

from rtalloc.core.load import Options, load

LIVER_GY = {"A": (30, 6), "B": (36, 24), "C": (12, 12)}  # photon and proton plan
CASE = """
kind = "proton-bed"
cohort = "patients"
{head}
[fractions]
min_total = 3
max_total = 5
dose_gy = [1.5, 8.0]
[target]
structure = "GTV"
alpha_beta_gy = 10
max_bed_gy = 60
[[limits]]
structure = "Liver"
metric = "Dmean"
bed_gy = 15
alpha_beta_gy = 3
[[limits]]
structure = "Cord"
metric = "Dmax"
dose_gy = 20
in_fractions = 5
alpha_beta_gy = 2
{tail}
"""


def write_patient(folder, photon_gy, proton_gy):
    folder.mkdir(parents=True, exist_ok=True)
    rows = ["GTV,10,60,60", f"Liver,900,{photon_gy},{proton_gy}", "Cord,1,6,0", "Cord,3,3,3"]
    (folder / "voxels.csv").write_text("\n".join(["structure,volume_cc,photon_gy,proton_gy", *rows]), encoding="utf-8")


def write_case(folder, tail="", head="slots = 5"):
    for name, doses_gy in LIVER_GY.items():
        write_patient(folder / "patients" / name, *doses_gy)
    (folder / "case.toml").write_text(CASE.format(head=head, tail=tail), encoding="utf-8")
    return folder / "case.toml"


def players(case, *overrides, store=None):
    loaded = load(case, Options(overrides, store, keeps=False, analyse=False))
    return loaded.kind.state(loaded.inputs).players


def blocks(run, page=0):
    """A page's blocks by title. Its texts are joined under None."""
    found = run.report.pages[page].blocks
    texts = " ".join(block.text for block in found if block.type == "text")
    return {None: texts} | {block.title: block for block in found if block.type != "text"}


def concerns(run):
    return " ".join(concern.text for concern in run.report.concerns)


def columns(table):
    return dict(zip((column.label for column in table.columns), map(list, zip(*table.rows, strict=True)), strict=True))


def bed(fractions, dose_gy, alpha_beta_gy):
    return fractions * dose_gy * (1 + dose_gy / alpha_beta_gy)


def dose_for(bed_gy, fractions, alpha_beta_gy):
    return max(np.roots([fractions / alpha_beta_gy, fractions, -bed_gy]))


def write_week(folder, rows, calendar="slots_per_day = 1", tail=""):
    """A calendar case for the week of Monday 2027-01-11."""
    header = "id,start_date,fractions,delivered_proton,delivered_proton_dose_gy,delivered_photon_dose_gy"
    case = write_case(folder, f"[calendar]\nweek = 2027-01-11\n{calendar}\n{tail}", head='roster = "roster.csv"')
    (folder / "roster.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    return case
