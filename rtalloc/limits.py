"""Size limits, set well above real use, so that absurd input is refused quickly and in little memory."""

from rtalloc.errors import InputError, NewerFormat

CASE_FILE_BYTES = 4 * 2**20
SHEET_FILE_BYTES = 256 * 2**20
SHEET_CELLS = 10_000_000
SHEET_EXPANDED_BYTES = 512 * 2**20
DICOM_FILE_BYTES = 2**30
SAVED_FILE_BYTES = 2**30
DVH_FILE_BYTES = 64 * 2**20
DVH_CURVES = 5_000
PATIENT_FILES = 50_000
PATIENT_BYTES = 4 * 2**30
CONTOUR_PLANES = 5_000
CONTOUR_PIECES = 10_000_000
CONTOUR_PIECES_A_PLANE = 1_000_000
STRUCTURES = 1_000
EXPRESSION_CHARACTERS = 500
GRID_VOXELS = 200_000_000
PLAYERS = 20_000
WORKERS = 1024
VARIANTS = 200
SCENARIOS = 50
BUDGET = 1_000_000
AMOUNT = 100_000
COURSE_FRACTIONS = 200
TABLE_POINTS = 5_000_000
ARCHIVE_EXPANDED_BYTES = 20 * 2**30
ARCHIVE_FILES = 100_000
ARCHIVE_RATIO = 100
MAT_EXPANDED_BYTES = 2**30
GRID_FILE_BYTES = 2**16
DOSE_NONZEROS = 300_000_000
ARC_VOXELS = 30_000_000
PACKED_NONZEROS = 2_000_000_000
REPLAN_SPLITS = 20_000
CALENDAR_DAYS = 1000
SIMULATED_COURSES = 200_000
BEAM_BIXELS = 10_000_000
MAP_BIXELS = 5_000_000
MAP_SEGMENTS = 1_000
MAP_ROWS = 200
MAP_ROW_CELLS = 2_000
MAP_FLUENCE_MU = 100_000
SEGMENT_INTERVALS = 240


def require_within(size: float, limit: int, what: str, fix: str) -> None:
    """Refuse a size over its limit. `what` names the file or setting, and what was counted."""
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is over the limit of {limit:,}. {fix}")


def require_known_format(found: int, newest: int, what: str) -> None:
    """Refuse a file that a later release wrote. `what` names it, as in "case.toml has case format"."""
    if found > newest:
        raise NewerFormat(f"{what} {found}, from a newer rtalloc, and is left as it is. Upgrade rtalloc to open it.")
