"""The base of all that a result holds: numbers with units in their names, never finished sentences."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from rtalloc.formats.plain import plain

Finite = Annotated[float | None, BeforeValidator(plain)]  # None stands for unknown or infinite
Detail = Annotated[dict[str, Any], BeforeValidator(plain)]  # takes a Record too


class Record(BaseModel):
    """A reader passes over fields that it does not know. So give every later field a default, and formats can grow."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    def set_fields(self) -> dict[str, Any]:
        """Return the fields that were given a value, as against left to their default."""
        return {name: value for name, value in self if name in self.model_fields_set}
