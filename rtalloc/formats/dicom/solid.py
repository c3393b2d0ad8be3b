"""A structure expression as a solid, and the exact volume and centroid of its part in any box.

Along z, the normal of its contours, the solid is a stack of layers. Each layer is cut along y, at every vertex and
crossing, into bands. Inside a band its boundary is straight sides, and a signed integral along them gives areas.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from rtalloc.compiled import compiled
from rtalloc.formats.dicom.contours import SAME_PLANE_MM, distinct_planes
from rtalloc.formats.dicom.grid import turned_boxes
from rtalloc.formats.dicom.structures import Slab, Stack
from rtalloc.formats.dicom.write import mask_loops
from rtalloc.formats.expressions import Tree, inside
from rtalloc.limits import CONTOUR_PIECES, CONTOUR_PIECES_A_PLANE, require_within

_HAIR_MM = 1e-6
_CROSSING_ROUNDS = 8
_RESLICED_CELLS = (160, 160, 120)


@dataclass(frozen=True)
class Cells:
    """Boxes, each inside one layer, and the solid's part in each."""

    layer: np.ndarray
    box_mm: np.ndarray  # [cell, (low, high), (x, y, z)]
    share: np.ndarray  # of the box that the solid fills
    centroid_mm: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Cells":
        """`chosen` is a mask [cell]."""
        return Cells(
            *(field.compress(chosen, axis=0) for field in (self.layer, self.box_mm, self.share, self.centroid_mm))
        )

    @cached_property
    def size_mm(self) -> np.ndarray:
        return self.box_mm[:, 1] - self.box_mm[:, 0]

    @cached_property
    def width_mm(self) -> float:
        """Of the widest cell, in the contours' plane."""
        return max((self.box_mm[:, 1, axis] - self.box_mm[:, 0, axis]).max(initial=0) for axis in (0, 1))

    @property
    def is_cut(self) -> np.ndarray:
        return self.share <= 1 - 1e-9

    @cached_property
    def volume_cc(self) -> np.ndarray:
        x, y, z = self.size_mm.T
        return self.share * x * y * z / 1000


class Solid:
    """Boxes and cells are in coordinates along the rows of `axes`: those of its largest member."""

    def __init__(self, tree: Tree, stacks: Mapping[int, Stack], what: str) -> None:
        self.axes = max(stacks.values(), key=_size_mm).axes
        slabs = {
            number: stack.slabs if stack.axes is self.axes else Solid(0, {0: stack}, what).resliced(self.axes)
            for number, stack in stacks.items()
        }
        bounds = {n: np.array([(s.low_mm, s.high_mm) for s in stack]).reshape(-1, 2) for n, stack in slabs.items()}
        limits_mm = np.concatenate(list(bounds.values()))
        rounding_mm = min(SAME_PLANE_MM, 0.4 * np.diff(limits_mm).min())
        sides, boxes, pieces = [np.empty((0, 5))], [], 0
        for low, high in pairwise(distinct_planes(limits_mm.ravel(), rounding_mm)):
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
        self.volume_cc = float(self.layers.volume_cc.sum())

    def divide(self, layer: np.ndarray, boxes_mm: np.ndarray, parts: np.ndarray) -> Cells:
        """Cut each box into its number of equal parts along x, y and z, and keep those that hold some of the solid."""
        boxes_mm, parts = np.ascontiguousarray(boxes_mm), np.ascontiguousarray(parts, np.int64)
        room = int((parts[:, 0] * parts[:, 1] * parts[:, 2]).sum())
        return Cells(*_divide(self._sides, self._starts, layer, boxes_mm, parts, room))

    def holds(self, points_mm: np.ndarray) -> np.ndarray:
        """Which of the points [point, (x, y, z)], in the solid's own coordinates, are inside."""
        layers = np.searchsorted(self.boxes_mm[:, 0, 2], points_mm[:, 2], "right") - 1
        return _holds(self._sides, self._starts, self.boxes_mm, layers, np.ascontiguousarray(points_mm))

    def bounds_mm(self, axes: np.ndarray) -> np.ndarray:
        """The lowest and the highest corner of a box around it, along other axes."""
        boxes_mm = turned_boxes(self.boxes_mm, axes @ self.axes.T)
        return np.array([boxes_mm[:, 0].min(axis=0), boxes_mm[:, 1].max(axis=0)])

    def mask(self, axes: np.ndarray, x_mm: np.ndarray, y_mm: np.ndarray, z_mm: np.ndarray) -> np.ndarray:
        """Which points of a lattice along other axes are inside, as [z, y, x]."""
        turn = axes @ self.axes.T
        plane_mm = (x_mm[:, None] * turn[0] + y_mm[:, None, None] * turn[1]).reshape(-1, 3)
        return np.array([self.holds(plane_mm + z * turn[2]) for z in z_mm]).reshape(len(z_mm), len(y_mm), len(x_mm))

    def resliced(self, axes: np.ndarray) -> list[Slab]:
        """As thin slabs along other axes, for an expression whose members were drawn on different images."""
        if not len(self.boxes_mm):
            return []
        (low_mm, high_mm), slabs = self.bounds_mm(axes), []
        step_mm = (high_mm - low_mm) / _RESLICED_CELLS
        x_mm, y_mm, z_mm = (low_mm[axis] + step_mm[axis] * np.arange(0.5, _RESLICED_CELLS[axis]) for axis in range(3))
        for z in z_mm[:, None]:
            loops = mask_loops(self.mask(axes, x_mm, y_mm, z), x_mm, y_mm, z)
            slabs.append(Slab(z[0] - step_mm[2] / 2, z[0] + step_mm[2] / 2, [loop[:, :2] for loop in loops]))
        return slabs


