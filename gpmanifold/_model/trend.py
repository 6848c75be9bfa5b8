"""A response's trend: its intercept and covariates, as a design with orthonormal columns.

Raw years or map coordinates make the user's own columns nearly collinear. All algebra runs on the orthonormal design,
and only results are carried back to the user's *natural* coefficients.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gpmanifold._model.ranks import Ranks

# A covariate is redundant if the others leave less than this share of its spread, or only the rounding of its size.
_COLLINEAR, _ROUNDING = 1e-7, 1e-14


@dataclass(frozen=True, eq=False)
class Trend:
    """The design is [1, covariates − centre] · mixing. Redundant covariates have rows of zeros in `mixing`.

    Without an intercept there is no column of ones, and the centre is 0.
    """

    intercept: bool
    centre: np.ndarray
    mixing: np.ndarray

    @classmethod
    def learn(cls, covariates: np.ndarray, intercept: bool, ranks: Ranks) -> "Trend":
        count, sums, squares = ranks.total(len(covariates), covariates.sum(0), np.square(covariates).sum(0))
        unmixed = cls(intercept, sums / count * intercept, np.zeros(0))
        sizes = np.sqrt(np.append([count] * intercept, squares))
        # The triangular factors of all processes have the same inner products as their rows.
        columns = np.vstack(ranks.gather(np.linalg.qr(unmixed._centred(covariates), "r")))
        kept: list[int] = []
        for column in range(columns.shape[1]):
            left = np.abs(np.diagonal(np.linalg.qr(columns[:, [*kept, column]], "r"))[len(kept) :]).sum()
            if left > _COLLINEAR * np.linalg.norm(columns[:, column]) + _ROUNDING * sizes[column]:
                kept.append(column)
        mixing = np.zeros((columns.shape[1], len(kept)))
        mixing[kept] = np.linalg.inv(np.linalg.qr(columns[:, kept], "r"))
        return cls(intercept, unmixed.centre, mixing)

    def _centred(self, covariates: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones((len(covariates), int(self.intercept))), covariates - self.centre])

    def design(self, covariates: np.ndarray) -> Tensor:
        """The rows of the design for these covariates."""
        return torch.from_numpy(self._centred(covariates) @ self.mixing)

    def slopes_design(self, covariates: np.ndarray) -> Tensor:
        """The rows that give covariates · slopes alone, without the intercept."""
        return torch.from_numpy(covariates @ self.mixing[int(self.intercept) :])

    @property
    def to_natural(self) -> Tensor:
        """The matrix from coefficients on the design to the user's intercept and slopes."""
        change = self.mixing.copy()
        if self.intercept:
            change[0] -= self.centre @ change[1:]
        return torch.from_numpy(change)

    def regress(self, design: Tensor, values: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
        """The least-squares coefficients on the design, and the residuals."""
        count, total, ones = ranks.total(len(values), values.sum(), design.sum(0))
        level = total / count * self.intercept  # Taken off first, so that a large one costs no digits.
        (coefficients,) = ranks.total(design.T @ (values - level))
        return coefficients + level * ones, values - level - design @ coefficients
