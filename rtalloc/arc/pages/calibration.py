"""How well the dose model reproduces the start plan's own RT Dose."""

from rtalloc.arc.records import Calibration, ModelEvidence
from rtalloc.arc.wording import calibration_outcome
from rtalloc.report.blocks import Block, Cells, Text, table
from rtalloc.report.text import listed


def with_calibration(decision: list[Block], model: ModelEvidence | None) -> list[Block]:
    """Open the first screen with the outcome, since every other dose rests on it, and close it with the means."""
    if model is None or model.calibration is None:
        return decision
    calibration = model.calibration
    if calibration.is_fitted:
        output = f"Its output is fitted to that dose: {model.beam.gy_per_mu:.5f} Gy/MU."
    else:
        output = (
            f"Its output is the case's {model.beam.gy_per_mu:.5f} Gy/MU, "
            f"where that dose gives {calibration.best_gy_per_mu:.5f}."
        )
    means = calibration.means.values()
    cells: Cells = {
        "Structure": list(calibration.means),
        "RT Dose (Gy)": [mean.own_gy for mean in means],
        "Model (Gy)": [mean.model_gy for mean in means],
        "Model less RT Dose (Gy)": [mean.model_gy - mean.own_gy for mean in means],
    }
    return [
        Text(text=f"{calibration_outcome(calibration)} {output} {_mean_differences(calibration)}"),
        *decision,
        table("The start plan's mean doses, in its own RT Dose and in the model", cells, digits=2),
    ]


def _mean_differences(calibration: Calibration) -> str:
    """The largest come first."""
    off_gy = {name: mean.model_gy - mean.own_gy for name, mean in calibration.means.items()}
    names = sorted(off_gy, key=lambda name: -abs(off_gy[name]))
    return f"Its mean doses are off by {listed([f'{off_gy[name]:+z.2f} Gy in {name}' for name in names], 6)}."