def _size_mm(stack: Stack) -> float:
    return stack.slabs[-1].high_mm - stack.slabs[0].low_mm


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


@compiled(inner=True, forceinline=True)
def _row(sides: np.ndarray, starts: np.ndarray, layer: int, bottom: float, top: float) -> tuple[int, int]:
    """The first and the end of the sides of a layer's bands that reach between two heights."""
    first = starts[layer]
    beyond = starts[layer + 1]
    while first < beyond:  # by bisection: numba takes a second to compile its searchsorted
        middle = (first + beyond) // 2
        if sides[middle, 1] <= bottom:
            first = middle + 1
        else:
            beyond = middle
    end = first
    while end < starts[layer + 1] and sides[end, 0] < top:
        end += 1
    return first, end


@compiled
def _holds(
    sides: np.ndarray, starts: np.ndarray, boxes: np.ndarray, layers: np.ndarray, points: np.ndarray
) -> np.ndarray:
    held = np.zeros(len(points), np.bool_)
    for n in range(len(points)):
        x, y, z, layer = points[n, 0], points[n, 1], points[n, 2], layers[n]
        if layer < 0 or z >= boxes[layer, 1, 2] or not boxes[layer, 0, 0] <= x < boxes[layer, 1, 0]:
            continue
        first, end = _row(sides, starts, layer, y, np.nextafter(y, np.inf))
        for k in range(first, end):
            if sides[k, 2] + (sides[k, 3] - sides[k, 2]) * (y - sides[k, 0]) / (sides[k, 1] - sides[k, 0]) > x:
                held[n] = not held[n]
    return held


@compiled(inner=True, forceinline=True)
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


@compiled
def _divide(
    sides: np.ndarray, starts: np.ndarray, layers: np.ndarray, boxes: np.ndarray, parts: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    count = 0
    cell_layer, cell_share = np.empty(room, np.int64), np.empty(room)
    cell_box, cell_centroid = np.empty((room, 2, 3)), np.empty((room, 3))
    for n in range(len(boxes)):
        dx = (boxes[n, 1, 0] - boxes[n, 0, 0]) / parts[n, 0]
        dy = (boxes[n, 1, 1] - boxes[n, 0, 1]) / parts[n, 1]
        dz = (boxes[n, 1, 2] - boxes[n, 0, 2]) / parts[n, 2]
        for j in range(parts[n, 1]):
            y = boxes[n, 0, 1] + j * dy
            first, end = _row(sides, starts, layers[n], y, y + dy)
            row = sides[first:end]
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
    return cell_layer[:count], cell_box[:count], cell_share[:count], cell_centroid[:count]
