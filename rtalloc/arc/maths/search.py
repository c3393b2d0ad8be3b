"""The global search for one leaf pair at a given dose rate: fresh starts, and changes to the best path so far.

Arrays and units are those of `descent`.
"""

import numpy as np

from rtalloc.arc.maths.descent import EXACT, NO_RIVAL, Row, Workspace, descend
from rtalloc.compiled import compiled


@compiled(error_model="numpy")
def search_row(
    best: np.ndarray, rate: np.ndarray, row: Row, work: Workspace, fresh: int, changes: int, leftward: float, seed: int
) -> float:
    """Improve `best` in place, and return its error. `leftward` is the share of fresh starts that sweep that way."""
    np.random.seed(seed)
    points = len(rate) + 1
    leaves = work.candidate
    tolerance = 1e-3 if points > 5 else 1e-5  # short paths are cheap, and their minima lie close together
    steps = 20 + points // 2
    least = descend(best, rate, row, work, steps, tolerance, NO_RIVAL)
    for attempt in range(fresh + changes):
        if least < EXACT:
            break
        if attempt < fresh:
            _fresh_start(leaves, rate, row, leftward)
        else:
            _copy(best, leaves)
            _change(leaves, row.reach)
        error = descend(leaves, rate, row, work, steps, tolerance, least)
        if error < least:
            least = error
            _copy(leaves, best)
    return least


@compiled(inner=True, inline="always", error_model="numpy")
def _fresh_start(leaves: np.ndarray, rate: np.ndarray, row: Row, leftward: float) -> None:
    points = len(rate) + 1
    if np.random.random() > 0.05 + 1.8 / points:  # the less time there is, the less a sweep is the answer
        _sliding_window(leaves, rate, row, _between(0.0, 2.0))
    else:
        _straight(leaves, row)
    if np.random.random() < leftward:
        for side in (0, points):
            _reverse(leaves, side, side + points - 1)


@compiled(inner=True, error_model="numpy")
def _sliding_window(leaves: np.ndarray, rate: np.ndarray, row: Row, trim: float) -> None:
    """Sweep to the right as the exact sliding window does, with its ends cut off or its pace changed to fit.

    Its clock is the fluence given so far.
    """
    target = row.target
    points = len(rate) + 1
    first, last = _extent(target)
    rises = 0.0
    for cell in range(first, last):
        rises += max(target[cell] - (target[cell - 1] if cell else 0.0), 0.0)
    total = 1e-9
    for share in rate:
        total += share
    pace = max(total / len(rate) / row.reach, (total - rises) / (last - first))  # fluence given while crossing a cell
    needed = pace * (last - first) + rises
    spare = max(needed - total, 0.0) + trim
    begin = spare * np.random.random() * min(trim, 1)
    end = needed - (spare - begin) * _between(0.5, 1.0) * min(trim, 1)
    for side in range(2):
        cell = first
        clock = 0.0
        due = begin
        for point in range(points):
            while True:  # the left leaf waits where the fluence rises, and the right one where it falls
                rise = (target[cell] if cell < last else 0.0) - (target[cell - 1] if cell else 0.0)
                wait = max(-rise if side else rise, 0.0)
                if cell == last or clock + wait + pace > due:
                    break
                cell += 1
                clock = clock + wait + pace
            leaves[side * points + point] = min(cell + max(due - clock - wait, 0.0) / pace, last)
            due += rate[min(point, points - 2)] * (end - begin) / total


@compiled(inner=True, error_model="numpy")
def _straight(leaves: np.ndarray, row: Row) -> None:
    """Move evenly from one random opening to another: a sweep, an opening or a closing."""
    points = len(leaves) // 2
    first, last = _extent(row.target)
    start_left, start_right = _random_opening(first, last)
    end_left, end_right = _random_opening(first, last)
    for point in range(points):
        along = point / (points - 1)
        leaves[point] = start_left * (1 - along) + end_left * along
        leaves[points + point] = start_right * (1 - along) + end_right * along


@compiled(inner=True, error_model="numpy")
def _change(leaves: np.ndarray, reach: float) -> None:
    """Make one random change of the kind that descent cannot find. The odds follow how often each kind pays."""
    points = len(leaves) // 2
    choice = np.random.random()
    point = int(points * np.random.random())
    other_point = int((points - 1) * np.random.random())
    if other_point >= point:
        other_point += 1
    one_side = points * int(2 * np.random.random())
    push = _between(-1.5, 1.5) * reach
    jitter = _between(0.1, 1.0) * reach
    for side in (0, points):
        first = side + min(point, other_point)
        last = side + max(point, other_point)
        if choice < 0.4:
            if choice < 0.17 or side == one_side:
                _shift(leaves, side + point, side + other_point)
        elif choice < 0.56:
            if choice < 0.46 or side == one_side:
                _reverse(leaves, first, last)
        elif choice < 0.64:
            _reverse(leaves, side, side + points - 1)
        elif choice < 0.8:
            for at in range(first, last + 1):
                leaves[at] += push
        else:
            for at in range(side, side + points):
                if choice < 0.9 or abs(at - side - point) <= 1:
                    leaves[at] += _between(-jitter, jitter)


@compiled(inner=True, error_model="numpy")
def _extent(target: np.ndarray) -> tuple[int, int]:
    """Return the edges of the cells that need fluence, or of an empty row, over which leakage is best spread."""
    first, last = len(target), 0
    for cell in range(len(target)):
        if target[cell] > 0:
            first = min(first, cell)
            last = cell + 1
    return min(first, last), max(first, last)


@compiled(inner=True, error_model="numpy")
def _between(low: float, high: float) -> float:
    """Give it floats: it is compiled anew for each whole number that it is called with."""
    return low + (high - low) * np.random.random()


@compiled(inner=True, error_model="numpy")
def _random_opening(first: int, last: int) -> tuple[float, float]:
    one = _between(float(first), float(last))
    other = _between(float(first), float(last))
    return min(one, other), max(one, other)


@compiled(inner=True, error_model="numpy")
def _copy(source: np.ndarray, destination: np.ndarray) -> None:
    for at in range(len(source)):  # assigning to a slice takes far longer to compile
        destination[at] = source[at]


@compiled(inner=True, error_model="numpy")
def _reverse(leaves: np.ndarray, first: int, last: int) -> None:
    for offset in range((last - first + 1) // 2):
        leaves[first + offset], leaves[last - offset] = leaves[last - offset], leaves[first + offset]


@compiled(inner=True, error_model="numpy")
def _shift(leaves: np.ndarray, drop: int, add: int) -> None:
    """Drop one control point's position and add one elsewhere, so that the path between runs a point early or late."""
    way = 1 if add > drop else -1
    for at in range(drop, add, way):
        leaves[at] = leaves[at + way]
