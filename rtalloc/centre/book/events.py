"""What can happen to a centre, as typed values. Whether an event makes sense for a case is for the centre to say."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from rtalloc import limits
from rtalloc.centre.settings.calendar import Day, Decision, Rules
from rtalloc.core.settings import Count, NonNegative, Positive
from rtalloc.errors import InputError, suggestion

Modality = Literal["proton", "photon", "missed"]
Id = Annotated[str, Field(min_length=1)]
_Date = date  # for use inside a class that has a field called `date`
HIGHEST_FRACTION_GY = 40  # no fraction comes near it, while any in cGy passes it


class _Stored(BaseModel):
    """A reader passes over fields that it does not know, so a later field needs only a default."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Fraction(_Stored):
    id: Id
    date: Day
    modality: Modality
    dose_gy: Positive | None = None

    @model_validator(mode="after")
    def _has_a_possible_dose(self) -> "Fraction":
        if self.dose_gy and self.modality == "missed":
            raise ValueError("a missed fraction has no dose. Leave dose_gy out")
        if self.dose_gy and self.dose_gy > HIGHEST_FRACTION_GY:
            raise ValueError(f"{self.dose_gy:g} looks like cGy, or a whole course. Give one fraction's dose in Gy")
        return self


class Delivered(_Stored):
    """One fraction, or all the new ones of a sheet, which are recorded and undone together."""

    type: Literal["delivered"] = "delivered"
    fractions: Annotated[tuple[Fraction, ...], Field(min_length=1)]
    sheet: str | None = None  # the file's name


class Capacity(_Stored):
    type: Literal["capacity"] = "capacity"
    date: Day
    until: Day | None = None  # the last day, included
    amounts: dict[str, NonNegative]  # a day, by resource

    @property
    def days(self) -> list[_Date]:
        last = self.until or self.date
        return [self.date + timedelta(days=later) for later in range((last - self.date).days + 1)]

    @model_validator(mode="after")
    def _is_complete(self) -> "Capacity":
        if not self.amounts:
            raise ValueError("give the amount of at least one resource, as in gantry_min=0")
        if not 0 < len(self.days) <= limits.CALENDAR_DAYS:
            raise ValueError(f"`until` must be on or after `date`, and within {limits.CALENDAR_DAYS} days of it")
        return self


class Withdraw(_Stored):
    type: Literal["withdraw"] = "withdraw"
    id: Id
    date: Day  # the first day with no treatment


class Decided(_Stored):
    """The keys of [[decisions]]. The reason is the entry's."""

    type: Literal["decision"] = "decision"
    id: Id
    min_proton: Count | None = None
    max_proton: Count | None = None
    min_if_any: Count | None = None
    pinned_dates: tuple[Day, ...] = ()
    blocked_dates: tuple[Day, ...] = ()

    def decision(self, reason: str) -> Decision:
        return Decision(reason=reason, **self.model_dump(exclude={"type"}))

    @model_validator(mode="after")
    def _decides_something(self) -> "Decided":
        if not self.model_dump(include=set(Rules.model_fields), exclude_defaults=True):
            raise ValueError(f"give at least one of: {', '.join(Rules.model_fields)}")
        return self


class Signed(_Stored):
    """All that later runs need of a signed result, so that they do not depend on its folder."""

    type: Literal["sign"] = "sign"
    result_hash: str
    today: Day
    promised: dict[str, int]  # proton fractions in the whole course
    proton_dates: dict[str, tuple[Day, ...]]
    photon_dates: dict[str, tuple[Day, ...]] = {}
    doses_gy: dict[str, dict[str, float]] = {}  # a fraction, by modality, where the result prescribes it
    calendar_ics: str = ""  # so that a later calendar can change or cancel its appointments


class Undo(_Stored):
    type: Literal["undo"] = "undo"
    event: Annotated[int, Field(ge=1)]


Event = Annotated[Delivered | Capacity | Withdraw | Decided | Signed | Undo, Field(discriminator="type")]


class CountsBefore(_Stored):
    """What the roster says that a course had been given when a replan came into force."""

    replan: Day
    proton: int
    photon: int | None = None  # None: what the dates leave
    missed: int = 0


