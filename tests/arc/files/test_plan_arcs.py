import warnings
from copy import deepcopy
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


def last_point(plan):
    return plan.BeamSequence[0].ControlPointSequence[-1]


def add_leaf_layer(plan):
    devices = plan.BeamSequence[0].BeamLimitingDeviceSequence
    devices.append(deepcopy(devices[-1]))
    devices[-2].RTBeamLimitingDeviceType = "MLCX1"
    devices[-1].RTBeamLimitingDeviceType = "MLCX2"


def test_a_beam_that_turns_back_gives_an_arc_for_each_way(tmp_path):
    there = arc()
    both = {name: np.concatenate([value, value[-2::-1]]) for name, value in vars(there).items() if np.ndim(value)}
    both |= {"mu": np.arange(25.0), "leaf_edges_mm": there.leaf_edges_mm}
    _, (first, second) = read_arcs(saved(written(arcs=[replace(there, **both)]), tmp_path))
    assert first.gantry_deg == pytest.approx(there.gantry_deg)
    assert second.gantry_deg == pytest.approx(there.gantry_deg[::-1])
    assert second.left_mm == pytest.approx(there.left_mm[::-1], abs=1e-5)
    assert second.mu == pytest.approx(np.arange(13), abs=1e-5)


@pytest.mark.parametrize(("delivery", "mu"), [("SETUP", None), ("TREATMENT", 0), ("TREATMENT", None)])
def test_set_up_fields_are_passed_over_however_they_are_marked(tmp_path, delivery, mu):
    plan = written()
    points = [
        item(GantryAngle=90, PatientSupportAngle=90, IsocenterPosition=[9, 9, 9], CumulativeMetersetWeight=0),
        item(CumulativeMetersetWeight=1),
    ]
    field = item(BeamNumber=7, BeamType="STATIC", TreatmentDeliveryType=delivery, ControlPointSequence=points)
    plan.BeamSequence.insert(0, field)
    plan.FractionGroupSequence[0].ReferencedBeamSequence.append(item(ReferencedBeamNumber=7, BeamMeterset=mu))
    _, (only,) = read_arcs(saved(plan, tmp_path))
    assert only.mu == pytest.approx(arc().mu, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda plan: first_point(plan).update(item(PatientSupportAngle=10)), "couch is turned"),
        (lambda plan: last_point(plan).update(item(PatientSupportAngle=350)), "couch is turned by -10°"),
        (lambda plan: first_point(plan).update(item(TableTopPitchAngle=2.0)), "couch is pitched"),
        (lambda plan: plan.BeamSequence[0].update(item(NumberOfWedges=1)), "beam 1.*a wedge"),
        (lambda plan: plan.BeamSequence[0].update(item(ApplicatorSequence=[item(ApplicatorID="5")])), "or cone"),
        (lambda plan: plan.BeamSequence[0].update(item(RadiationType="ELECTRON")), "beam 1.*ELECTRON"),
        (lambda plan: last_point(plan).update(item(NominalBeamEnergy=10)), "10 MV and 6 MV"),
        (add_leaf_layer, "2 leaf layers"),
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
