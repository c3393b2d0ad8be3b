"""What can happen to a centre, as the journal stores it. Whether an event makes sense is for the centre to say.

A course has a *key* that never changes: the patient's ID, or the ID and a number for a later course. An event holds the
ID as it was typed and, in `course`, the key where that differs.
"""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from rtalloc import limits
from rtalloc.centre.settings.calendar import Day, Decision, Rules

Modality = Literal["proton", "photon", "missed"]
Cells = dict[str, float | str]  # a roster row's filled cells, by column. Dates are in ISO form
_Date = date  # for use inside a class that has a field called `date`
_Time = time
HIGHEST_FRACTION_GY = 40  # no fraction comes near it, while any in cGy passes it
OWN_FRACTION = timedelta(hours=2)  # rows or ticks closer than this are one fraction
NO_MAXIMUM = limits.COURSE_FRACTIONS  # no course is longer


class _Stored(BaseModel):
    """A reader passes over fields that it does not know, so a later field needs only a default."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class OfCourse(_Stored):
    id: str
    course: str = ""

    @property
    def key(self) -> str:
        return self.course or self.id


class Fraction(OfCourse):
    date: _Date
    modality: Modality
    dose_gy: float | None = None
    time: _Time | None = None
    is_gap: bool = False  # taken as missed because an export passed over the day, so a later row overrules it


class Coverage(_Stored):
    """The days and the machines for which an export lists every treated fraction."""

    first: date
    last: date
    modalities: tuple[Modality, ...]


class Delivered(_Stored):
    """One fraction, or all the new ones of a sheet."""

    type: Literal["delivered"] = "delivered"
    fractions: tuple[Fraction, ...]
    sheet: str | None = None  # the file's name
    covers: Coverage | None = None


class Capacity(_Stored):
    type: Literal["capacity"] = "capacity"
    date: _Date
    until: _Date | None = None  # the last day, included
    amounts: dict[str, float] = {}  # a day, by resource
    more: dict[str, float] = {}  # added to what each day has
    down: bool = False  # the days are lost, whatever they had

    @property
    def last_day(self) -> _Date:
        return self.until or self.date

    @property
    def days(self) -> list[_Date]:
        return [self.date + timedelta(days=later) for later in range((self.last_day - self.date).days + 1)]

    @property
    def gives_any(self) -> bool:
        return any([*self.amounts.values(), *self.more.values()])

    @property
    def resources(self) -> set[str]:
        """Those that it needs to exist."""
        return set() if self.down else {*self.amounts, *self.more}


class Withdraw(OfCourse):
    type: Literal["withdraw"] = "withdraw"
    date: _Date  # the first day with no treatment


class Extra(OfCourse):
    """One more fraction on that day for this patient alone."""

    type: Literal["extra"] = "extra"
    date: _Date


class Decided(OfCourse):
    """The keys of [[decisions]]. The reason is the entry's."""

    type: Literal["decision"] = "decision"
    min_proton: int | None = None
    max_proton: int | None = None
    min_if_any: int | None = None
    pinned_dates: tuple[date, ...] = ()
    blocked_dates: tuple[date, ...] = ()

    def decision(self, name: str, reason: str) -> Decision:
        return Decision(id=name, reason=reason, **self.model_dump(include=set(Rules.model_fields)))


class Rows(_Stored):
    """A course as a roster gives it: the first plan's row, then one for each replan."""

    id: str
    rows: tuple[Cells, ...]


class Refer(_Stored):
    type: Literal["refer"] = "refer"
    courses: dict[str, Rows]  # by key
    sheet: str | None = None


class Amend(OfCourse):
    type: Literal["amend"] = "amend"
    changes: Cells = {}  # an empty text clears the cell
    from_date: date | None = None  # the day from which changed doses hold
    new_id: str | None = None


class SignedSlots(_Stored):
    """One patient's clock times."""

    room: str
    length_s: int
    times: tuple[time, ...]  # one for each proton date


class SignedCalendar(_Stored):
    """What a later calendar file needs besides, to change or cancel the signed file's events."""

    time_zone: str | None = None  # None: the times were local
    firm_until: Day
    diagnoses: dict[str, str] = {}
    sequences: dict[str, int] = {}  # by UID, where above 0
    cancelled: dict[str, Day] = {}  # by UID
    second_today: tuple[str, ...] = ()  # those whose fraction on the first day is their second of that day


class Signed(_Stored):
    """All that later runs need of a signed result, so that they do not depend on its folder."""

    type: Literal["sign"] = "sign"
    result_hash: str
    today: Day
    promised: dict[str, int]  # proton fractions in the whole course
    proton_dates: dict[str, tuple[Day, ...]]
    photon_dates: dict[str, tuple[Day, ...]] = {}
    doses_gy: dict[str, dict[str, float]] = {}  # a fraction, by modality, where the result prescribes it
    lent: dict[str, int] = {}  # so many of the last proton dates are not promised
    bed_gy: dict[str, float] = {}  # the tumour's, in the whole course
    courses: dict[str, str] = {}  # the key of each course that is listed under another name than its key
    slots: dict[str, SignedSlots] = {}  # of those whose room has a clock
    past_until: dict[str, time] = {}  # by room: how much of `today` was over
    calendar: SignedCalendar | None = None  # a result leaves it out, since a UID is made from a real name

    def key_of(self, name: str) -> str:
        return self.courses.get(name, name)


