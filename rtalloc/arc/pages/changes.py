"""Each structure's dose in a shortened plan, beside that in the start plan."""

from rtalloc.arc.same_dose_records import CHANGE_PERCENT, SameDose, SameDoseEvidence, StructureChange
from rtalloc.report.blocks import Block, Column, Plot, Series, Table

_METRICS = {"mean_gy": "Mean", "d95_gy": "D95%", "d2_gy": "D2%", "max_gy": "Highest"}
_TARGET_KEYS = ("mean_gy", "d95_gy", "d2_gy")
_ORGAN_KEYS = ("mean_gy", "d2_gy")
_DRAWN_STRUCTURES = 8  # in one plot


def compared_name(same: SameDose) -> str:
    return "New plan" if same.outcome == "faster" else "Rejected plan"


def change_table(same: SameDose) -> Table:
    if not same.compared:
        return _dose_table(same)
    rows = []
    for name, structure in _in_order(same).items():
        percents = _changes_percent(structure, same.target_gy)
        role = "target" if structure.is_target else "organ"
        rows.append([name, role, structure.start.mean_gy, *map(percents.get, _TARGET_KEYS)])
    columns = [Column(label="Structure"), Column(label="Role"), Column(label="Start plan's mean", unit="Gy")]
    columns += [Column(label=f"Change in {_METRICS[key].replace('Mean', 'mean')}", unit="%") for key in _TARGET_KEYS]
    note = (
        f"A target's changes are in % of its own figure, and its D95% and D2% may move by {CHANGE_PERCENT:g}%. "
        f"An organ's are in % of {same.target_gy:.1f} Gy, and may rise by {CHANGE_PERCENT:g}%."
    )
    failing = [row for row, structure in enumerate(_in_order(same).values()) if structure.exceeds]
    title = f"{compared_name(same)} against the start plan"
    return Table(title=title, columns=columns, rows=rows, note=note, failing=failing)


def hotter_organs(same: SameDose) -> dict[str, float]:
    """Return the rise in Gy of each organ's highest dose that is above what its D2% may rise, the largest first."""
    rises_gy = {
        name: structure.new.max_gy - structure.start.max_gy
        for name, structure in same.structures.items()
        if structure.new and not structure.is_target
    }
    notable = [name for name, rise_gy in rises_gy.items() if rise_gy > CHANGE_PERCENT / 100 * same.target_gy]
    return {name: rises_gy[name] for name in sorted(notable, key=rises_gy.__getitem__, reverse=True)}


def dose_blocks(same: SameDose, evidence: SameDoseEvidence) -> list[Block]:
    names = list(_in_order(same))
    groups = [names[first : first + _DRAWN_STRUCTURES] for first in range(0, len(names), _DRAWN_STRUCTURES)]
    blocks: list[Block] = [_histograms(same, evidence, group, number) for number, group in enumerate(groups, 1)]
    return [*blocks, _dose_table(same)] if same.compared else blocks


def _in_order(same: SameDose) -> dict[str, StructureChange]:
    """Targets come first, and then the organs by their D2%."""
    ranked = sorted(same.structures.items(), key=lambda entry: (not entry[1].is_target, -entry[1].start.d2_gy))
    return dict(ranked)


def _changes_percent(structure: StructureChange, target_gy: float) -> dict[str, float]:
    percents = {}
    for key in _TARGET_KEYS if structure.is_target else _ORGAN_KEYS:
        start_gy = getattr(structure.start, key)
        whole_gy = start_gy if structure.is_target else target_gy
        if whole_gy:
            percents[key] = 100 * (getattr(structure.new, key) - start_gy) / whole_gy
    return percents


def _dose_table(same: SameDose) -> Table:
    plans = ["start", "new"] if same.compared else ["start"]
    labels = {"start": "start", "new": compared_name(same).split()[0].lower()}
    columns = [Column(label="Structure"), Column(label="Volume", unit="cc")]
    columns += [Column(label=f"{metric}, {labels[plan]}", unit="Gy") for metric in _METRICS.values() for plan in plans]
    rows: list[list] = [
        [name, structure.volume_cc, *(getattr(getattr(structure, plan), key) for key in _METRICS for plan in plans)]
        for name, structure in _in_order(same).items()
    ]
    return Table(title="Dose by structure", columns=columns, rows=rows, note="For the whole course, on every voxel.")


def _histograms(same: SameDose, evidence: SameDoseEvidence, names: list[str], number: int) -> Plot:
    series = []
    for colour, name in enumerate(names):
        curves = evidence.histograms[name]
        solid = curves.get("delivered", curves["start_plan"])
        series.append(Series(label=name, x=solid.dose_gy, y=solid.volume_percent, colour=colour))
        if same.compared:
            start = curves["start_plan"]
            series.append(Series(x=start.dose_gy, y=start.volume_percent, style="dotted", colour=colour))
    note = f"Solid: the {compared_name(same).lower()}. Dotted: the start plan." if same.compared else "The start plan."
    return Plot(
        title="Dose-volume histograms" if number == 1 else f"Dose-volume histograms, part {number}",
        name="dvh" if number == 1 else f"dvh_{number}",
        x_label="Dose (Gy)",
        y_label="Volume (%)",
        large=True,
        series=series,
        note=note,
    )
