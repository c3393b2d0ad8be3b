"""One step of the leaves, MU and times down a noisy slope, inside a machine's limits.

Steps are Adam's, with Nesterov's momentum (Kingma and Ba 2015, Dozat 2016). Span, gap, least MU and the total time are
kept by projection. Leaf speed, dose rate and the gantry's acceleration depend on the times, and are priced by an
augmented Lagrangian.
"""

import numpy as np

from rtalloc.arc.maths.pace import USED_ACCELERATION
from rtalloc.arc.maths.tracks import Motion, Tracks

_MOMENTUM = 0.85  # of the slope's running mean
_MEMORY = 0.99  # of its running mean square
_MU_STEP = 0.7  # as a share of an interval's mean, for each unit that a leaf may step
_TIME_STEP = 0.05  # likewise
_STIFFNESS = 3.0  # a leaf that is one unit too far pulls this many times as hard as the dose pulls a typical leaf
_GANTRY_STIFFNESS = 0.1  # as a share of that of all tracks, for a change of speed that is twice its limit
_PRICING = 0.1  # the share of a limit's pull that enters its price at each step
_UNIT_MM = 10.0  # about the width of a penumbra

State = dict[str, np.ndarray]  # named arrays, as the cache holds them; they are replaced, never changed


def first_state(motion: Motion, tracks: Tracks) -> State:
    state = {
        "steps": np.zeros(()),
        "pull": np.zeros(()),  # the running mean of the dose's pull on a leaf
        "rate_price": np.zeros(len(motion.mu)),
        "gantry_price": np.zeros(len(motion.mu)),
        "speed_price": np.zeros(motion.leaves[:, tracks.first].shape),
    }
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
    leaves, mu, seconds = motion_of(state)
    machine = tracks.machine
    unit = _UNIT_MM / tracks.bixel_mm
    unit_mu = max(float(mu.mean()), 1e-9)
    speed = machine.leaf_speed_mm_s / tracks.bixel_mm
    state["steps"] = state["steps"] + 1
    state["pull"] = _MEMORY * state["pull"] + (1 - _MEMORY) * np.abs(by_leaves).mean() * unit
    stiffness = tighten * _STIFFNESS * state["pull"] / _filled(state)

    speed_pull = _speed_pull(state, tracks.first, speed, stiffness / unit**2)
    rate_pull = _rate_pull(state, machine.dose_rate_mu_s, stiffness * leaves.shape[2] / unit_mu**2)
    by_leaves[:, tracks.first + 1] += speed_pull
    by_leaves[:, tracks.first] -= speed_pull
    by_seconds = -speed * np.abs(speed_pull).sum(axis=(0, 2)) - machine.dose_rate_mu_s * rate_pull
    by_seconds += tracks.speed_changes_slope(seconds, _gantry_pull(state, tracks, stiffness * leaves.shape[2]))

    state["leaves"] = tracks.confined(leaves - unit * _adam(state, "leaves", by_leaves, size))
    state["mu"] = np.maximum(mu - _MU_STEP * unit_mu * _adam(state, "mu", by_mu + rate_pull, size), tracks.least_mu)
    spare_s = seconds - tracks.least_s
    has_spare = spare_s > 1e-9
    if has_spare.any():
        slope = by_seconds - by_seconds[has_spare].mean()
        moved_s = _TIME_STEP * seconds.mean() * _adam(state, "seconds", slope, size, one_scale=True)
        state["seconds"] = tracks.least_s + _on_simplex(spare_s - moved_s, spare_s.sum())


def _speed_pull(state: State, first: np.ndarray, speed: float, stiffness: float) -> np.ndarray:
    """Return the speed limit's pull on each move, as [bank, interval, track], and update its price.

    `speed` is in bixels a second.
    """
    leaves = state["leaves"]
    pull = state["speed_price"] + stiffness * (leaves[:, first + 1] - leaves[:, first])
    pull = np.sign(pull) * np.maximum(np.abs(pull) - stiffness * speed * state["seconds"][:, None], 0)
    state["speed_price"] = state["speed_price"] + _PRICING * (pull - state["speed_price"])
    return pull


def _rate_pull(state: State, dose_rate_mu_s: float, stiffness: float) -> np.ndarray:
    """Return the dose rate limit's pull on each interval's MU, and update its price."""
    over_mu = state["mu"] - dose_rate_mu_s * state["seconds"]
    pull = np.maximum(state["rate_price"] + stiffness * over_mu, 0)
    state["rate_price"] = state["rate_price"] + _PRICING * (pull - state["rate_price"])
    return pull


def _gantry_pull(state: State, tracks: Tracks, stiffness: float) -> np.ndarray:
    """Return the acceleration limit's pull on each change of the gantry's speed, and update its price."""
    stiffness *= _GANTRY_STIFFNESS
    pull = state["gantry_price"] + stiffness * tracks.speed_changes(state["seconds"])
    pull = np.sign(pull) * np.maximum(np.abs(pull) - stiffness * USED_ACCELERATION, 0)
    state["gantry_price"] = state["gantry_price"] + _PRICING * (pull - state["gantry_price"])
    return pull


def _adam(state: State, name: str, slope: np.ndarray, size: float, one_scale: bool = False) -> np.ndarray:
    """Update the running means of this part of the motion, and return its uphill step, of about `size`."""
    mean = _MOMENTUM * state[f"{name}_mean"] + (1 - _MOMENTUM) * slope
    square = _MEMORY * state[f"{name}_square"] + (1 - _MEMORY) * slope**2
    state[f"{name}_mean"] = mean
    state[f"{name}_square"] = square
    typical = np.sqrt((square.mean() if one_scale else square) / _filled(state))
    return size * (_MOMENTUM * mean + (1 - _MOMENTUM) * slope) / (typical + 1e-300)


def _filled(state: State) -> np.ndarray:
    """Return the share of its true size that a running mean has reached, since it began at 0."""
    return 1 - _MEMORY ** state["steps"]


def _on_simplex(values: np.ndarray, total: float) -> np.ndarray:
    """Return the nearest values that are not negative and have this sum."""
    excess = (np.cumsum(np.sort(values)[::-1]) - total) / np.arange(1, len(values) + 1)
    return np.maximum(values - excess.max(), 0)
