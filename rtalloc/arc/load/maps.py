"""The maps that are matched: read from the case's files, laid on the machine's leaves, and checked."""

import numpy as np

from rtalloc import limits
from rtalloc.arc.files.arc_maps import ArcMaps
from rtalloc.arc.files.maps import read_maps
from rtalloc.arc.files.plan_template import SAME_MM
from rtalloc.arc.load.segments import segment_names
from rtalloc.arc.maths.end_stop import stops_passed_deg
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.settings.case import VmatSettings
from rtalloc.arc.wording import DELIVERY_TITLE
from rtalloc.core.inputs import Source
from rtalloc.errors import InputError
from rtalloc.notices import warn


def given_maps(settings: VmatSettings, source: Source) -> ArcMaps:
    assert settings.maps is not None
    names = [settings.maps] if isinstance(settings.maps, str) else settings.maps
    paths = [source.context.path(name) for name in names]
    maps = source.read(
        read_maps,
        paths,
        variable=settings.map_variable,
        segment_axis=settings.segment_axis,
        bixel_mm=settings.bixel_mm,
        first_angle_deg=settings.first_angle_deg,
        segment_deg=settings.segment_deg,
        encoding=settings.encoding,
    )
    for path in dict.fromkeys(paths):
        source.enter(path, "fluence maps")
    return maps


def on_machine_leaves(maps: ArcMaps, machine: Machine, refines: bool, source: Source) -> ArcMaps:
    if not machine.leaf_edges_mm:
        return maps
    edges_mm = np.array(machine.leaf_edges_mm)
    reach_mm = maps.row_edges_mm[-1]
    rows = f"the maps' {maps.fluence_mu.shape[1]} rows of {maps.bixel_mm:g} mm"
    if reach_mm > min(-edges_mm[0], edges_mm[-1]) + SAME_MM:
        fault = f"leaves cover {edges_mm[0]:g} to {edges_mm[-1]:g} mm, but {rows} reach ±{reach_mm:g} mm."
        if not refines:
            raise InputError(f"{source.context.case_file}: the machine's {fault} Use a longer field, or crop the maps.")
        warn(f"The machine's {fault} Check the targets' ends, which it may not reach.", severity="high")
        return maps.on_leaves(edges_mm)
    resampled = maps.on_leaves(edges_mm)
    if resampled is not maps and not refines:  # refinement moves the true leaves
        warn(f"The leaves do not line up with {rows}, so the maps are resampled, which blurs them.")
    return resampled


def warn_of_passing_180(maps: ArcMaps) -> None:
    for arc in maps.arcs:
        path_deg = maps.gantry_start_deg[arc[0]] + np.r_[0, np.cumsum(maps.turn_deg[arc])]
        if len(stops_passed_deg(path_deg)):
            warn(
                "The gantry cannot turn through 180°, so plan.dcm stops the arc there and goes on from the other side "
                "in another beam. For one beam, let the arc run from -180° to 180°.",
                link=DELIVERY_TITLE,
            )
            return


def check_maps(settings: VmatSettings, maps: ArcMaps, machine: Machine, source: Source) -> None:
    case = source.context.case_file
    count, rows, columns = maps.fluence_mu.shape
    names = segment_names(count)
    limits.require_within(rows, limits.MAP_ROWS, f"{case}, rows of the maps", "Give one row a leaf pair.")
    cells = columns * settings.sub_bixels
    limits.require_within(cells, limits.MAP_ROW_CELLS, f"{case}, columns × sub_bixels", "Lower `sub_bixels`.")
    if machine.min_gap_mm > 0.99 * columns * maps.bixel_mm:
        raise InputError(
            f"{case}: machine.min_gap_mm is {machine.min_gap_mm:g}, but the maps are only "
            f"{columns * maps.bixel_mm:g} mm wide. Lower it, or check `bixel_mm`."
        )
    jumps = np.flatnonzero((np.abs(maps.jump_deg) > 1e-3) & (np.diff(maps.arc_number) == 0))
    if settings.boundaries == "linked" and jumps.size:
        at = jumps[0]
        raise InputError(
            f"{case}: {names[at]} stops at {maps.gantry_stop_deg[at]:g}°, but {names[at + 1]} starts at "
            f'{maps.gantry_start_deg[at + 1]:g}°. A linked arc has no jump: fix the angles, or set boundaries = "free".'
        )
    if not maps.fluence_mu.any():
        warn("Every map is empty, so the arc delivers nothing.", severity="high")
    elif not settings.refines:
        for index in np.flatnonzero(~maps.fluence_mu.any(axis=(1, 2))):
            warn("the map is empty, so the beam stays off.", names[index])
