"""Phantoms, CTs and plans whose dose is known."""

import numpy as np
from pydicom import uid

from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.arc_plan import dicom_bytes, plan_dataset
from rtalloc.arc.files.plan_template import generic_template
from rtalloc.formats.dicom.write import item, save, structure_dataset

FRAME = structure_dataset("P", {}).FrameOfReferenceUID


def static_field(jaws_mm, gantry_deg=0.0, collimator_deg=0.0, mu=100.0):
    """`jaws_mm` is [x or y, low or high]. The leaves stand wide open."""
    leaves_mm = np.full((2, 2), 200.0)
    edges_mm = np.array([-200.0, 0, 200])
    jaws_mm = np.array([jaws_mm, jaws_mm], float)
    return Arc(
        np.full(2, gantry_deg, float), np.array([0, mu]), -leaves_mm, leaves_mm, edges_mm, jaws_mm, collimator_deg
    )


def square_field(side_mm, **keys):
    return static_field([[-side_mm / 2, side_mm / 2]] * 2, **keys)


def modulated_arc(seed=0, first_deg=-60.0, last_deg=60.0, points=13, collimator_deg=20.0):
    """Leaves of 5 mm that wander over a field of 60 mm."""
    random = np.random.default_rng(seed)
    middles_mm = random.uniform(-12, 12, (points, 12))
    halves_mm = random.uniform(4, 16, (points, 12))
    return Arc(
        gantry_deg=np.linspace(first_deg, last_deg, points),
        mu=np.r_[0, np.cumsum(random.uniform(10, 40, points - 1))],
        left_mm=(middles_mm - halves_mm).round(1),
        right_mm=(middles_mm + halves_mm).round(1),
        leaf_edges_mm=np.arange(-30.0, 31, 5),
        jaws_mm=np.tile([[-24.0, 31], [-28, 22]], (points, 1, 1)),
        collimator_deg=collimator_deg,
    )


def box_loops(low_mm, high_mm, step_mm=10):
    (left, front, foot), (right, back, head) = low_mm, high_mm
    corners = [(left, front), (right, front), (right, back), (left, back)]
    return [np.array([(x, y, z) for x, y in corners], float) for z in np.arange(foot + step_mm / 2, head, step_mm)]


def write_structures(folder, **boxes_mm):
    folder.mkdir(exist_ok=True)
    structures = structure_dataset("P", {name: box_loops(*box_mm) for name, box_mm in boxes_mm.items()})
    save(structures, folder / "RS.dcm")
    return structures


def write_plan(path, arcs, fractions=1, isocentre_mm=(0, 0, 0), position="HFS", change=lambda plan: None):
    plan = plan_dataset(generic_template(arcs[0].leaf_edges_mm, x_jaws=True), arcs, 600, fractions)
    plan.FrameOfReferenceUID = FRAME
    plan.PatientID = "P"
    plan.PatientSetupSequence[0].PatientPosition = position
    for beam in plan.BeamSequence:
        beam.ControlPointSequence[0].IsocenterPosition = list(isocentre_mm)
    change(plan)
    path.write_bytes(dicom_bytes(plan))
    return plan


def write_ct(folder, hounsfield, z_mm, half_mm=160, pixel_mm=5.0, orientation=(1, 0, 0, 0, 1, 0), **values):
    """Write a slice at each z. `hounsfield` takes x, y and z in mm."""
    folder.mkdir(exist_ok=True)
    along_row, along_column = np.reshape(orientation, (2, 3))
    steps_mm = np.arange(-half_mm + pixel_mm / 2, half_mm, pixel_mm)
    plane_mm = steps_mm[None, :, None] * along_row + steps_mm[:, None, None] * along_column
    series = uid.generate_uid()
    for number, z in enumerate(z_mm):
        places_mm = plane_mm + np.array([0, 0, z])
        pixels = np.broadcast_to(hounsfield(*places_mm.transpose(2, 0, 1)), plane_mm.shape[:2]) + 1024
        image = item(SOPClassUID=uid.CTImageStorage, SOPInstanceUID=uid.generate_uid(), Modality="CT", PatientID="P")
        image.update(item(FrameOfReferenceUID=FRAME, SeriesInstanceUID=series, RescaleSlope=1, RescaleIntercept=-1024))
        image.update(item(ImagePositionPatient=places_mm[0, 0].tolist(), ImageOrientationPatient=list(orientation)))
        image.update(item(PixelSpacing=[pixel_mm, pixel_mm], Rows=len(steps_mm), Columns=len(steps_mm)))
        image.update(item(SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", PixelRepresentation=0))
        image.update(item(BitsAllocated=16, BitsStored=16, HighBit=15, PixelData=pixels.astype("<u2").tobytes()))
        image.update(item(**values))
        save(image, folder / f"CT{number}.dcm")
    return series
