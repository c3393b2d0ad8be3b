"""A small patient whose doses have closed forms, and the ways in which planning systems export one."""

import copy

import numpy as np
import pydicom
from pydicom import FileMetaDataset, uid

from rtalloc.formats.dicom.write import dose_dataset, item, plan_dataset, save, structure_dataset
from rtalloc.formats.patient import read_patient

X, Y, Z = np.arange(-45, 46, 3.0), np.arange(-40, 45, 4.0), np.arange(-30, 36, 2.5)
PLANES = np.arange(-10, 11, 2.0)  # as slabs, 22 mm


def photon_gy(x, y, z):
    return 30 + 0.2 * x + 0.1 * y + 0.3 * z


def proton_gy(x, y, z):
    return 30 - 0.4 * x + 0.15 * y - 0.1 * z


def on_grid(field, axes=(X, Y, Z)):
    z, y, x = np.meshgrid(*axes[::-1], indexing="ij")
    return field(x, y, z)


def prism(corners, planes=PLANES):
    return [np.column_stack([corners, np.full(len(corners), z)]).astype(float) for z in planes]


def box(x0, x1, y0, y1, planes=PLANES):
    return prism([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], planes)


def circle(radius, x=0, y=0, points=90):
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    return np.column_stack([x + radius * np.cos(angles), y + radius * np.sin(angles)])


def mean(samples, modality):
    return np.average(getattr(samples, f"{modality}_gy"), weights=samples.volume_cc)


class Export:
    """Datasets by file name. GTV is 4.4 cc around (-10, 10, 3), inside a Liver of 76.8 cc around (0, 5, 4)."""

    def __init__(self, structures=None, photon=photon_gy, proton=proton_gy, axes=(X, Y, Z), beams=1):
        structures = structures or {
            "GTV": box(-20, 0, 5, 15, np.arange(-7, 14, 2.0)),
            "Liver": box(-30, 30, -15, 25, np.arange(-11, 20, 2.0)),
        }
        self.files = {"rs": structure_dataset("P1", structures)}
        for name, field, dose_type in (("photon", photon, "PHYSICAL"), ("proton", proton, "EFFECTIVE")):
            plan = self.files[f"{name}_plan"] = plan_dataset("P1", name, name.upper(), 15, self.files["rs"], beams)
            self.files[name] = dose_dataset(plan, on_grid(field, axes), *axes, dose_type)

    def __getitem__(self, name):
        return self.files[name]

    def add_dose(self, name, modality, field, summation="PLAN", group=1, beams=(), axes=(X, Y, Z)):
        dose_type = "EFFECTIVE" if modality == "proton" else "PHYSICAL"
        dose = self.files[name] = dose_dataset(self[f"{modality}_plan"], on_grid(field, axes), *axes, dose_type)
        dose.SOPInstanceUID = uid.generate_uid(entropy_srcs=[name])
        dose.DoseSummationType = summation
        if summation != "PLAN":
            references = [item(ReferencedBeamNumber=beam) for beam in beams]
            dose.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence = [
                item(ReferencedFractionGroupNumber=group, ReferencedBeamSequence=references)
            ]
        return dose

    def split_into_planes(self, name):
        dose = self.files.pop(name)
        for index, plane in enumerate(pixels(dose)):
            part = self.files[f"{name}/{index * 7 % 100}"] = copy.deepcopy(dose)
            part.SOPInstanceUID = uid.generate_uid(entropy_srcs=[name, str(index)])
            part.ImagePositionPatient[2] += dose.GridFrameOffsetVector[index]
            part.PixelData = plane.tobytes()
            del part.NumberOfFrames, part.GridFrameOffsetVector, part.FrameIncrementPointer

    def write(self, folder, syntax=None, bare=False):
        """`bare` leaves out the preamble and the file meta."""
        for name, dataset in self.files.items():
            save(dataset, folder / name)
            if syntax or bare:
                _transcode(folder / name, syntax or uid.ImplicitVRLittleEndian, bare)
        return folder

    def read(self, folder, **settings):
        return read_patient(self.write(folder), **settings)


def _transcode(path, syntax, bare):
    dataset = pydicom.dcmread(path)
    dataset.walk(lambda *_: None)  # decodes every element, so that none is copied in the old encoding
    if syntax == uid.RLELossless:
        if "PixelData" not in dataset:
            return
        dataset.compress(syntax, generate_instance_uid=False)
    elif "PixelData" in dataset and not syntax.is_little_endian:
        dataset.PixelData = pixels(dataset).byteswap().tobytes()
    dataset.file_meta.TransferSyntaxUID = syntax
    if bare:
        dataset.preamble, dataset.file_meta = None, FileMetaDataset()
    encoding = {"implicit_vr": syntax.is_implicit_VR, "little_endian": syntax.is_little_endian}
    pydicom.dcmwrite(path, dataset, force_encoding=not syntax.is_little_endian, **encoding)


def pixels(dose):
    return np.frombuffer(dose.PixelData, f"<u{dose.BitsAllocated // 8}").reshape(-1, dose.Rows, dose.Columns)


def reorient(dose, along_row, along_column, backwards=False, absolute=False):
    """Store the same voxels in another order, finding each by its position from the formula of PS3.3 C.7.6.2.1.1."""
    axes, stored = (X, Y, Z), pixels(dose)
    directions = np.array([np.cross(along_row, along_column) * (-1 if backwards else 1), along_column, along_row])
    counts = np.abs(directions) @ [len(axis) for axis in axes]
    steps = np.abs(directions) @ [axis[1] - axis[0] for axis in axes]
    origin = np.array([axis[0 if sign > 0 else -1] for axis, sign in zip(axes, directions.sum(axis=0), strict=True)])
    positions = origin + (np.stack(np.indices(counts), axis=-1) * steps) @ directions
    i, j, k = (np.searchsorted(axis, positions[..., n]) for n, axis in enumerate(axes))
    dose.PixelData = stored[k, j, i].tobytes()
    dose.NumberOfFrames, dose.Rows, dose.Columns = counts.tolist()
    dose.ImagePositionPatient, dose.PixelSpacing = origin.tolist(), steps[1:].tolist()
    dose.ImageOrientationPatient = [*along_row, *along_column]
    offsets = np.arange(counts[0]) * steps[0] * (-1 if backwards else 1)
    dose.GridFrameOffsetVector = (positions[:, 0, 0, 2] if absolute else offsets).tolist()
