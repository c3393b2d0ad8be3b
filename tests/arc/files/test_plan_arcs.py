import warnings
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from rtalloc.arc.files.maps import read_maps
from rtalloc.arc.files.plan_arcs import read_arcs
from rtalloc.arc.files.plan_template import Device, generic_template
from rtalloc.errors import InputError
from rtalloc.formats.dicom.write import item, save
from tests.arc.files.test_arc_plan import arc, fluence, written


def saved(plan, tmp_path):
    save(plan, tmp_path / "RP")
    return tmp_path / "RP"


@pytest.mark.parametrize("leaves", ["MLCX", "MLCY"])
def test_written_arcs_are_read_back(tmp_path, leaves):
    arcs = [arc(-180, 180, 30), arc(180, -170, 330)]
    arcs[1].jaws_mm[:] = np.linspace([[-30, 5], [-20, 3]], [[-9, 30], [-1, 20]], 13)
    template = replace(generic_template(arcs[0].leaf_edges_mm), devices=[Device("X"), Device("Y"), Device(leaves)])
    for ours, read in zip(arcs, read_arcs(saved(written(template, arcs=arcs), tmp_path))[1], strict=True):
        for name, value in vars(ours).items():
            assert getattr(read, name) == pytest.approx(value, abs=1e-5), name


def test_a_plan_as_maps_is_binned_by_angle_and_cut_by_jaws_that_are_given_once(tmp_path):
    plan = written(generic_template(arc().leaf_edges_mm, x_jaws=True))
    first, *later = plan.BeamSequence[0].ControlPointSequence
    first.BeamLimitingDevicePositionSequence[0].LeafJawPositions = [-10, 30]
    for point in later:
        del point.BeamLimitingDevicePositionSequence[:2], point.GantryRotationDirection
    maps = read_maps([saved(plan, tmp_path)], segment_deg=20)
    assert [*maps.gantry_start_deg, maps.gantry_stop_deg[-1]] == pytest.approx([-30, -10, 10, 30])
    for index, binned in enumerate(maps.fluence_mu):
        expected = fluence(replace(arc(), mu=arc().mu.clip(*arc().mu[[4 * index, 4 * index + 4]])))
        assert binned == pytest.approx(expected * (np.arange(6) >= 2), abs=0.01)


def test_a_real_plan_has_the_fluence_that_pymedphys_finds(reference_data):
    path = reference_data / "dicom" / "plans" / "vmat_example.dcm"
    maps = read_maps([path])
    assert [len(segments) for segments in maps.arcs] == [6, 6]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        delivery = pytest.importorskip("pymedphys").Delivery.from_dicom(pydicom.dcmread(path, force=True))
        theirs = delivery.metersetmap(grid_resolution=1, max_leaf_gap=80, leaf_pair_widths=(5,) * 80)
    assert maps.fluence_mu.sum() * 100 == pytest.approx(theirs.sum(), rel=0.01)


def first_point(plan):
    return plan.BeamSequence[0].ControlPointSequence[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda plan: first_point(plan).update(item(PatientSupportAngle=10)), "couch is turned"),
        (lambda plan: first_point(plan).update(item(GantryRotationDirection="CC")), "both ways"),
        (lambda plan: first_point(plan).BeamLimitingDevicePositionSequence.pop(), "lack positions for MLCX"),
        (lambda plan: plan.BeamSequence[0].ControlPointSequence.pop(), "not as many control points"),
        (lambda plan: plan.FractionGroupSequence[0].ReferencedBeamSequence[0].pop("BeamMeterset"), "states no MU"),
        (lambda plan: plan.FractionGroupSequence.append(plan.FractionGroupSequence[0]), "2 fraction groups"),
    ],
)
def test_what_is_no_plain_arc_is_refused(tmp_path, change, message):
    plan = written()
    change(plan)
    with pytest.raises(InputError, match=message):
        read_maps([saved(plan, tmp_path)])


def test_static_fields_are_named_as_such(reference_data):
    with pytest.raises(InputError, match=r"beam 1 '02x02'.*no arc"):
        read_arcs(reference_data / "dicom" / "plans" / "06MV_plan.dcm")
