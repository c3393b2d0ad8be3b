"""The words of a report whose values are tumour BEDs."""

from collections.abc import Sequence

from rtalloc.bed.candidate import Candidate
from rtalloc.core.records.saved import Terms


def bed_terms(cohort: Sequence[Candidate]) -> Terms:
    metrics = {patient.rules.metric for patient in cohort}
    is_one_coverage = len(metrics) == 1 and "Dmean" not in metrics
    value = f"tumour {metrics.pop()} BED" if is_one_coverage else "tumour BED"
    return Terms(title="Proton slots by tumour BED", player="patient", item="slot", value=value, unit="Gy", digits=1)
