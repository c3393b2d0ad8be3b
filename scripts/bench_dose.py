"""The dose model beside pyRadPlan: on its open fields, and on its TG119 phantom with a modulated plan.

    python scripts/bench_dose.py --fields open_fields.csv    fit on two field sizes in water, and judge all the rest
    python scripts/bench_dose.py --peer PYTHON               the phantom; PYTHON must have pyRadPlan

pyRadPlan installs 1 GB, so give it an environment of its own: `python -m venv peer && peer/bin/pip install pyRadPlan`.
`--keep FILE.npz` keeps its dose and time for the next run. Times are CPU seconds. pymedphys judges gamma.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pymedphys
from measuring import header, row, timed
from pydicom import uid

import rtalloc
from rtalloc.arc.control_points import Arc
from rtalloc.arc.files.arc_plan import dicom_bytes, plan_dataset
from rtalloc.arc.files.open_fields import read_open_fields
from rtalloc.arc.files.plan_template import generic_template
from rtalloc.arc.maths.beam_fit import OpenFields, fit_beam, open_field_gy_per_mu
from rtalloc.arc.maths.photon_beam import GENERIC_BEAM, PhotonBeam
from rtalloc.formats.dicom.write import item, mask_loops, save, structure_dataset

# A first guess from customary values, so that a fit knows nothing of the fields that it is judged on.
PLAIN_GUESS = PhotonBeam((2.5, 8, 20, 40), (1, 0.1, 0.15, 0.3), (3, 10, 80, 150), 0.005, 0.0003)
LEAST_PASS_PERCENT = 95
MOST_TIME_SHARE = 0.1


def worst_errors(beam, fields, judged):
    """Return % inside a field and points outside, with doses relative to the 110 mm field at the isocentre."""
    dose = open_field_gy_per_mu(beam, fields)
    is_unit = ~fields.has_lung & (fields.field_mm == 110) & (fields.depth_mm == 100) & (fields.off_axis_mm == 0)
    off = 100 * np.abs(dose / dose[is_unit] - fields.dose)
    return f"{(off / fields.dose)[judged & fields.is_inside].max():.1f}", f"{off[judged & ~fields.is_inside].max():.1f}"


def open_fields(path):
    fields = OpenFields(*read_open_fields(path, None))
    columns = "Water: inside, %", "Outside, points", "Lung: inside, %", "Outside, points"
    header("The worst errors in open fields", "Fitted to", "Judged on", *columns)
    trials = [("all (the generic beam)", "all", GENERIC_BEAM, fields.field_mm > 0)]
    sides_mm = np.unique(fields.field_mm)
    for side_mm in sides_mm:
        beam = fit_beam(fields.only(~fields.has_lung & (fields.field_mm != side_mm)), PLAIN_GUESS)
        others = " and ".join(f"{other_mm:g}" for other_mm in sides_mm if other_mm != side_mm)
        trials.append((f"{others} mm in water", f"{side_mm:g} mm", beam, fields.field_mm == side_mm))
    for fitted, judged, beam, chosen in trials:
        in_water = worst_errors(beam, fields, chosen & ~fields.has_lung)
        row(fitted, judged, *in_water, *worst_errors(beam, fields, chosen & fields.has_lung))


def write_ct(folder, peer, axes_mm, frame):
    x_mm, y_mm, z_mm = axes_mm
    shared = item(SOPClassUID=uid.CTImageStorage, Modality="CT", SeriesInstanceUID=uid.generate_uid())
    shared.update(
        item(FrameOfReferenceUID=frame, RescaleSlope=1, RescaleIntercept=0, Rows=len(y_mm), Columns=len(x_mm))
    )
    shared.update(item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0], PixelSpacing=peer["voxel_mm"][[1, 0]].tolist()))
    shared.update(item(SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", PixelRepresentation=1))
    shared.update(item(BitsAllocated=16, BitsStored=16, HighBit=15))
    for number, (z, hounsfield) in enumerate(zip(z_mm, peer["hounsfield"], strict=True)):
        image = item(SOPInstanceUID=uid.generate_uid(), ImagePositionPatient=[x_mm[0], y_mm[0], z])
        image.update(shared)
        image.PixelData = hounsfield.round().astype("<i2").tobytes()
        save(image, folder / f"CT{number}.dcm")


def write_plan(path, peer, frame):
    """Each segment is two control points, and the leaves move between segments with the beam off."""
    edges_mm = peer["edges_mm"]
    fields = []
    for gantry_deg, tips, mu in zip(peer["gantry_deg"], peer["tips"], peer["segment_mu"], strict=True):
        left_mm, right_mm = edges_mm[tips].repeat(2, axis=0).transpose(1, 0, 2)
        cumulative_mu = np.r_[0, np.cumsum(mu)].repeat(2)[1:-1]
        jaws_mm = np.tile(edges_mm[[0, -1]], (len(left_mm), 2, 1))
        fields.append(Arc(np.full(len(left_mm), gantry_deg), cumulative_mu, left_mm, right_mm, edges_mm, jaws_mm))
    plan = plan_dataset(generic_template(edges_mm, x_jaws=True), fields, 600, 1)
    plan.FrameOfReferenceUID = frame
    for beam in plan.BeamSequence:
        beam.ControlPointSequence[0].IsocenterPosition = peer["isocentre_mm"].round(4).tolist()
    path.write_bytes(dicom_bytes(plan))


def our_dose(peer, axes_mm, outline, folder):
    """Return Gy as [z, y, x] inside the peer's body, from the CT inside this outline, and the CPU time."""
    structures = structure_dataset("TG119", {"BODY": mask_loops(outline, *axes_mm)})
    save(structures, folder / "RS.dcm")
    write_ct(folder, peer, axes_mm, structures.FrameOfReferenceUID)
    write_plan(folder / "RP.dcm", peer, structures.FrameOfReferenceUID)
    places = np.nonzero(peer["body"])[::-1]
    points_mm = np.column_stack([axis_mm[at] for axis_mm, at in zip(axes_mm, places, strict=True)])
    arguments = folder / "RP.dcm", folder, points_mm, {"transmission": 0}
    rtalloc.plan_dose(*arguments)  # compiles
    dose_gy = np.zeros(outline.shape)
    dose_gy[peer["body"]], cpu_s = timed(rtalloc.plan_dose, *arguments)
    return dose_gy, cpu_s


