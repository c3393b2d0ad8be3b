"""The case's machine, and warnings where a preset or an RT Plan says otherwise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rtalloc.arc.files.plan_template import SAME_MM, Template
from rtalloc.arc.maths.model import Machine
from rtalloc.arc.settings.machine import MachineFile, MachineSettings
from rtalloc.arc.settings.presets import PRESETS, preset_limits
from rtalloc.arc.wording import DELIVERY_TITLE, LIMIT_NAMES
from rtalloc.core.case_file import read_case, validate
from rtalloc.core.inputs import Source
from rtalloc.notices import warn
from rtalloc.report.text import listed

_UPPER_LIMITS = ("leaf_speed_mm_s", "gantry_speed_deg_s", "gantry_acceleration_deg_s2", "max_span_mm")
_GENERIC_IN_REFINEMENT = {"gantry_acceleration_deg_s2": 1.0}  # a matched arc keeps the paper's machine, with none
_LOWER_LIMITS = ("min_gap_mm", "min_mu_per_deg")


def load_machine(settings: MachineSettings, source: Source, encoding: str | None, refines: bool = False) -> Machine:
    keys = settings.given_limits()
    generic = _GENERIC_IN_REFINEMENT if refines else {}
    if not settings.preset:
        return _machine(generic | keys)
    if settings.preset in PRESETS:
        machine = _machine(keys)
        looser = _looser_limits(machine, preset(settings.preset))
        if looser:
            warn(
                f"The case loosens the {listed(looser)} of the preset {settings.preset}. "
                "Check that your machine allows it.",
                severity="low",
            )
        return machine
    path = source.context.path(settings.preset)
    file = validate(path, source.read(read_case, path, (), encoding), MachineFile, {})
    source.enter(path, "machine")
    unset = [name for key, name in LIMIT_NAMES.items() if key not in file.model_fields_set and key not in keys]
    if unset:
        warn(f"The machine's file gives no {listed(unset, len(LIMIT_NAMES))}, so the generic machine's are used.")
    return _machine(generic | file.given_limits() | keys)


def within_preset_of(template: Template, machine: Machine, settings: MachineSettings) -> Machine:
    """Return the machine held to the preset that has the template's leaves, in each limit that the case leaves open."""
    alike = preset_like(template)
    if settings.preset or not alike:
        return machine
    own = preset(alike)
    keys = [key for key in _looser_keys(machine, own) if key not in settings.model_fields_set]
    if not keys:
        return machine
    warn(
        f"The template's machine has the leaves of the preset {alike}, so the plan keeps that one's "
        f'{listed([LIMIT_NAMES[key] for key in keys])}. Set preset = "{alike}" under [machine], or your own limits.',
        severity="low",
    )
    if "max_span_mm" in keys and "fixed_carriage" not in settings.model_fields_set:
        keys.append("fixed_carriage")
    return replace(machine, **{key: getattr(own, key) for key in keys})


def with_leaves_of(template: Template, machine: Machine) -> Machine:
    """Return the machine with the template's leaves and jaws, since the plan is written on those."""
    _warn_of_other_machine(machine, template, "template", "its leaves, with limits that may not be theirs")
    return replace(machine, leaf_edges_mm=tuple(template.leaf_edges_mm.tolist()), has_x_jaws=template.has_jaws(0))


def with_dose_rate_of(template: Template, machine: Machine, settings: MachineSettings) -> Machine:
    """Return the machine with the template's dose rate, unless the case sets one. It belongs to the beam's energy."""
    rate_mu_min = template.dose_rate_mu_min
    is_set = "dose_rate_mu_min" in settings.model_fields_set
    if rate_mu_min is None:
        if template.is_unflattened and not is_set:
            warn(
                f"The template's beam has no flattening filter and states no dose rate, so it is timed at "
                f"{machine.dose_rate_mu_min:g} MU/min. Set machine.dose_rate_mu_min."
            )
        return machine
    if not is_set:
        if rate_mu_min != machine.dose_rate_mu_min:
            warn(
                f"The plan keeps the template's dose rate of {rate_mu_min:g} MU/min.",
                severity="low",
                link=DELIVERY_TITLE,
            )
        return replace(machine, dose_rate_mu_min=rate_mu_min)
    if machine.dose_rate_mu_min > rate_mu_min:
        warn(
            f"The case sets {machine.dose_rate_mu_min:g} MU/min, and the template only {rate_mu_min:g}. "
            "Check that its beam can run so fast."
        )
    return machine


def warn_of_start_machine(start: Template, machine: Machine) -> None:
    _warn_of_other_machine(machine, start, "start plan", "the case's machine")


def preset(name: str) -> Machine:
    return _machine(preset_limits(name))


def preset_like(template: Template) -> str | None:
    """Return the preset that has the template's leaves."""
    return next((name for name in PRESETS if _has_leaves(template, preset(name))), None)


def _machine(keys: Mapping[str, Any]) -> Machine:
    return replace(Machine(**keys), leaf_edges_mm=tuple(keys.get("leaf_edges_mm", ())))


def _warn_of_other_machine(machine: Machine, plan: Template, role: str, written_on: str) -> None:
    whose = f"The {role}'s machine '{plan.machine_name}'"
    alike = preset_like(plan)
    if alike:
        advice = f'Set preset = "{alike}" under [machine].'
    else:
        advice = "No preset has its leaves: give its limits under [machine]."
    if machine.leaf_edges_mm and not _has_leaves(plan, machine):
        text = f"{whose} has other leaves than the case's machine. The plan is written on {written_on}. {advice}"
        warn(text, severity="high")
    elif alike and not machine.leaf_edges_mm:
        looser = _looser_limits(machine, preset(alike))
        if looser:
            warn(
                f"{whose} has the leaves of the preset {alike}, which is stricter than this case in "
                f"{listed(looser)}. It may refuse the plan, or take longer. {advice}",
                severity="high",
            )


def _has_leaves(template: Template, machine: Machine) -> bool:
    edges_mm = template.leaf_edges_mm
    return len(edges_mm) == len(machine.leaf_edges_mm) and np.allclose(edges_mm, machine.leaf_edges_mm, 0, SAME_MM)


def _looser_limits(machine: Machine, other: Machine) -> list[str]:
    """Return the names of the limits in which `machine` allows more."""
    return [LIMIT_NAMES[key] for key in _looser_keys(machine, other)]


def _looser_keys(machine: Machine, other: Machine) -> list[str]:
    keys = [key for key in _UPPER_LIMITS if getattr(machine, key) > getattr(other, key)]
    keys += [key for key in _LOWER_LIMITS if getattr(machine, key) < getattr(other, key)]
    if other.fixed_carriage and not machine.fixed_carriage and "max_span_mm" not in keys:
        keys.append("max_span_mm")
    return keys
