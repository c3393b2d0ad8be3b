"""A course's rows as the book keeps them: plain cells that mean the same whatever sheet they came from."""

from collections.abc import Collection, Iterable, Sequence
from datetime import date

from rtalloc.centre.book.events import Cells, Rows
from rtalloc.centre.book.roster import COLUMNS, COUNTS, Listing, listing_of
from rtalloc.formats.sheets import Row, typed_row

_TEXTS = ("diagnosis", "folder", "endpoints_off", "treatment_days")


def is_of_plan(column: str) -> bool:
    """Tell a column that each replan has anew from one of the whole course."""
    return column == "folder" or (column.startswith(("photon_", "proton_")) and column not in COLUMNS)


def cells_of(row: Row, columns: Iterable[str]) -> Cells:
    """Only the columns that the case reads are kept, so that a name or a birth date never reaches the journal."""
    return {column: _plain(row, column) for column in columns if column != "id" and not row.blank(column)}


def _plain(row: Row, column: str) -> float | str:
    if column in COLUMNS and column.endswith("_date"):
        return row.date(column).isoformat()
    if column in COLUMNS and column.endswith("_dates"):
        return "; ".join(day.isoformat() for day in row.dates(column))
    if column in COLUMNS and column.endswith("_time"):
        return f"{row.time(column):%H:%M}"
    return row.text(column) if column in _TEXTS else row.value(column)


def rows_of(listing: Listing, columns: Collection[str]) -> Rows:
    return Rows(id=listing.name, rows=tuple(cells_of(row, columns) for row in listing.rows))


def listing_from(patient_id: str, rows: Sequence[Cells]) -> Listing:
    return listing_of(patient_id, [typed_row(patient_id, {"id": patient_id} | cells) for cells in rows])


def start_of(rows: Sequence[Cells]) -> date:
    return date.fromisoformat(next(str(cells["start_date"]) for cells in rows if "start_date" in cells))


def by_plan(rows: Sequence[Cells]) -> dict[str, Cells]:
    """A plan goes by its from_date, and the first by an empty text. So they sort in order."""
    return {str(cells["from_date"]) if place else "": cells for place, cells in enumerate(rows)}


def _in_order(plans: dict[str, Cells]) -> tuple[Cells, ...]:
    return tuple({column: cell for column, cell in plans[name].items() if cell != ""} for name in sorted(plans))


def differences(before: Cells, after: Cells) -> Cells:
    """A cell that was cleared is an empty text."""
    return {column: after.get(column, "") for column in before | after if before.get(column) != after.get(column)}


def with_roster_edit(rows: Sequence[Cells], before: Sequence[Cells], after: Sequence[Cells]) -> tuple[Cells, ...]:
    """Apply only what the roster changed, so that a row which nobody touched takes back no amendment."""
    old = by_plan(before)
    new = by_plan(after)
    plans = {name: cells for name, cells in by_plan(rows).items() if name in new or name not in old}
    for name, cells in new.items():
        plans[name] = plans[name] | differences(old.get(name, {}), cells) if name in plans else cells
    return _in_order(plans)


def amended(rows: Sequence[Cells], changes: Cells, from_date: date | None) -> tuple[Cells, ...]:
    """With a date, the doses make a replan. The other changes are of the whole course."""
    of_plan = {column: cell for column, cell in changes.items() if is_of_plan(column)}
    of_course = {column: cell for column, cell in changes.items() if not is_of_plan(column)}
    counts = {column: cell for column, cell in of_course.items() if column in COUNTS}
    cleared: Cells = dict.fromkeys(of_course.keys() - counts.keys(), "")
    plans = {name: cells | cleared for name, cells in by_plan(rows).items()}
    plans[""] |= {column: of_course[column] for column in cleared}
    plans[max(plans)] |= counts
    if from_date is None:
        plans[""] |= of_plan
        return _in_order(plans)
    day = from_date.isoformat()
    in_force = plans[max(name for name in plans if name <= day)]
    copied = {column: cell for column, cell in in_force.items() if is_of_plan(column)}
    plans[day] = plans.get(day, copied) | of_plan | {"from_date": day}
    return _in_order(plans)