def passing_percent(axes_mm, peer_gy, our_gy, tolerance):
    """Global gamma with so many % and mm, over 10% of the highest dose."""
    grids = tuple(axes_mm[::-1]), peer_gy, tuple(axes_mm[::-1]), our_gy
    np.random.seed(0)  # for pymedphys's choice of points
    found = pymedphys.gamma(*grids, tolerance, tolerance, 10, max_gamma=1.1, random_subset=20_000)
    return 100 * np.mean(found[~np.isnan(found)] <= 1)


def phantom(peer, folder):
    """pyRadPlan's dose is scaled by one open field, as a machine is calibrated. Nothing is fitted to the plan."""
    body = peer["body"]
    spans = zip(peer["origin_mm"], peer["voxel_mm"], body.shape[::-1], strict=True)
    axes_mm = [first_mm + step_mm * np.arange(count) for first_mm, step_mm, count in spans]
    open_field = OpenFields(*np.array([[0], [peer["open_field_mm"]], [100], [0], [1]]))
    peer_gy = body * peer["open_field_mu"] * open_field_gy_per_mu(GENERIC_BEAM, open_field)
    is_high = peer_gy > peer_gy.max() / 2

    title = f"TG119, {body.sum():,} voxels. pyRadPlan takes {peer['cpu_s']:.0f} CPU s"
    header(title, "Our outline", "Gamma 3%, 3 mm", "2%, 2 mm", "High dose, times its", "CPU s", "Share of its time")
    is_met = True
    for name, outline in {"The body": body, "The whole CT, as it counts": np.ones_like(body)}.items():
        our_gy, cpu_s = our_dose(peer, axes_mm, outline, folder)
        passes = [passing_percent(axes_mm, peer_gy, our_gy, tolerance) for tolerance in (3, 2)]
        ratio = our_gy[is_high].mean() / peer_gy[is_high].mean()
        share = cpu_s / peer["cpu_s"]
        row(name, *(f"{percent:.1f}%" for percent in passes), f"{ratio:.3f}", f"{cpu_s:.1f}", f"{share:.3f}")
        is_met &= passes[0] >= LEAST_PASS_PERCENT and share <= MOST_TIME_SHARE
    if not is_met:
        sys.exit("A target is missed.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fields", type=Path)
    parser.add_argument("--peer")
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    if not (options.fields or options.peer):
        parser.error("give --fields or --peer")
    if options.fields:
        open_fields(options.fields)
    if options.peer:
        with tempfile.TemporaryDirectory() as temporary:
            kept = options.keep or Path(temporary, "peer.npz")
            if not kept.exists():
                subprocess.run([options.peer, Path(__file__).with_name("dose_peer.py"), kept], check=True)
            phantom(dict(np.load(kept)), Path(temporary))


if __name__ == "__main__":
    main()
