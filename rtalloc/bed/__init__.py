"""Proton and photon schedules by tumour BED."""
