"""Events from the keys that a user types. Values may be text, so an ID keeps its leading zeros."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from rtalloc import limits
from rtalloc.centre.book.events import HIGHEST_FRACTION_GY, NO_MAXIMUM, Modality
from rtalloc.centre.settings.calendar import ClockTime, Day, Rules
from rtalloc.core.settings import Count, NonNegative, Positive
from rtalloc.errors import InputError, suggestion


def _listed(dates: Any) -> Any:
    """Take 2027-03-09,2027-03-10, or the same as a TOML list."""
    return re.sub(r"""[][,;"']""", " ", dates).split() if isinstance(dates, str) else dates


def _none_is_no_maximum(count: Any) -> Any:
    return NO_MAXIMUM if isinstance(count, str) and count.strip().lower() == "none" else count


Id = Annotated[str, Field(min_length=1)]
Days = Annotated[tuple[Day, ...], BeforeValidator(_listed)]


class Keys(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class FractionKeys(Keys):
    id: Id
    date: Day
    modality: Modality
    dose_gy: Positive | None = None
    time: ClockTime | None = None

    @model_validator(mode="after")
    def _has_a_possible_dose(self) -> Self:
        if self.dose_gy and self.modality == "missed":
            raise ValueError("a missed fraction has no dose. Leave dose_gy out")
        if self.dose_gy and self.dose_gy > HIGHEST_FRACTION_GY:
            raise ValueError(f"{self.dose_gy:g} looks like cGy, or a whole course. Give one fraction's dose in Gy")
        return self


class CapacityKeys(Keys):
    date: Day
    until: Day | None = None
    down: bool = False
    amounts: dict[str, NonNegative] = {}
    more: dict[str, Positive] = {}

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.down == bool(self.amounts or self.more):
            raise ValueError("give at least one resource, as in gantry_min=0 or gantry_min=+60, or else down=true")
        if not 0 <= ((self.until or self.date) - self.date).days < limits.CALENDAR_DAYS:
            raise ValueError(f"`until` must be on or after `date`, and within {limits.CALENDAR_DAYS} days of it")
        return self


class DayKeys(Keys):
    id: Id
    date: Day


class DecisionKeys(Keys):
    id: Id
    min_proton: Count | None = None
    max_proton: Annotated[Count | None, BeforeValidator(_none_is_no_maximum)] = None
    min_if_any: Count | None = None
    pinned_dates: Days = ()
    blocked_dates: Days = ()

    @model_validator(mode="after")
    def _decides_something(self) -> Self:
        if not self.model_dump(include=set(Rules.model_fields), exclude_defaults=True):
            raise ValueError(f"give at least one of: {', '.join(Rules.model_fields)}")
        return self


class UndoKeys(Keys):
    event: Annotated[int, Field(ge=1)]
    id: Id | None = None
    date: Day | None = None


K = TypeVar("K", bound=Keys)


def require_known_keys(event: str, keys: Iterable[str], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"{event}: there is no key '{key[:40]}'. {suggestion(key, known)}")


def read_keys(model: type[K], event: str, keys: Mapping[str, Any]) -> K:
    require_known_keys(event, keys, model.model_fields)
    try:
        return model.model_validate(keys)
    except ValidationError as refusal:
        raise InputError("\n".join(_explained(event, error) for error in refusal.errors())) from None


def read_capacity_keys(keys: Mapping[str, Any]) -> CapacityKeys:
    """Its other keys are the case's resources. A plus sign adds to what the days have."""
    span = {key: keys[key] for key in ("date", "until", "down") if key in keys}
    resources = {key: value for key, value in keys.items() if key not in span}
    more = {name: value for name, value in resources.items() if str(value).startswith("+")}
    amounts = {name: value for name, value in resources.items() if name not in more}
    return read_keys(CapacityKeys, "capacity", span | {"amounts": amounts, "more": more})


def _explained(name: str, error: Any) -> str:
    key = next((part for part in reversed(error["loc"]) if isinstance(part, str)), None)
    if error["type"] == "missing":
        return f"{name}: the key `{key}` is missing. Add {key}=VALUE."
    place = f"{name}, {key}" if key else name
    if error["type"] == "value_error":
        return f"{place}: {error['ctx']['error']}."
    wanted = error["msg"].replace("Input should", "it should").partition(", unable")[0]
    return f"{place}: {wanted}, but it is {error['input']!r:.80}."
