"""The report of a week planned by complication probability."""

from rtalloc.centre.week.ntcp_records import NtcpAnalysis, NtcpEvidence
from rtalloc.centre.week.pages import with_week
from rtalloc.core.pages.dose_pictures import approval_concerns
from rtalloc.core.records.saved import Saved
from rtalloc.ntcp import pages as ntcp
from rtalloc.ntcp.records import RiskRecord
from rtalloc.report.blocks import Column, Findings, Section, Table, Text


def pages(saved: Saved) -> Findings:
    evidence, settings = NtcpEvidence.model_validate(saved.findings.evidence), saved.case.settings
    records, robustness = evidence.patients, NtcpAnalysis.model_validate(saved.result.analysis).robustness
    risk_columns = ntcp.allocation_columns(records)
    counts = [Column(label=label) for label in ("Patient", "Protons to come", "Fractions to come", "Protons delivered")]
    weighed = " and ".join(
        f"{each.title} (weight {max(each.weights):g})" for each in evidence.models if any(each.weights)
    )
    allocation = Table(
        title="Who gets protons",
        columns=[*counts, *risk_columns],
        rows=[
            [
                each.name,
                each.amount,
                each.amount + _photons_to_come(each),
                each.delivered_proton,
                *ntcp.allocation_cells(each, risk_columns),
            ]
            for each in records
        ],
        note=f"{ntcp.ALLOCATION_NOTE} Summed: {weighed}."
        + f" {ntcp.QUALIFIES_NOTE}" * any(each.judgements for each in records),
    )
    findings = Findings(
        concerns=[*ntcp.concerns(records, evidence.models, robustness), *approval_concerns(saved)],
        allocation=allocation,
        sections=ntcp.sections(records, evidence.models, settings["thresholds"]["required"], robustness),
        pages=[Section(title=each.name, blocks=[_schedule(each), *ntcp.patient_blocks(each)]) for each in records],
        assumptions=ntcp.ASSUMPTIONS,
    )
    return with_week(findings, saved)


def _photons_to_come(record: RiskRecord) -> int:
    return sum(plan.photon_to_come for plan in record.plans)


def _schedule(record: RiskRecord) -> Text:
    photons = sum(plan.delivered_photon for plan in record.plans)
    text = (
        f"{record.protons} of {record.fractions} fractions on protons. "
        f"Still to come: {record.amount} on protons and {_photons_to_come(record)} on photons."
    )
    if photons or record.delivered_proton:
        text += f" Delivered: {record.delivered_proton} on protons and {photons} on photons."
    return Text(text=text, style="lead")
