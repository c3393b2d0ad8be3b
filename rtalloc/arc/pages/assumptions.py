"""What an arc's result takes for granted."""

from collections.abc import Iterator

from rtalloc.arc.records import ArcEvidence, DoseEvidence, ModelEvidence
from rtalloc.report.text import counted


def assumptions(arc: ArcEvidence, settings: dict, is_refined: bool) -> Iterator[str]:
    machine = arc.machine
    yield (
        "Leaves move evenly and the dose rate is constant between control points. "
        "Both change at once, with no limit on their acceleration."
    )
    if machine.transmission and arc.dose:
        opacity = f"pass {machine.transmission:.1%} of the beam, which the dose counts and matching does not,"
    else:
        opacity = "block all fluence"
    yield (
        f"Leaves {opacity} and have sharp tips, with no tongue-and-groove effect or rule against interdigitation. "
        f"A closed pair stands {machine.min_gap_mm:g} mm apart, and its leak is counted."
    )
    if is_refined:
        start = "the start plan" if settings["start_plan"] else "the matched arc"
        yield f"Refinement is a local search from {start}: a better or shorter plan may exist."
    else:
        yield from _matching_assumptions(arc, settings)
    if arc.credit:
        yield f"The maps: {arc.credit}"
    if arc.dose:
        yield from _dose_assumptions(arc.dose, settings)


def _matching_assumptions(arc: ArcEvidence, settings: dict) -> Iterator[str]:
    yield (
        f"The fluence error is measured on cells of {arc.bixel_mm / settings['sub_bixels']:.3g} mm along the leaves, "
        "and summed over each segment as if its gantry angle were fixed."
    )
    yield (
        "Leaf matching is a search, not a proof: a better match may exist. "
        "Where more time gave a worse match, the shorter plan is used and padded at zero dose rate."
    )
    if settings["boundaries"] == "linked":
        yield "The leaves' positions between segments were fixed first, from the maps, the machine and the total time."
    else:
        yield "Each segment is played forwards or backwards, whichever gives the least beam-off time."


def _dose_assumptions(dose: DoseEvidence, settings: dict) -> Iterator[str]:
    centre = ", ".join(f"{mm:z.1f}" for mm in dose.isocentre_mm)
    place = "where the CORT grid file puts it" if settings["cort"] else f"at ({centre}) mm"
    position = "head-first supine" if dose.position == "HFS" else dose.position
    yield f"The patient lies {position}, with the isocentre {place}."
    if dose.source == "matrices":
        yield f"Dose comes from the {dose.beams} given dose matrices, each for the gantry angles nearest to it."
    if dose.model:
        yield from model_assumptions(dose.model)
    else:
        if dose.source == "pencil beam":
            yield "Dose comes from an earlier, plain pencil beam with no scatter, which treats the whole body as water."
        yield "Fluence is averaged over each beamlet, so the dose does not see a leaf's exact place within one."
    yield (
        f"The maps are for one of {settings['fractions']} fractions. They were optimised on at most "
        f"{settings['sample_voxels']:,} voxels of each structure, as if each were spread evenly over its segment."
    )


def model_assumptions(model: ModelEvidence) -> Iterator[str]:
    yield (
        "Dose comes from rtalloc's pencil beam, with scatter, on fluence cells of 1.25 mm every 2° of the gantry. "
        "Nothing outside the body's outline counts, such as the couch, a mask or a bolus."
    )
    if model.ct_slices:
        yield (
            f"Depths follow the density of {counted(model.ct_slices, 'CT slice')}, on a customary curve with no "
            "overrides. The loss of electrons in lung is not modelled, so small fields read high there."
        )
    fit = model.fit
    if fit:
        fields = f"{counted(len(fit.fields_mm), 'field')} of up to {max(fit.fields_mm):g} mm"
        yield (
            f"The beam is fitted to {counted(fit.measurements, 'measurement')} in {fields}. "
            f"It is within {fit.inside_percent:.1f}% of them inside a field, and "
            f"{fit.outside_percent:.1f}% of the axis' dose at its edge and outside."
        )
    else:
        yield "The beam is a generic flattened 6 MV, fitted to open fields from pyRadPlan, and not your machine's."
    is_fitted = model.calibration and model.calibration.is_fitted
    yield (
        f"100 MU give {100 * model.beam.gy_per_mu:.3f} Gy at the isocentre, 100 mm deep in a 100 × 100 mm field"
        + (", as fitted to the start plan's RT Dose." if is_fitted else ".")
    )
