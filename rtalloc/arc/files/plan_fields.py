"""Any coplanar photon plan, beam by beam: arcs and static fields, with leaves or without, at any isocentres."""

from dataclasses import dataclass
from pathlib import Path

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.plan_arcs import beam_motion, beam_qualities, beams_with_mu
from rtalloc.arc.files.plan_template import patient_position, planned_fractions, shared_isocentre_mm
from rtalloc.errors import InputError
from rtalloc.formats.dicom.dataset import read_dataset, reading, text


@dataclass(frozen=True, eq=False)
class PlacedBeam:
    motion: Arc
    isocentre_mm: tuple[float, ...]
    patient_position: str


@dataclass(frozen=True, eq=False)
class PhotonPlan:
    beams: list[PlacedBeam]
    fractions: int
    qualities: set[str]
    frame: str  # of reference, or empty


def read_photon_plan(path: Path) -> PhotonPlan:
    plan = read_dataset(path)
    with reading(path):
        treating = beams_with_mu(path, plan)
        beams = [
            PlacedBeam(
                motion=beam_motion(path, beam, total_mu),
                isocentre_mm=tuple(shared_isocentre_mm(path, beam.ControlPointSequence[:1], fix="").tolist()),
                patient_position=patient_position(path, plan, beam) or "HFS",
            )
            for beam, total_mu in treating
        ]
        fractions = planned_fractions(plan)
        if not fractions:
            raise InputError(f"{path} states no single number of fractions. Set it, then export the plan.")
        qualities = beam_qualities([beam for beam, _ in treating])
        return PhotonPlan(beams, fractions, qualities, text(plan, "FrameOfReferenceUID"))
