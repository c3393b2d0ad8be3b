"""Where the leaves stand between the segments of a linked arc. Fixing that first keeps the segments independent.

Each segment is drafted in a nominal time, sweeping back the way that the last one came, and springs of rising stiffness
draw the ends of neighbouring drafts together (the alternating direction method of multipliers).
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rtalloc.arc.maths.matching import DRAFT, Candidate, Search, Segment

# In (typical fluence / bixel)². Most rounds are soft, while a draft can still change its course to suit its neighbour.
STIFFNESSES = (0.003, 0.006, *[0.012] * 8, *[0.025] * 6, 0.05, 0.1, 0.2, 0.4)
QUICK_STIFFNESSES = (0.003, 0.012, 0.012, 0.025, 0.1, 0.4)  # enough for the start of a refinement
SLACK = 1e-6  # well over the oracle's own margin, so that it can always join two borders


def choose_borders(segments: Sequence[Segment], intervals: Sequence[int], quick: bool = False) -> np.ndarray:
    """Return the leaves between each two segments in mm, as [border, left or right, row].

    Each segment is drafted in its number of `intervals`, which is then enough to get from one border to the next.
    """
    maps = np.array([segment.fluence_mu for segment in segments])
    bixel_mm = segments[0].bixel_mm
    borders_mm = np.array(
        [_at_edge(maps[index] + maps[index + 1], bixel_mm, right=index % 2 == 0) for index in range(len(maps) - 1)]
    )
    typical_mu = 2.0 ** np.round(np.log2(maps[maps > 0].mean())) if maps.any() else 1.0  # rounded: edits stay local
    searches = [Search(segment, count) for segment, count in zip(segments, intervals, strict=True)]
    drafts: list[Candidate] = []
    force = np.zeros_like(borders_mm)
    for share in QUICK_STIFFNESSES if quick else STIFFNESSES:
        stiffness = share * (typical_mu / bixel_mm) ** 2
        offsets_mm = force / stiffness
        for (before, after), border_mm, offset_mm in zip(pairwise(searches), borders_mm, offsets_mm, strict=True):
            before.pull(-1, border_mm - offset_mm, stiffness)
            after.pull(0, border_mm + offset_mm, stiffness)
        if not drafts:
            drafts = [search.race(DRAFT, leftward=index % 2 == 1) for index, search in enumerate(searches)]
        else:
            drafts = [search.improve(draft, 1, DRAFT.changes) for search, draft in zip(searches, drafts, strict=True)]
        paths = [search.trajectory(draft) for search, draft in zip(searches, drafts, strict=True)]
        ends_mm = np.array([path.leaves_at(-1) for path in paths[:-1]])
        starts_mm = np.array([path.leaves_at(0) for path in paths[1:]])
        borders_mm = (ends_mm + starts_mm) / 2
        force += stiffness * (ends_mm - borders_mm)
    return _within_reach(borders_mm.round(2), segments[0], intervals[1:-1])


def _at_edge(fluence_mu: np.ndarray, bixel_mm: float, right: bool) -> np.ndarray:
    """Return a first guess at a border, as mm [left or right, row]: one bixel open at each row's left or right edge."""
    if right:
        return -_at_edge(fluence_mu[:, ::-1], bixel_mm, right=False)[::-1]
    first = np.argmax(fluence_mu > fluence_mu.max(axis=1, keepdims=True) / 4, axis=1)
    return (np.array([first, first + 1]) - fluence_mu.shape[1] / 2) * bixel_mm


def _within_reach(borders_mm: np.ndarray, segment: Segment, intervals: Sequence[int]) -> np.ndarray:
    """Move the borders inside the map, the gap apart, and within reach of the one before."""
    machine = segment.machine
    half_mm = segment.fluence_mu.shape[1] * segment.bixel_mm / 2
    gap_mm = machine.min_gap_mm * (1 + SLACK)
    borders_mm[:, 0] = np.clip(borders_mm[:, 0], -half_mm, half_mm - gap_mm)
    borders_mm[:, 1] = np.clip(borders_mm[:, 1], borders_mm[:, 0] + gap_mm, half_mm)
    for (before_mm, border_mm), count in zip(pairwise(borders_mm), intervals, strict=True):
        reach_mm = count / machine.control_points_per_s * machine.leaf_speed_mm_s * (1 - SLACK)
        np.clip(border_mm, before_mm - reach_mm, before_mm + reach_mm, out=border_mm)
    return borders_mm
