"""The `vmat` kind: the matched segments, plan.dcm against the machine, and the dose that plan.dcm gives."""

from collections.abc import Iterator

import numpy as np

from rtalloc.arc.checks.dose import check_dose
from rtalloc.arc.checks.matching import Matching, check_matching
from rtalloc.arc.checks.plan import (
    broken_limits,
    machine_differences,
    other_machines,
    reaches_180,
    read_beams,
    total_differences,
)
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.files.maps import read_maps
from rtalloc.arc.records import ArcAnalysis, ArcEvidence, MachineLimits
from rtalloc.core.checks.check import Check, Checks, compared, trusted
from rtalloc.core.records.saved import Saved
from rtalloc.notices import gathered

_MAP_KEYS = ("map_variable", "segment_axis", "bixel_mm", "first_angle_deg", "segment_deg", "encoding")
_FIRST_LIMITS = [name for name, field in MachineLimits.model_fields.items() if field.is_required()]


def _read_maps(saved: Saved) -> ArcMaps:
    settings = saved.case.settings
    with gathered():  # the run has given these warnings
        if not settings["maps"]:
            return read_maps([saved.folder / "maps.npz"])
        names = [settings["maps"]] if isinstance(settings["maps"], str) else settings["maps"]
        return read_maps([saved.path(name) for name in names], *(settings[key] for key in _MAP_KEYS))


def _values(saved: Saved) -> Iterator[Check]:
    settings = saved.case.settings
    files = saved.result.hashes
    maps = _read_maps(saved)
    if not settings["maps"]:
        taken = "The ideal maps and their dose" if "dose.dcm" in files else "The maps and the DVHs"
        yield trusted(taken, "They come from the fluence optimisation, and maps.npz is taken as saved.")
    beams = read_beams(saved.folder / "plan.dcm") if "plan.dcm" in files else []
    if not saved.findings.evidence:  # from before there were presets and refinement
        machine = MachineLimits(**{key: settings["machine"][key] for key in _FIRST_LIMITS})
        yield from check_matching(saved, Matching(maps, machine, settings["step_s"]), beams)
        return
    arc = ArcEvidence(**saved.findings.evidence)
    plan = ArcAnalysis(**saved.result.analysis).plan
    yield compared("The machine is the case's", machine_differences(saved, arc))
    matching = Matching(maps.on_leaves(np.array(arc.row_edges_mm)), arc.machine, arc.step_s)
    yield from check_matching(saved, matching, beams if arc.as_matched else [])
    if plan and arc.dose and (settings["goals"] or plan.refined is not None or "dose.dcm" in files):
        yield from check_dose(saved, beams, arc.machine, arc.dose, plan)


def _plan_alone(saved: Saved) -> Iterator[Check]:
    plan = ArcAnalysis(**saved.result.analysis).plan
    has_file = "plan.dcm" in saved.result.hashes
    if saved.findings.evidence and (plan or has_file):
        beams = read_beams(saved.folder / "plan.dcm") if has_file else []
        arc = ArcEvidence(**saved.findings.evidence)
        machine = arc.machine
        yield compared("plan.dcm keeps every limit of the machine", broken_limits(beams, machine))
        if arc.clear_of_180:
            yield compared("No arc ends on 180°, or passes it", reaches_180(beams))
        if arc.machine_name is not None and not saved.case.pseudonymised:
            yield compared("plan.dcm names the machine of the report", other_machines(beams, arc.machine_name))
        yield compared("plan.dcm takes the stated time and MU", total_differences(saved, beams, machine, plan))


_PROBLEM = {"goal": "min", "spend": "at-most", "padded": True, "calendar": False}
CHECKS = Checks(_values, lambda settings: _PROBLEM, alone=_plan_alone)
