"""The words for limits and goals that warnings and pages share."""

from rtalloc.arc.records import Calibration, GoalResult
from rtalloc.report.text import digits_apart

DOSE_TITLE = "Dose"
DELIVERY_TITLE = "Delivery"
MISSED_TOPIC = "goals"  # the report's own account of a missed goal replaces a warning with this topic
LIMIT_NAMES = {
    "leaf_speed_mm_s": "leaf speed",
    "dose_rate_mu_min": "dose rate",
    "gantry_speed_deg_s": "gantry speed",
    "gantry_acceleration_deg_s2": "gantry acceleration",
    "min_gap_mm": "least gap",
    "max_span_mm": "leaf span",
    "min_mu_per_deg": "least MU a degree",
    "transmission": "transmission",
}


def goal_name(goal: GoalResult) -> str:
    return f"{' − '.join([goal.structure, *goal.without])} {goal.metric}"


def goal_limit(goal: GoalResult) -> str:
    return f"{'at least' if goal.at_least else 'at most'} {goal.limit:g} {goal.unit}"


def goal_value(goal: GoalResult) -> str:
    """Give enough decimals to show which side of its limit the value is on."""
    _, _, limit_decimals = f"{goal.limit:g}".partition(".")
    decimals = digits_apart(goal.value, goal.limit, max(1, len(limit_decimals)))
    return f"{goal.value:.{decimals}f} {goal.unit}"


def goal_outcome(goal: GoalResult) -> str:
    return f"{goal_name(goal)} is {goal_value(goal)}, and should be {goal_limit(goal)}"


def calibration_outcome(calibration: Calibration) -> str:
    return (
        f"The dose model reproduces the start plan's own RT Dose in {calibration.gamma_pass_percent:.1f}% of the "
        f"voxels over {calibration.cut_off_percent:g}% of its highest dose "
        f"(gamma, {calibration.gamma_percent:g}% and {calibration.gamma_mm:g} mm)."
    )
