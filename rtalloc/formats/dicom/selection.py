"""Which files make up the photon and the proton course dose, and which structure set goes with them."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from rtalloc.errors import InputError
from rtalloc.formats.dicom.folder import DoseFile, Folder, PlanFile, StructureFile
from rtalloc.formats.dicom.structures import StructureSet
from rtalloc.formats.samples import how_to_name
from rtalloc.notices import warn

_SUMMATIONS = ("PLAN", "FRACTION", "BEAM", "FRACTION_SESSION", "BEAM_SESSION")  # in order of preference
_DOUBTED = {"MULTI_PLAN": "is a sum of plans (MULTI_PLAN)", "EVALUATION": "is no plan's own dose (EVALUATION)"}
_WHOLE = ("PLAN", *_DOUBTED, "")
_EXPORT_PLAN = "Export the PLAN dose"
_MODALITY_OF_RADIATION = {"PHOTON": "photon", "PROTON": "proton", "ION": "proton"}


@dataclass(eq=False)
class Course:
    """A candidate for one plan's whole dose: the sum of its terms, each a grid's files and a factor."""

    plan: PlanFile | None
    files: list[DoseFile]
    terms: list[tuple[list[DoseFile], int]] = field(default_factory=list)
    fault: str = ""
    preferred_to: list[str] = field(default_factory=list)  # the same plan's doses of the other DoseType

    @property
    def head(self) -> DoseFile:
        return self.files[0]

    @property
    def radiation(self) -> str:
        return self.plan.radiation if self.plan else ""

    @property
    def name(self) -> str:
        return self.head.name + (f" and {len(self.files) - 1} more" if len(self.files) > 1 else "")

    @property
    def is_rejected(self) -> bool:
        return bool(self.plan and self.plan.is_rejected)

    @property
    def doubt(self) -> str:
        """Why it may not be one plan's whole dose, so that only the case's word makes it so."""
        if self.head.summation in _DOUBTED:
            return _DOUBTED[self.head.summation]
        stated = {"DoseType": self.head.dose_type, "DoseSummationType": self.head.summation}
        absent = [keyword for keyword, value in stated.items() if not value]
        if absent:
            return f"has no {' and no '.join(absent)}"
        if not self.plan and self.head.summation == "FRACTION":
            return "holds one fraction group and has no plan here"
        return ""

    def __str__(self) -> str:
        kind = " ".join(filter(None, [self.head.dose_type, self.head.summation, "dose"]))
        plan = f"of the {self.radiation or 'empty'} plan '{self.plan.label}'" if self.plan else "whose plan is not here"
        text = f"{self.name} ({kind} {plan}{', which is REJECTED' if self.is_rejected else ''})"
        if self.fault:
            return f"{text}: unusable, as {self.fault}"
        if self.doubt:
            return f"{text}: read only if named, as it {self.doubt}"
        return text


def choose_doses(folder: Folder, named: Mapping[str, str | None], need_both: bool) -> dict[str, Course]:
    """A course for each role, which starts with its modality. The case's word comes before a plan's RadiationType."""
    choice = _DoseChoice(folder)
    for role, name in named.items():
        if name is not None:
            choice.take_named(role, name)
    for role, name in named.items():
        if name is None:
            choice.take_by_radiation(role, need_both)
    if choice.courses and not choice.chosen:
        raise choice.refusal("no file is known to be a usable photon or proton dose", "proton")
    choice.warn_of_unused()
    return {role: choice.chosen[role] for role in named if role in choice.chosen}


class _DoseChoice:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.courses = _courses(folder)
        self.chosen: dict[str, Course] = {}  # by role

    @property
    def unused(self) -> list[Course]:
        return [course for course in self.courses if course not in self.chosen.values()]

    def take_named(self, role: str, name: str) -> None:
        file = self.folder.named(name, DoseFile, "RT Dose")
        course = next(course for course in self.courses if file in course.files)
        if course.fault:
            raise self.refusal(f"{name} cannot be the {role} dose, as {course.fault}", role)
        for other_role, other in self.chosen.items():
            if other is course:
                raise self.refusal(f"{name} cannot be the {role} dose, as it is the {other_role} dose already", role)
        modality = role.split()[0]
        if course.radiation not in ("", modality.upper()):
            text = f"{course.name} is used as the {role} dose, as asked, but its plan is {course.radiation}."
            warn(text, severity="high")
        if course.doubt:
            warn(f"{course.name} {course.doubt}. It is taken as the whole course of the {role} dose, as stored.")
        self.chosen[role] = course

    def take_by_radiation(self, modality: str, required: bool) -> None:
        taken_plans = [course.plan for role, course in self.chosen.items() if not role.startswith(modality)]
        own = [
            course
            for course in self.courses
            if _MODALITY_OF_RADIATION.get(course.radiation) == modality and course.plan not in taken_plans
        ]
        usable = [course for course in own if not (course.fault or course.doubt or course in self.chosen.values())]
        usable = [course for course in usable if not course.is_rejected] or usable
        preferred = [course for course in usable if _is_preferred(course, usable)]
        if len(preferred) > 1:
            raise self.refusal(f"{len(preferred)} doses could be the {modality} dose", modality, too_many=True)
        if preferred:
            self.chosen[modality] = chosen = preferred[0]
            alike = [course for course in usable if course.plan is chosen.plan]
            chosen.preferred_to = [course.name for course in alike if course.head.dose_type != chosen.head.dose_type]
        elif own or required:
            raise self.refusal(f"no file is known to be a usable {modality} dose", modality)

    def warn_of_unused(self) -> None:
        plans = [course.plan for course in self.chosen.values() if course.plan]
        for course in self.unused:
            if course.plan not in plans or course.head.fault or course.doubt:
                warn(f"Not used: {course}.")

    def refusal(self, problem: str, role: str, too_many: bool = False) -> InputError:
        fix = f"Export the {role.split()[0]} plan's whole dose in Gy with its RT Plan"
        if any(not course.fault for course in self.unused):
            fix = f"Choose one {how_to_name(role)}" if too_many else f"{fix}, or choose a file {how_to_name(role)}"
        found = "".join(f"\n  {course}" for course in self.courses[:40]) or " none."
        return InputError(f"{self.folder.path}: {problem}. {fix}. RT Dose files found:{found}")


def _is_preferred(course: Course, usable: list[Course]) -> bool:
    """Whether no other dose of its plan has a better dose type or summation type."""
    return _rank(course) == min(_rank(other) for other in usable if other.plan is course.plan)


def _rank(course: Course) -> tuple[bool, int]:
    """An EFFECTIVE proton dose holds the RBE that the plan was made with."""
    best_type = "PHYSICAL" if course.radiation == "PHOTON" else "EFFECTIVE"
    return course.head.dose_type != best_type, _SUMMATIONS.index(course.head.summation)


def _courses(folder: Folder) -> list[Course]:
    plans: dict[str, PlanFile] = {}
    for plan in folder.all(PlanFile):
        other = plans.setdefault(plan.uid, plan)
        if plan.uid and (other.radiation, other.fractions, other.beams) != (plan.radiation, plan.fractions, plan.beams):
            raise InputError(f"{plan.path} and {other.name} are different plans with one UID. Remove one of them.")
    plans.pop("", None)
    alike = defaultdict(list)
    for file in folder.all(DoseFile):
        alike[file.plan_uid, file.summation, file.dose_type, file.frame, file.fault].append(file)
    courses = []
    for files in alike.values():
        grids = _grids(files)
        for group in [[grid] for grid in grids] if files[0].summation in _WHOLE else [grids]:
            course = Course(plans.get(files[0].plan_uid), [file for grid in group for file in grid])
            course.fault = course.head.fault or _add_terms(course, group)
            courses.append(course)
    return courses


def _grids(files: list[DoseFile]) -> list[list[DoseFile]]:
    """Gather the files that hold one plane each. Series tell grids apart only where positions repeat."""
    grids = [[file] for file in files if file.plane_mm is None]
    stacks = defaultdict(list)
    for file in files:
        if file.plane_mm is not None:
            stacks[file.parts].append(file)
    for stack in stacks.values():
        if len({file.plane_mm for file in stack}) == len(stack):
            grids.append(stack)
        else:
            grids += [[f for f in stack if f.series_uid == uid] for uid in dict.fromkeys(f.series_uid for f in stack)]
    return grids


def _add_terms(course: Course, grids: list[list[DoseFile]]) -> str:
    """Sum the grids if they hold each treatment beam exactly once, or return why not."""
    summation, plan = course.head.summation, course.plan
    if summation not in (*_SUMMATIONS, *_WHOLE):
        return f"DoseSummationType '{summation}' is not handled. {_EXPORT_PLAN}"
    if "ION" in course.radiation.split("+"):
        return "its plan's RadiationType is ION, and only photons and protons are modelled"
    if summation in _WHOLE or (summation == "FRACTION" and plan is None and len(grids) == 1):
        course.terms = [(grids[0], 1)]
        return ""
    if plan is None:
        return f"only its RT Plan can show that these {summation} doses are the whole course. Export the RT Plan too"
    missing = set(plan.beams)
    for grid in grids:
        parts = grid[0].parts or ((None, None),)
        by_beam = summation.startswith("BEAM") and (parts[0][1] is not None or len(plan.beams) > 1)
        held = {
            (g, b) for g, b in plan.beams for group, beam in parts if group in (g, None) and (beam == b or not by_beam)
        }
        groups = {group for group, _ in held}
        if (by_beam and parts[0][1] is None) or len(groups) > 1:
            return f"{grid[0].name} does not say which beam or fraction group it holds. {_EXPORT_PLAN}"
        if held - missing:
            return "beam {1} of fraction group {0} is in two files. Remove one of them".format(*min(held - missing))
        if not held:  # a setup beam
            continue
        missing -= held
        factor = plan.fractions[groups.pop()] if summation.endswith("_SESSION") else 1
        if factor is None:
            return "it is the dose of one treatment, and its plan gives no number of fractions. " + _EXPORT_PLAN
        course.terms.append((grid, factor))
    if missing := missing - plan.idle:
        return "the dose of beam {1} in fraction group {0} is missing. Export it too".format(*min(missing))
    return "" if course.terms else "its plan has no treatment beams. " + _EXPORT_PLAN


def choose_structures(
    folder: Folder, name: str | None, courses: list[Course], note: Callable[[str], None]
) -> StructureFile:
    """The case's word comes first, then the set that the plans refer to, then the only one.

    Among several, one that holds all the others' contours leaves nothing to choose.
    """
    sets = folder.all(StructureFile)
    referenced = {course.plan.structure_set_uid for course in courses if course.plan} - {""}
    if name is not None:
        sets = [folder.named(name, StructureFile, "RT Structure Set")]
    elif not sets:
        raise InputError(
            f"{folder.path} has no RT Structure Set and no voxels.csv or DVH export. "
            "Export the structures, and unpack any archive."
        )
    sets = [file for file in sets if file.uid in referenced] or sets
    chosen = _holding_all(sets) if len(sets) > 1 else sets[0]
    if not chosen:
        found = ", ".join(f"{file.name} ('{file.label}')" for file in sets[:40])
        raise InputError(
            f"{folder.path}: {len(sets)} structure sets could be meant, and their contours differ: {found}. Choose "
            'one with structure_set = "FILE" under this patient in the case (--structures FILE for inspect).'
        )
    for file in sets:
        if file is not chosen:
            note(f"{chosen.name} is used. It holds the same contours as {file.name}.")
    if referenced - {file.uid for file in sets}:
        warn(f"A plan was made on another structure set than {chosen.name}, which is used.")
    return chosen


def _holding_all(sets: list[StructureFile]) -> StructureFile | None:
    shapes = {file: StructureSet(file.path, file.dataset, lambda text: None).shapes() for file in sets}
    every_shape = set().union(*shapes.values())
    whole = [file for file in sets if shapes[file] == every_shape]
    return min(whole, key=lambda file: file.is_rejected, default=None)
