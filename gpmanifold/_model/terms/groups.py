"""An effect for each value of a column."""

import copy
from typing import Any, Self

import numpy as np

from gpmanifold._inputs import require_choice
from gpmanifold._laplacian.sites import Sites
from gpmanifold._latent.effects import Effects
from gpmanifold._latent.latent import Latent, Unseen
from gpmanifold._latent.product import Product
from gpmanifold._model.parameters.parameter import Parameter
from gpmanifold._model.ranks import Ranks
from gpmanifold._model.scales import TermScales
from gpmanifold._model.state import TermValues
from gpmanifold._model.terms.axes import DYNAMICS, Axis, learn_axis, rebuild_axis
from gpmanifold._model.terms.kind import (
    Abscissa,
    Placement,
    Residuals,
    Setup,
    TermKind,
    Workspace,
    column_name,
    optional_column_name,
)
from gpmanifold._tables.table import Table


class Groups(TermKind):
    """One normal random effect for each value of a column, as a term of a model for `fit`.

    The effects have a mean of 0 and share one `variance`.

    Args:
        at: The name of the column that says which group each row is in.
        by: The name of a column that multiplies the effects, which are then random slopes.
        dynamics: How the effects are related, as in `Term`. The default is `"independent"`. For a column of times,
            `"ar1"` or `"walk"` gives an intercept or a slope that changes over time.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> table = {"vessel": np.repeat(["a", "b", "c", "d", "e"], 20)}
        >>> table["value"] = np.repeat([-2, -1, 0, 1, 2], 20) + rng.normal(0, 0.3, 100)
        >>> fit = gm.fit({"vessel": gm.Groups("vessel")}, table, "value")
        >>> fit.predict({"vessel": ["a", "e"]}, terms=["vessel"]).mean.round().tolist()
        [-2.0, 2.0]
    """

    dynamics = "independent"
    _axis: Axis

    def __init__(self, at: str, *, by: str | None = None, dynamics: str = "independent") -> None:
        require_choice(dynamics, "dynamics", DYNAMICS)
        self.at, self.by, self.dynamics = column_name(at, "at"), optional_column_name(by, "by"), dynamics

    def __repr__(self) -> str:
        by = "" if self.by is None else f", by={self.by!r}"
        return f"Groups({self.at!r}{by}{f', dynamics={self.dynamics!r}' if self._moves else ''})"

    @property
    def _moves(self) -> bool:
        """If so, the term is the process in time, times a single effect that carries the variance."""
        return self.dynamics != "independent"

    def _columns(self) -> list[str]:
        return [self.at]

    def _with_axis(self, axis: Axis) -> Self:
        learnt = copy.copy(self)
        learnt._axis = axis
        return learnt

    def _learn(self, table: Table, setup: Setup) -> Self:
        return self._with_axis(learn_axis(table, self.at, self.dynamics))

    def _split(self, ranks: Ranks) -> Self | None:
        axis = self._axis.split(ranks)
        return None if axis is None else self._with_axis(axis)

    def _read(self, table: Table) -> Placement:
        return {"positions": self._axis.read(table)}

    def _sites(self, placement: Placement) -> Sites:
        positions = placement["positions"]
        if self._moves:
            return self._axis.product_sites(positions, _single(len(positions)))
        return Sites.at_vertices(positions, len(self._axis))

    def _targets(self, placement: Placement, values: TermValues, latent: Latent) -> tuple[Sites, Unseen | None]:
        positions = placement["positions"]
        if self._moves:
            return self._axis.product_targets(positions, _single(len(positions)), values, latent)
        sites, unseen = self._axis.targets(positions, values)
        return sites, unseen and Unseen(Effects(unseen.term.size, values.variance), unseen.sites)

    def _latent(self, values: TermValues, workspace: Workspace) -> Latent:
        if self._moves:
            return Product(self._axis.latent(values), Effects(1, values.variance))
        return Effects(len(self._axis), values.variance)

    def _measure(self, placement: Placement, residuals: Residuals) -> TermScales:
        return TermScales(residuals.variance / self._axis.mean_variance)

    def _start(self, values: TermValues, scales: TermScales) -> None:
        self._axis.start(values)

    def _parameters(self, values: TermValues, scales: TermScales) -> list[Parameter]:
        return super()._parameters(values, scales) + self._axis.parameters(values)

    def _abscissa(self, placement: Placement) -> Abscissa:
        return self._axis.abscissa(placement["positions"])

    def _summary(self, values: TermValues) -> str:
        return f"an effect, {self._axis.summary()}" if self._moves else f"{len(self._axis):,} groups of {self.at}"

    def _describe(self) -> dict[str, Any]:
        return vars(self) | {"_axis": self._axis.describe()}

    @classmethod
    def _rebuild(cls, description: dict[str, Any]) -> Self:
        return super()._rebuild(description | {"_axis": rebuild_axis(description["_axis"])})


def _single(count: int) -> Sites:
    """Rows that all see one and the same effect."""
    return Sites.at_vertices(np.zeros(count, dtype=np.int64), 1)