class SeenCourse(_Stored):
    """What the roster said of a course that had begun."""

    start: Day
    fractions: int
    protons_only: bool = False
    delivered_proton: int | None = None
    missed: int = 0
    counts_before: tuple[CountsBefore, ...] = ()
    doses_gy: dict[str, dict[str, float]] = {}  # by column, for each plan: by its from_date, or "" for the first
    dose_files: str = ""  # a hash of a BED patient's dose and structure files


class Seen(_Stored):
    """What the case said when an event was recorded. The days before `today` stay as it described them."""

    today: Day
    treatment_days: tuple[str, ...]
    past_treatment_days: tuple[str, ...] | None = None  # before the journal began
    holidays: tuple[Day, ...] = ()
    downtime: tuple[Day, ...] = ()
    courses: dict[str, SeenCourse] = {}  # only those that the journal did not hold in this form yet


class Entry(_Stored):
    """An event, with who recorded it, when and why. Numbers count from 1."""

    number: int
    by: str
    at: datetime
    reason: str = ""
    event: Event
    seen: Seen | None = None


def in_force(entries: Sequence[Entry]) -> list[Entry]:
    """Leave out the undos and what they undid."""
    undone = {entry.event.event for entry in entries if isinstance(entry.event, Undo)}
    return [entry for entry in entries if entry.number not in undone and not isinstance(entry.event, Undo)]


def recorded_fractions(entries: Sequence[Entry]) -> dict[tuple[str, date], tuple[Fraction, int]]:
    """Return each fraction in force with its event's number, by patient and day."""
    return {
        (fraction.id, fraction.date): (fraction, entry.number)
        for entry in in_force(entries)
        if isinstance(entry.event, Delivered)
        for fraction in entry.event.fractions
    }


def require_undoable(entries: Sequence[Entry], number: int) -> None:
    if number > len(entries):
        raise InputError(f"There is no event {number}: the journal holds {len(entries)}. See `rtalloc log`.")
    event = entries[number - 1].event
    if isinstance(event, Undo):
        raise InputError(f"Event {number} is itself an undo. To bring event {event.event} back, record it again.")
    if number not in {entry.number for entry in in_force(entries)}:
        raise InputError(f"Event {number} is undone already. See `rtalloc log`.")


_TYPED: dict[str, type[_Stored]] = {
    "delivered": Fraction,
    "capacity": Capacity,
    "withdraw": Withdraw,
    "decision": Decided,
    "undo": Undo,
}


def typed_event(name: str, keys: Mapping[str, Any]) -> Event:
    """Make an event from the keys that a user typed. Values may be text, so an ID keeps its leading zeros."""
    if name not in _TYPED:
        raise InputError(f"There is no event '{name[:40]}'. {suggestion(name, [*_TYPED, 'sign'])}")
    known = [key for key in _TYPED[name].model_fields if key not in ("type", "amounts")]
    fields = {key: _split_dates(keys[key]) if key.endswith("_dates") else keys[key] for key in known if key in keys}
    unknown = [key for key in keys if key not in known]
    if name == "capacity":  # its other keys are the case's resources
        fields["amounts"] = {resource: keys[resource] for resource in unknown}
    elif unknown:
        raise InputError(f"{name}: there is no key '{unknown[0][:40]}'. {suggestion(unknown[0], known)}")
    event = _validated(name, fields)
    return Delivered(fractions=(event,)) if name == "delivered" else event


def _validated(name: str, fields: Mapping[str, Any]) -> Any:
    try:
        return _TYPED[name].model_validate(fields)
    except ValidationError as refusal:
        raise InputError("\n".join(_explained(name, error) for error in refusal.errors())) from None


def _split_dates(dates: Any) -> Any:
    """Take 2027-03-09,2027-03-10, or the same as a TOML list."""
    if not isinstance(dates, str):
        return dates
    return re.sub(r"""[][,;"']""", " ", dates).split()


def _explained(name: str, error: Any) -> str:
    key = next((part for part in reversed(error["loc"]) if isinstance(part, str)), None)
    if error["type"] == "missing":
        return f"{name}: the key `{key}` is missing. Add {key}=VALUE."
    place = f"{name}, {key}" if key else name
    if error["type"] == "value_error":
        return f"{place}: {error['ctx']['error']}."
    wanted = error["msg"].replace("Input should", "it should").partition(", unable")[0]
    return f"{place}: {wanted}, but it is {error['input']!r:.80}."
