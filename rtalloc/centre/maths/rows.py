"""An integer programme, built up row by row."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from rtalloc.engine.highs import Model


@dataclass
class Rows:
    """Linear limits on variables that are at least 0."""

    upper: list[float] = field(default_factory=list)
    whole: list[bool] = field(default_factory=list)
    limits: list[tuple[float, float]] = field(default_factory=list)
    entries: list[tuple[np.ndarray, ...]] = field(default_factory=list)  # rows, variables, coefficients

    def variables(self, number: int, upper: float = 1, whole: bool = False) -> np.ndarray:
        """Add so many variables, and return their numbers."""
        self.upper += [upper] * number
        self.whole += [whole] * number
        return np.arange(len(self.upper) - number, len(self.upper))

    def require(self, low: float, high: float, *terms: tuple[np.ndarray, np.ndarray | float]) -> None:
        """Each term is some variables and their coefficients."""
        for variables, coefficients in terms:
            row = np.full(len(variables), len(self.limits))
            self.entries.append((row, variables, np.full(len(variables), coefficients, float)))
        self.limits.append((low, high))

    def model(self) -> Model:
        """Return the model, with no objective yet."""
        row, column, value = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = sparse.csr_array((value, (row, column)), shape=(len(self.limits), len(self.upper)))
        low, high = np.array(self.limits, float).T
        return Model(np.zeros(len(self.upper)), matrix, low, high, np.array(self.upper, float), np.array(self.whole))
