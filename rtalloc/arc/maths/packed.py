"""A dose matrix packed for quick products: blocks of neighbouring voxels, which share most of their beamlets.

An entry holds one beamlet's dose in all voxels of a block, as bytes times one scale. That rounds each dose by at most
0.2% of the entry's largest, up as often as down, and a voxel's dose is a sum of thousands of them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtalloc.arc.maths.lanes import LANES, add_scaled, dot, load, store
from rtalloc.compiled import compiled


class Packed(NamedTuple):
    starts: np.ndarray  # [block + 1], into the entries
    columns: np.ndarray  # [entry]
    scales: np.ndarray  # [entry]
    values: np.ndarray  # [entry, lane]


def neighbour_blocks(places: np.ndarray) -> np.ndarray:
    """Return the points of places [point, axis] as compact blocks [block, lane], with -1 in the lanes left over."""
    pending = [np.arange(len(places))]
    blocks = []
    while pending:
        points = pending.pop()
        if len(points) <= LANES:
            blocks.append(np.r_[points, np.full(LANES - len(points), -1)])
        else:
            widest_axis = places[points].std(axis=0).argmax()
            ordered = points[np.argsort(places[points, widest_axis], kind="stable")]
            pending += np.split(ordered, [(len(points) + LANES) // (2 * LANES) * LANES])
    return np.array(blocks)


def pack(beams: Iterable[tuple[sparse.csr_array, np.ndarray]], blocks: np.ndarray) -> Packed:
    """Pack beams, each a matrix [voxel, beamlet] and its beamlets' columns. `blocks` holds rows of the matrices."""
    parts = [
        _pack_beam(matrix.indptr, matrix.indices, matrix.data, columns.astype(np.uint32), blocks)
        for matrix, columns in beams
    ]
    starts = np.sum([part[0] for part in parts], axis=0)
    size = starts[-1]
    free = starts[:-1].copy()  # the next free entry of each block
    whole = Packed(starts, np.empty(size, np.uint32), np.empty(size, np.float32), np.empty((size, LANES), np.uint8))
    parts.reverse()
    while parts:  # each is freed once it has moved
        _move(Packed(*parts.pop()), whole, free)
    return whole


@compiled(nogil=True)
def block_dose(matrix: Packed, block: int, mu: np.ndarray, dose: np.ndarray) -> None:
    """Write one block's row of dose [block, lane]."""
    _, columns, scales, values = matrix
    dose[block] = 0
    even = odd = load(dose, block)  # two sums, so that neither waits for the other
    first, stop = matrix.starts[block], matrix.starts[block + 1]
    for entry in range(np.uint64(first), np.uint64(stop)):  # unsigned: no test for an index below 0
        even, odd = odd, add_scaled(even, load(values, entry), scales[entry] * mu[columns[entry]])
    store(dose, block, add_scaled(even, odd, np.float32(1)))


@compiled(nogil=True)
def add_block_slope(matrix: Packed, block: int, by_dose: np.ndarray, by_mu: np.ndarray) -> None:
    """Add to the slope by each beamlet's MU what one block's by_dose [lane] gives."""
    _, columns, scales, values = matrix
    slope = load(by_dose, 0)
    for entry in range(np.uint64(matrix.starts[block]), np.uint64(matrix.starts[block + 1])):
        by_mu[columns[entry]] += scales[entry] * dot(load(values, entry), slope)


@compiled(nogil=True)
def _pack_beam(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, beamlet_columns: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields of `Packed`, for one beam's CSR matrix."""
    most = min(len(data), len(blocks) * len(beamlet_columns))
    columns = np.empty(most, np.uint32)
    scales = np.empty(most, np.float32)
    values = np.empty((most, LANES), np.uint8)
    starts = np.zeros(len(blocks) + 1, np.int64)
    dense = np.zeros((len(beamlet_columns), LANES), np.float32)  # one block's doses
    largest = np.zeros(len(beamlet_columns), np.float32)
    count = 0
    for block in range(len(blocks)):
        for lane in range(LANES):
            row = blocks[block, lane]
            if row >= 0:
                for at in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                    lit = np.uint32(indices[at])
                    dense[lit, lane] = data[at]
                    largest[lit] = max(largest[lit], np.float32(data[at]))
        for beamlet in range(len(largest)):
            if largest[beamlet] > 1e-30:
                columns[count] = beamlet_columns[beamlet]
                scales[count] = largest[beamlet] / 255
                factor = np.float32(255) / largest[beamlet]
                for lane in range(LANES):
                    values[count, lane] = np.int32(dense[beamlet, lane] * factor + np.float32(0.5))
                    dense[beamlet, lane] = 0
                largest[beamlet] = 0
                count += 1
        starts[block + 1] = count
    return starts, columns[:count].copy(), scales[:count].copy(), values[:count].copy()


@compiled
def _move(part: Packed, whole: Packed, free: np.ndarray) -> None:
    """Copy one beam's entries to the free places of their blocks."""
    for block in range(len(free)):
        for entry in range(part.starts[block], part.starts[block + 1]):
            to = free[block] + entry - part.starts[block]
            whole.columns[to] = part.columns[entry]
            whole.scales[to] = part.scales[entry]
            for lane in range(LANES):
                whole.values[to, lane] = part.values[entry, lane]
        free[block] += part.starts[block + 1] - part.starts[block]
