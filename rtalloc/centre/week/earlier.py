"""The earlier timetable (`--previous`)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from rtalloc.centre.book.course import Delivery, count_protons
from rtalloc.centre.week.records import WeekAnalysis
from rtalloc.core.records.saved import Saved, Share
from rtalloc.errors import InputError


@dataclass(frozen=True)
class Planned:
    """One patient in the earlier timetable."""

    value: float | None
    detail: Mapping[str, Any]
    start: date | None
    listed_on: date  # the day for which the roster's counts were
    listed_proton: int | None  # the roster's delivered_proton at the time, if the result says
    listed_photon: int | None
    fractions: Sequence[Delivery]  # all that came after those, in order of date

    def since(self, day: date, modality: str | None = None) -> list[date]:
        return [each.day for each in self.fractions if each.day >= day and modality in (None, each.modality)]


@dataclass(frozen=True)
class Earlier:
    week: date
    slots: Mapping[str, int]
    patients: Mapping[str, Planned]

    def booked(self, name: str, since: date) -> list[date]:
        return self.patients[name].since(since, "proton") if name in self.patients else []


def read_earlier(saved: Saved, kind: str) -> Earlier:
    try:
        if saved.result.kind != kind:
            raise KeyError(kind)
        found = WeekAnalysis.model_validate({key: saved.result.analysis.get(key) for key in ("calendar", "timetable")})
        bookings = {booking.name: booking for booking in (found.timetable.bookings if found.timetable else ())}
        carried: dict[str, list[Delivery]] = {share.name: [] for share in saved.result.allocation}
        for each in found.calendar.carried:
            carried[each.name].append(Delivery(each.day, each.modality, each.dose_gy))
        patients = {}
        for share in saved.result.allocation:
            past = carried[share.name]
            listed: tuple[int | None, int | None] = share.detail.get("delivered_proton"), None
            if booking := bookings.get(share.name):
                protons = count_protons(past)
                listed = booking.delivered_proton - protons, booking.delivered_photon - len(past) + protons
            dates = (
                booking.start if booking else None,
                found.calendar.carried_since.get(share.name, found.calendar.week),
            )
            patients[share.name] = Planned(share.value, share.detail, *dates, *listed, past + _timetabled(share))
        return Earlier(found.calendar.week, found.calendar.slots, patients)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{saved.folder} holds no {kind} timetable. Name the result of a weekly run.") from None


def _timetabled(share: Share) -> list[Delivery]:
    fractions = [
        Delivery(date.fromisoformat(day), modality, share.detail.get(f"{modality}_dose_gy"))
        for modality in ("proton", "photon")
        for day in share.detail[f"{modality}_dates"]
    ]
    return sorted(fractions, key=lambda each: each.day)
