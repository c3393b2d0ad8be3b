"""A structure expression as a solid, and the exact volume and centroid of its part in any box.

Along z the solid is a stack of layers. Each layer is cut along y, at every vertex and crossing, into bands. Inside a
band its boundary is straight sides, and a signed integral along them gives areas, so nothing is rasterised.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numba import njit

from rtalloc.formats.dicom.structures import Slab, distinct_planes
from rtalloc.formats.expressions import Tree, inside
from rtalloc.limits import CONTOUR_PIECES, CONTOUR_PIECES_A_PLANE, require_within

_HAIR_MM = 1e-6
_CROSSING_ROUNDS = 8


@dataclass(frozen=True)
class Cells:
    """Boxes, each inside one layer, and the solid's part in each."""

    layer: np.ndarray
    box_mm: np.ndarray  # [cell, (low, high), (x, y, z)]
    share: np.ndarray  # of the box that the solid fills
    centroid_mm: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Cells":
        return Cells(self.layer[chosen], self.box_mm[chosen], self.share[chosen], self.centroid_mm[chosen])

    @property
    def size_mm(self) -> np.ndarray:
        return self.box_mm[:, 1] - self.box_mm[:, 0]

    @property
    def volume_cc(self) -> np.ndarray:
        x, y, z = self.size_mm.T
        return self.share * x * y * z / 1000


class Solid:
    def __init__(self, tree: Tree, slabs: Mapping[int, list[Slab]], what: str) -> None:
        bounds = {number: np.array([(s.low_mm, s.high_mm) for s in stack]) for number, stack in slabs.items()}
        sides, boxes, pieces = [np.empty((0, 5))], [], 0
        for low, high in pairwise(distinct_planes(np.concatenate(list(bounds.values())).ravel())):
            middle, loops = (low + high) / 2, {}
            for number, stack in slabs.items():
                index = np.searchsorted(bounds[number][:, 0], middle) - 1
                loops[number] = stack[index].loops if index >= 0 and middle < stack[index].high_mm else []
            layer = _sides(tree, loops, what)
            if len(layer):
                pieces += len(layer)
                require_within(pieces, CONTOUR_PIECES, f"{what}, pieces of contour", "Smooth or simplify it.")
                sides.append(layer)
                boxes.append([[layer[:, 2:4].min(), layer[0, 0], low], [layer[:, 2:4].max(), layer[-1, 1], high]])
        self._sides = np.concatenate(sides)
        self._starts = np.cumsum([len(layer) for layer in sides])
        self.boxes_mm = np.array(boxes).reshape(-1, 2, 3)  # one around each layer
        self.layers = self.divide(np.arange(len(boxes)), self.boxes_mm, np.ones((len(boxes), 3), int))

    def divide(self, layer: np.ndarray, boxes_mm: np.ndarray, parts: np.ndarray) -> Cells:
        """Cut each box into its number of equal parts along x, y and z, and keep those that hold some of the solid."""
        boxes_mm, parts = np.ascontiguousarray(boxes_mm), np.ascontiguousarray(parts, np.int64)
        room = int(parts.prod(axis=1).sum())
        cells = Cells(np.empty(room, np.int64), np.empty((room, 2, 3)), np.empty(room), np.empty((room, 3)))
        count = _divide(self._sides, self._starts, layer, boxes_mm, parts, *vars(cells).values())
        return Cells(*(values[:count] for values in vars(cells).values()))


def _sides(tree: Tree, loops: Mapping[int, list[np.ndarray]], what: str) -> np.ndarray:
    """One layer's boundary as rows of (y0, y1, x0, x1, sign), in order of y. The sign is 1 where the solid ends."""
    rings = [loop for group in loops.values() for loop in group]
    if not rings:
        return np.empty((0, 5))
    start, end = np.concatenate(rings), np.concatenate([part for loop in rings for part in (loop[1:], loop[:1])])
    owner = np.repeat(list(loops), [sum(map(len, group)) for group in loops.values()])
    rise = end[:, 1] - start[:, 1]
    slope = (end[:, 0] - start[:, 0]) / np.where(np.abs(rise) > 1e-12, rise, np.inf)
    cuts = np.unique(start[:, 1])
    for _ in range(_CROSSING_ROUNDS):
        first = np.searchsorted(cuts, np.minimum(start[:, 1], end[:, 1]))
        counts = np.searchsorted(cuts, np.maximum(start[:, 1], end[:, 1])) - first
        total = int(counts.sum())
        require_within(total, CONTOUR_PIECES_A_PLANE, f"{what}, pieces of contour in a plane", "Smooth or simplify it.")
        edge = np.repeat(np.arange(len(start)), counts)
        band = np.arange(total) + (first - np.cumsum(counts) + counts)[edge]
        x0, x1 = (start[edge, 0] + slope[edge] * (cuts[at] - start[edge, 1]) for at in (band, band + 1))
        order = np.lexsort((x0 + x1, band))
        edge, band, x0, x1 = edge[order], band[order], x0[order], x1[order]
        y0, y1 = cuts[band], cuts[band + 1]
        apart0, apart1 = x0[1:] - x0[:-1], x1[1:] - x1[:-1]
        crossed = np.flatnonzero((band[1:] == band[:-1]) & (np.minimum(apart0, apart1) < -_HAIR_MM))
        if not len(crossed):
            break
        cuts = np.union1d(cuts, y0[crossed] + (y1 - y0)[crossed] * apart0[crossed] / (apart0 - apart1)[crossed])
    # The even-odd rule. Each ROI crosses each band an even number of times, so one running count serves all bands.
    filled = inside(tree, lambda number: np.cumsum(owner[edge] == number) % 2 == 1).astype(float)
    sign = np.append(0.0, filled[:-1])[:total] - filled
    return np.column_stack([y0, y1, x0, x1, sign])[sign != 0]


