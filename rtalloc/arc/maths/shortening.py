"""The times at which a plan is shortened, one from another. It is a heuristic: a shorter plan may exist."""

from collections.abc import Callable, Iterator

from rtalloc.arc.maths.same_dose import Attempt

LEAST_GAIN = 0.01  # of the start plan's time: a smaller one is worth no new plan
AIM = 0.8  # the share of each criterion's allowance that a plan should use, since other dose calculations differ
_STRIDE = 0.1  # of the start plan's time
_STAGES = 3  # on the way to a given time, with that itself
_HALVINGS = 4
_QUICK_ROUNDS = 6
_GIVEN_ROUNDS = 13  # for each try at a given time
_FULL_ROUNDS = 20

Shorten = Callable[[Attempt, float, int], Attempt]  # from this plan, to these seconds, in so many rounds


def towards(shorten: Shorten, start: Attempt, least_s: float, total_s: float) -> Iterator[Attempt]:
    """Yield plans on the way to a total, at it, and one beyond, which shows what more would cost."""
    total_s = max(total_s, least_s)
    stride_s = (start.time_s - total_s) / _STAGES
    latest = start
    for stage in range(1, _STAGES):
        latest = shorten(latest, start.time_s - stage * stride_s, _QUICK_ROUNDS)
        yield latest
    latest = shorten(latest, total_s, _GIVEN_ROUNDS)
    yield latest
    if AIM < _used(latest) < 2:
        yield shorten(latest, total_s, _GIVEN_ROUNDS)
    elif _used(latest) <= AIM and total_s - least_s > LEAST_GAIN * start.time_s:
        yield shorten(latest, max(total_s - _STRIDE * start.time_s, least_s), _QUICK_ROUNDS)


def shortest(shorten: Shorten, start: Attempt, least_s: float) -> Iterator[Attempt]:
    """Yield ever shorter plans until the dose differs, and then halve the times between with more care."""
    stride_s = _STRIDE * start.time_s
    close_s = LEAST_GAIN * start.time_s
    kept = latest = start  # the shortest plan within the aim, and the last one
    total_s = start.time_s
    while _used(latest) <= 1 and total_s > least_s:
        total_s = max(total_s - stride_s, least_s)
        latest = shorten(latest, total_s, _QUICK_ROUNDS)
        yield latest
        if _used(latest) <= AIM:
            kept = latest

    missed_s = max(total_s - stride_s / 2, least_s - close_s)  # more rounds may win what a few did not
    for _ in range(_HALVINGS):
        if kept.time_s - max(missed_s, least_s) <= close_s:
            return
        total_s = max((kept.time_s + missed_s) / 2, least_s)
        latest = shorten(kept, total_s, _FULL_ROUNDS)
        yield latest
        if _used(latest) <= AIM:
            kept = latest
        else:
            missed_s = total_s


def ranked(attempts: list[Attempt], start_s: float, total_s: float | None) -> list[Attempt]:
    """Return the plans that are short enough, the best first."""
    if total_s is not None:
        fitting = [attempt for attempt in attempts if attempt.time_s <= total_s]
        return sorted(fitting, key=lambda attempt: (attempt.agreement.used > 1, _used(attempt)))
    faster = [attempt for attempt in attempts if attempt.time_s <= (1 - LEAST_GAIN) * start_s]
    return sorted(faster, key=lambda attempt: (attempt.agreement.used > 1, max(_used(attempt), AIM), attempt.time_s))


def _used(attempt: Attempt) -> float:
    """With the sharper beam, a figure may take all of its allowance and still be within the aim."""
    return max(attempt.agreement.used, attempt.sharper.gamma_used, AIM * attempt.sharper.used)