class Undo(_Stored):
    type: Literal["undo"] = "undo"
    event: int
    fractions: tuple[Fraction, ...] = ()  # only these of the event's, if any are named


class Omitted(_Stored):
    """Stands for an event that was not read, because it bears only on closed courses. It is never recorded."""

    type: Literal["omitted"] = "omitted"


Event = Annotated[
    Delivered | Capacity | Withdraw | Extra | Decided | Refer | Amend | Signed | Undo | Omitted,
    Field(discriminator="type"),
]


class CountsBefore(_Stored):
    """What the roster says that a course had been given when a replan came into force."""

    replan: date
    proton: int
    photon: int | None = None  # None: what the dates leave
    missed: int = 0


class SeenCourse(_Stored):
    """What a course's rows meant under the case and its files. The doses are there once it has begun."""

    start: date
    fractions: int
    latest_start: date | None = None
    weekdays: tuple[str, ...] | None = None  # None: the calendar's
    protons_only: bool = False
    uses: dict[str, float] = {}  # by one proton fraction
    delivered_proton: int | None = None
    missed: int = 0
    counts_before: tuple[CountsBefore, ...] = ()
    doses_gy: dict[str, dict[str, float]] = {}  # by column, for each plan: by its from_date, or "" for the first
    dose_files: str = ""  # a hash of a BED patient's dose and structure files


class Closure(_Stored):
    last_day: date
    is_confirmed: bool  # no fraction of it was assumed, so that no export can add to it


class Seen(_Stored):
    """What goes into the book with an event. It stands even if the event is undone: it was so.

    The days before `today` stay as the case then described them. Courses are given by their keys.
    """

    today: date
    treatment_days: tuple[str, ...]
    past_treatment_days: tuple[str, ...] | None = None  # before the journal began
    holidays: tuple[date, ...] = ()
    holidays_ahead: tuple[date, ...] | None = None  # from `today` on. None: the entry does not say
    downtime: tuple[date, ...] = ()
    listed: dict[str, Rows | None] = {}  # the roster's new and edited rows. None: they were removed
    dropped: tuple[str, ...] = ()  # removed from the roster before anything was on record for them
    courses: dict[str, SeenCourse] = {}  # only those that the journal did not hold in this form yet
    counted_until: dict[str, date] = {}  # where a roster's counts end before the day on which they were first seen
    reopened: tuple[str, ...] = ()
    closed: dict[str, Closure] = {}
    open_since: int = 1  # earlier deliveries and signatures are all of closed courses


class Entry(_Stored):
    """An event, with who recorded it, when and why. Numbers count from 1."""

    number: int
    by: str
    at: datetime
    reason: str = ""
    event: Event
    seen: Seen


def same_fraction(one: time | None, other: time | None) -> bool:
    """Tell whether two records of one day could be of one fraction."""
    if one is None or other is None:
        return True
    return abs(datetime.combine(date.min, one) - datetime.combine(date.min, other)) < OWN_FRACTION


def undone_by(entries: Sequence[Entry]) -> dict[int, int]:
    """Return the number of each event that was undone whole, with that of its undo."""
    undos = ((entry.number, entry.event) for entry in entries if isinstance(entry.event, Undo))
    return {undo.event: number for number, undo in undos if not undo.fractions}


def in_force(entries: Sequence[Entry]) -> list[Entry]:
    """Leave out the undos and what they undid."""
    undone = undone_by(entries)
    taken_back: dict[int, set[Fraction]] = {}
    for entry in entries:
        if isinstance(entry.event, Undo) and entry.event.fractions:
            taken_back.setdefault(entry.event.event, set()).update(entry.event.fractions)
    standing = (entry for entry in entries if entry.number not in undone and not isinstance(entry.event, Undo))
    return [_without(entry, taken_back[entry.number]) if entry.number in taken_back else entry for entry in standing]


def _without(entry: Entry, fractions: set[Fraction]) -> Entry:
    if not isinstance(entry.event, Delivered):
        return entry
    left = tuple(fraction for fraction in entry.event.fractions if fraction not in fractions)
    return entry.model_copy(update={"event": entry.event.model_copy(update={"fractions": left})})


def keys_in(event: Event) -> set[str]:
    """Return the courses that an event names."""
    match event:
        case Delivered() | Undo():
            return {fraction.key for fraction in event.fractions}
        case Signed():
            return set(map(event.key_of, event.proton_dates))
        case Refer():
            return set(event.courses)
        case OfCourse():
            return {event.key}
    return set()