@njit(cache=True)
def _moments(sides: np.ndarray, left: float, right: float, bottom: float, top: float) -> tuple[float, float, float]:
    """The area inside a rectangle, and its first moments about the lower left corner."""
    area = moment_x = moment_y = 0.0
    width = right - left
    for side in range(len(sides)):
        y0, y1, sign = max(sides[side, 0], bottom), min(sides[side, 1], top), sides[side, 4]
        x0, x1 = sides[side, 2] - left, sides[side, 3] - left
        if y1 <= y0 or max(x0, x1) <= 0:
            continue
        if min(x0, x1) >= width:
            strip = sign * (y1 - y0) * width
            area += strip
            moment_x += strip * width / 2
            moment_y += strip * ((y0 + y1) / 2 - bottom)
            continue
        # Clamped to the rectangle, the side is straight between the heights where it enters and leaves.
        slope = (x1 - x0) / (sides[side, 1] - sides[side, 0])
        enters = leaves = y0
        if slope != 0:
            enters = min(max(sides[side, 0] - x0 / slope, y0), y1)
            leaves = min(max(sides[side, 0] + (width - x0) / slope, y0), y1)
        heights = (y0, min(enters, leaves), max(enters, leaves), y1)
        for piece in range(3):
            low, high = heights[piece], heights[piece + 1]
            a = min(max(x0 + slope * (low - sides[side, 0]), 0.0), width)
            b = min(max(x0 + slope * (high - sides[side, 0]), 0.0), width)
            height = sign * (high - low)
            area += height * (a + b) / 2
            moment_x += height * (a * a + a * b + b * b) / 6
            moment_y += height * ((a + b) / 2 * (low - bottom) + (a + 2 * b) / 6 * (high - low))
    return area, moment_x, moment_y


@njit(cache=True)
def _divide(
    sides: np.ndarray,
    starts: np.ndarray,
    layers: np.ndarray,
    boxes: np.ndarray,
    parts: np.ndarray,
    cell_layer: np.ndarray,
    cell_box: np.ndarray,
    cell_share: np.ndarray,
    cell_centroid: np.ndarray,
) -> int:
    count = 0
    for n in range(len(boxes)):
        dx = (boxes[n, 1, 0] - boxes[n, 0, 0]) / parts[n, 0]
        dy = (boxes[n, 1, 1] - boxes[n, 0, 1]) / parts[n, 1]
        dz = (boxes[n, 1, 2] - boxes[n, 0, 2]) / parts[n, 2]
        for j in range(parts[n, 1]):
            y = boxes[n, 0, 1] + j * dy
            first, last, end = starts[layers[n]], starts[layers[n] + 1], starts[layers[n] + 1]
            while first < last:  # bisect for the first band that reaches this row
                middle = (first + last) // 2
                first, last = (middle + 1, last) if sides[middle, 1] <= y else (first, middle)
            while last < end and sides[last, 0] < y + dy:
                last += 1
            row = sides[first:last]
            for i in range(parts[n, 0]):
                x = boxes[n, 0, 0] + i * dx
                area, moment_x, moment_y = _moments(row, x, x + dx, y, y + dy)
                if area <= _HAIR_MM * min(dx, dy):
                    continue
                for k in range(parts[n, 2]):
                    z = boxes[n, 0, 2] + k * dz
                    cell_layer[count], cell_share[count] = layers[n], area / (dx * dy)
                    cell_box[count, 0, 0], cell_box[count, 0, 1], cell_box[count, 0, 2] = x, y, z
                    cell_box[count, 1, 0], cell_box[count, 1, 1], cell_box[count, 1, 2] = x + dx, y + dy, z + dz
                    cell_centroid[count, 0], cell_centroid[count, 1] = x + moment_x / area, y + moment_y / area
                    cell_centroid[count, 2] = z + dz / 2
                    count += 1
    return count
