"""A centre in memory: its patients as the roster lists them, with the past that the journal gives each."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from rtalloc.bed.candidate import Candidate
from rtalloc.centre.book.events import Entry, Seen, SeenCourse
from rtalloc.centre.book.history import History
from rtalloc.centre.book.past import Past, read_past
from rtalloc.centre.book.roster import Listing
from rtalloc.centre.records.reasons import Cause
from rtalloc.centre.records.result import CourseRule
from rtalloc.centre.settings.case import CentreSettings
from rtalloc.ntcp.risks import Risks, Stage

Doses = dict[str, float]  # in Gy, by organ and modality


@dataclass(frozen=True)
class Patient:
    listing: Listing
    diagnosis: str
    rule: CourseRule
    uses: np.ndarray  # by one proton fraction, in the order of the case's resources
    seen: SeenCourse  # as the roster has it now
    risks: Risks | None = None  # its plans are the `overwritten` ones, then the roster's rows
    overwritten: tuple[tuple[str, Doses], ...] = ()  # the doses that the journal saw for a plan, where they differ
    bed: Candidate | None = None

    @property
    def name(self) -> str:
        return self.listing.name

    def risks_in(self, stages: tuple[Stage, ...]) -> Risks:
        """Return the risks with so many fractions under each plan. What-ifs share their curves."""
        assert self.risks
        if stages not in self._staged_risks:
            self._staged_risks[stages] = self.risks.with_stages(stages)
        return self._staged_risks[stages]

    @cached_property
    def _staged_risks(self) -> dict[tuple[Stage, ...], Risks]:
        return {}


@dataclass(frozen=True, eq=False)
class Centre:
    settings: CentreSettings  # a short form's too
    case_file: Path
    history: History
    patients: Mapping[str, Patient]
    pasts: Mapping[str, Past]
    # For what-ifs:
    without: Collection[Cause] = ()  # taken away from today on
    extra_capacity: Mapping[date, np.ndarray] = field(default_factory=dict)
    start: Mapping[str, int] = field(default_factory=dict)  # amounts to begin the search from
    trial_s: float | None = None  # only the counts are wanted, and within this time

    @classmethod
    def of(cls, settings: CentreSettings, case_file: Path, history: History, patients: Mapping[str, Patient]) -> Self:
        pasts = {name: read_past(history, name, patient.seen, patient.uses) for name, patient in patients.items()}
        return cls(settings, case_file, history, patients, pasts)

    def with_entries(self, entries: Sequence[Entry]) -> Self:
        history = History.of(self.settings, entries, self.today)
        return replace(self.of(self.settings, self.case_file, history, self.patients), start=self.start)

    @property
    def today(self) -> date:
        return self.history.gantry.today

    @property
    def entries(self) -> Sequence[Entry]:
        return self.history.entries

    @property
    def unconfirmed(self) -> list[tuple[str, date, str]]:
        """The past fractions that nobody has recorded, each with the modality assumed."""
        return [(name, past.day, past.modality) for name, own in self.pasts.items() for past in own.unconfirmed]

    def seen(self) -> Seen:
        """Return what a new entry must keep of the case."""
        calendar = self.settings.calendar
        last_noted = {name: notes[-1].course for name, notes in self.history.notes.items()}
        begun = {
            name: patient.seen
            for name, patient in self.patients.items()
            if patient.seen.start <= self.today or name in last_noted
        }
        return Seen(
            today=self.today,
            treatment_days=tuple(calendar.treatment_days),
            past_treatment_days=None if self.entries else tuple(self.history.past_treatment_days),
            holidays=tuple(day for day in calendar.holidays if day < self.today),
            downtime=tuple(day for day in calendar.downtime if day < self.today),
            courses={name: course for name, course in begun.items() if last_noted.get(name) != course},
        )
