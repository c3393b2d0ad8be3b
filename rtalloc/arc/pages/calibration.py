"""How well the dose model reproduces the start plan's own RT Dose."""

from rtalloc.arc.records import ModelEvidence
from rtalloc.arc.wording import calibration_outcome
from rtalloc.report.blocks import Block, Cells, Text, table


def calibration_blocks(model: ModelEvidence | None) -> list[Block]:
    """They open the first screen, since every other dose rests on them."""
    if model is None or model.calibration is None:
        return []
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
        Text(text=f"{calibration_outcome(calibration)} {output}"),
        table("The start plan's mean doses, in its own RT Dose and in the model", cells, digits=2),
    ]
