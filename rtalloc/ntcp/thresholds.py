"""Which thresholds a patient's whole proton course is judged on."""

from collections.abc import Collection, Iterable

from rtalloc.ntcp.models import Model
from rtalloc.ntcp.risks import Criterion
from rtalloc.ntcp.settings import Thresholds

DUTCH_GRADES = {"xerostomia_2": 2, "xerostomia_3": 3, "dysphagia_2": 2, "dysphagia_3": 3}


def criteria(models: Iterable[Model], by_grade: Collection[str], thresholds: Thresholds) -> list[Criterion]:
    """A model's own threshold holds first. The case's thresholds hold for the endpoints in `by_grade`.

    Only the Dutch endpoints are summed, so that a renamed copy of one never counts twice.
    """
    found = []
    summed = []
    for model in models:
        grade = DUTCH_GRADES.get(model.name, model.grade) if model.name in by_grade else None
        if model.threshold_points is not None:
            found.append(Criterion(model.name, model.title, (model.name,), model.threshold_points / 100))
        elif grade in (2, 3):
            threshold = thresholds.grade_2 if grade == 2 else thresholds.grade_3
            found.append(Criterion(model.name, model.title, (model.name,), threshold))
        if grade == 2 and model.name in DUTCH_GRADES:
            summed.append(model.name)
    if summed:
        found.append(Criterion("sum_grade_2", "Grade 2+ together", tuple(summed), thresholds.sum_grade_2))
    return found
