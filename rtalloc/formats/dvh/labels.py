"""What the words of a DVH export mean, whichever program wrote it: the labels of its columns, and their units."""

import re

from rtalloc.formats.dvh.text import gy_per_unit

STRUCTURE = re.compile(r"(roi|structure|organ|voi|region( of interest)?|contour|histogram)( ?(name|id))?")
PATIENT_ID = re.compile(r"patient ?id|mrn")
PLAN = re.compile(r"dose ?name|plan( ?(name|id|label))?")
SIZE = re.compile(r"(roi|structure|organ|total)? ?vol(ume)?")

_DOSE_UNIT = re.compile(r"(?i)(?<![a-z])(c?gye?|c?cge|gray)(?![a-z])( ?\(?rbe\)?)?")
_VOLUME_UNIT = re.compile(r"(?i)%|(?<![a-z])(percent|ccm?|[cm]m\^?[3³]|ml)(?![a-z])")


def dose_unit_gy(label: str) -> float | None:
    found = _DOSE_UNIT.search(label)
    return gy_per_unit(found[1].lower().replace("gray", "gy")) if found else None


def volume_unit(label: str) -> str:
    """One of "%", "cc" and "mm3", or "" if the label states none."""
    found = _VOLUME_UNIT.search(label)
    if not found:
        return ""
    unit = found[0].lower()
    if unit in ("%", "percent"):
        return "%"
    return "mm3" if unit.startswith("mm") else "cc"


def without_units(label: str) -> str:
    """
    >>> without_units("Lung (L) [cm³]")
    'Lung (L)'
    """
    bare = _VOLUME_UNIT.sub("", _DOSE_UNIT.sub("", label))
    return re.sub(r"[(\[（]\s*[)\]）]", "", bare).strip(" _")


def words(label: str) -> str:
    """A label's words in lower case, without units and marks."""
    return " ".join(re.findall(r"[^\W_]+", without_units(label).lower()))


def is_dose(label: str) -> bool:
    """Whether it heads a column of doses."""
    is_unit_alone = not words(label) and dose_unit_gy(label) is not None
    return is_unit_alone or bool(
        re.fullmatch(r"((abs|rel|bin)\w* )?(dos(e|is)|d)( (bin|level|cent\w+))*", words(label))
    )


def is_volume(label: str) -> bool:
    """Whether it heads a column of volumes, and names no structure."""
    is_unit_alone = not words(label) and bool(volume_unit(label))
    kinds = r"((abs|rel|cum|diff|norm)\w*|total|structure|roi|ratio|fraction|of|per|d?dose)"
    return is_unit_alone or bool(re.fullmatch(rf"({kinds} )*(d?vol\w*|v)( {kinds})*", words(label)))
