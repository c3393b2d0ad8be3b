"""One step of the leaves, MU and times down a noisy slope, inside a machine's limits.

Steps are Adam's, with Nesterov's momentum (Kingma and Ba 2015, Dozat 2016). Span, gap, least MU and the total time are
kept by projection. Leaf speed and dose rate tie leaves and MU to the times, and are priced by an augmented Lagrangian.
"""

import numpy as np

from rtalloc.arc.maths.tracks import Motion, Tracks

_MOMENTUM, _MEMORY = 0.85, 0.99  # of the slope's running mean and mean square
_MU_STEP, _TIME_STEP = 0.7, 0.05  # as shares of an interval's mean, for each unit that a leaf may step
_STIFFNESS = 3.0  # a leaf that is one unit too far pulls this many times as hard as the dose pulls a typical leaf
_PRICING = 0.1  # the share of a limit's pull that enters its price at each step
_UNIT_MM = 10.0  # about the width of a penumbra

State = dict[str, np.ndarray]


def first_state(motion: Motion, tracks: Tracks) -> State:
    state = {"steps": np.zeros(()), "pull": np.zeros(()), "rate_price": np.zeros(len(motion.mu))}
    state["speed_price"] = np.zeros(motion.leaves[:, tracks.first].shape)
    for name, values in motion._asdict().items():
        state |= {
            name: values,
            f"average_{name}": values,
            f"{name}_mean": np.zeros(values.shape),
            f"{name}_square": np.zeros(values.shape),
        }
    return state


def motion_of(state: State, prefix: str = "") -> Motion:
    return Motion(*(state[prefix + name] for name in Motion._fields))


def step(state: State, tracks: Tracks, by_leaves: np.ndarray, by_mu: np.ndarray, size: float, tighten: float) -> None:
    """Replace the state's arrays by the next. A leaf moves by about `size` units, and `tighten` stiffens the limits."""
    (leaves, mu, seconds), machine, first = motion_of(state), tracks.machine, tracks.first
    unit, unit_mu = _UNIT_MM / tracks.bixel_mm, max(float(mu.mean()), 1e-9)
    state["steps"] = state["steps"] + 1
    filled = 1 - _MEMORY ** state["steps"]
    state["pull"] = _MEMORY * state["pull"] + (1 - _MEMORY) * np.abs(by_leaves).mean() * unit
    stiffness = tighten * _STIFFNESS * state["pull"] / filled

    speed = machine.leaf_speed_mm_s / tracks.bixel_mm
    pull = state["speed_price"] + stiffness / unit**2 * (leaves[:, first + 1] - leaves[:, first])
    pull = np.sign(pull) * np.maximum(np.abs(pull) - stiffness / unit**2 * speed * seconds[:, None], 0)
    by_leaves[:, first + 1] += pull
    by_leaves[:, first] -= pull
    over_mu = mu - machine.dose_rate_mu_s * seconds
    rate_pull = np.maximum(state["rate_price"] + stiffness * leaves.shape[2] / unit_mu**2 * over_mu, 0)
    by_seconds = -speed * np.abs(pull).sum(axis=(0, 2)) - machine.dose_rate_mu_s * rate_pull
    state["speed_price"] = state["speed_price"] + _PRICING * (pull - state["speed_price"])
    state["rate_price"] = state["rate_price"] + _PRICING * (rate_pull - state["rate_price"])

    def direction(name: str, slope: np.ndarray, alike: bool = False) -> np.ndarray:
        mean = state[f"{name}_mean"] = _MOMENTUM * state[f"{name}_mean"] + (1 - _MOMENTUM) * slope
        square = state[f"{name}_square"] = _MEMORY * state[f"{name}_square"] + (1 - _MEMORY) * slope**2
        typical = np.sqrt((square.mean() if alike else square) / filled)
        return size * (_MOMENTUM * mean + (1 - _MOMENTUM) * slope) / (typical + 1e-300)

    state["leaves"] = tracks.confined(leaves - unit * direction("leaves", by_leaves))
    state["mu"] = np.maximum(mu - _MU_STEP * unit_mu * direction("mu", by_mu + rate_pull), tracks.least_mu)
    spare_s = seconds - tracks.least_s
    if (can_give := spare_s > 1e-9).any():
        moved_s = _TIME_STEP * seconds.mean() * direction("seconds", by_seconds - by_seconds[can_give].mean(), True)
        state["seconds"] = tracks.least_s + _on_simplex(spare_s - moved_s, spare_s.sum())


def _on_simplex(values: np.ndarray, total: float) -> np.ndarray:
    """Return the nearest values that are not negative and have this sum."""
    excess = (np.cumsum(np.sort(values)[::-1]) - total) / np.arange(1, len(values) + 1)
    return np.maximum(values - excess.max(), 0)
