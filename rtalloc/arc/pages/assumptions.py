"""What an arc's result takes for granted."""

from collections.abc import Iterator

from rtalloc.arc.records import ArcEvidence, DoseEvidence


def assumptions(arc: ArcEvidence, settings: dict, is_refined: bool) -> Iterator[str]:
    machine = arc.machine
    yield (
        "Leaves move evenly and the dose rate is constant between control points. "
        "Both change at once, with no limit on acceleration."
    )
    if machine.transmission and arc.dose:
        opacity = f"pass {machine.transmission:.1%} of the beam, which the dose counts and matching does not,"
    else:
        opacity = "block all fluence"
    yield (
        f"Leaves {opacity} and have sharp tips, with no tongue-and-groove effect or rule against interdigitation. "
        f"A closed pair stands {machine.min_gap_mm:g} mm apart, and its leak is counted."
    )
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
    if is_refined:
        start = "the start plan" if settings["start_plan"] else "the matched arc"
        yield f"Refinement is a local search from {start}: a better or shorter plan may exist."
    if arc.credit:
        yield f"The maps: {arc.credit}"
    if arc.dose:
        yield from _dose_assumptions(arc.dose, settings)


def _dose_assumptions(dose: DoseEvidence, settings: dict) -> Iterator[str]:
    centre = ", ".join(f"{mm:z.1f}" for mm in dose.isocentre_mm)
    place = "where the CORT grid file puts it" if settings["cort"] else f"at ({centre}) mm"
    position = "head-first supine" if dose.position == "HFS" else dose.position
    yield f"The patient lies {position}, with the isocentre {place}."
    if dose.source == "matrices":
        yield f"Dose comes from the {dose.beams} given dose matrices, each for the gantry angles nearest to it."
    else:
        yield "Dose comes from the built-in pencil beam, a plain model that treats the whole body as water."
    yield "Fluence is averaged over each beamlet, so the dose does not see a leaf's exact place within one."
    yield (
        f"The maps are for one of {settings['fractions']} fractions. They were optimised on at most "
        f"{settings['sample_voxels']:,} voxels of each structure, as if each were spread evenly over its segment."
    )
