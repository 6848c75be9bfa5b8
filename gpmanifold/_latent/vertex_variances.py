"""A field's prior variance at every vertex, and its slopes.

If γ²(λ) ≈ Σⱼ cⱼ / (1 + λ / sⱼ), the variances are Σⱼ cⱼ diag Bⱼ⁻¹ with Bⱼ = C + R / sⱼ. Each diagonal takes one
selected inverse. The shifts sⱼ come from a fixed ladder, so their diagonals serve many steps of a search, and a change
in γ² only changes the coefficients.

A change δB in the matrices moves a diagonal by −diag(B⁻¹ δB B⁻¹), which no selected inverse holds. It is taken by a
difference of two. The adjoint of that map, which autograd needs, sends g to −B⁻¹ diag(g) B⁻¹ on B's pattern. That is
the slope of the selected inverse along diag(g), so it is a difference too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._field import costs
from gpmanifold._field.blocks.kept import KeptTerms, kept_terms
from gpmanifold._field.blocks.store import BlockStore
from gpmanifold._field.expansions.basis import resolvent
from gpmanifold._field.expansions.goal import Goal
from gpmanifold._field.expansions.shifted import ShiftedFit, rounding, shift_ladder
from gpmanifold._field.expansions.stand_ins import slope_stand_ins
from gpmanifold._laplacian.discretisation import Discretisation
from gpmanifold._latent.changes import OfGeometry, OfPower
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.latent import Block
from gpmanifold._memo import Memo
from gpmanifold._numerics.autograd import apply_linear, through_numpy
from gpmanifold._numerics.patterns import on_pattern
from gpmanifold._numerics.threads import parallel_map

Value = TypeVar("Value")

# Bounds on the error over the mean variance. New shifts are chosen for the first, and serve until they pass the second.
# Such bounds are generous: on curves, surfaces and volumes, the true errors were 10 to 100 times smaller.
_AIMED_ERROR, _ALLOWED_ERROR = 1e-6, 1e-5
_SLOPE_ERROR = 1e-3  # The same bound for a slope, which only steers a search.
# Stand-ins for a slope are met this much more closely than a slope that is known. The slopes of a user's density are
# differences between neighbours that are a tenth apart, which takes the same factor again.
_FORESIGHT = 10
_ESTIMATE_ERROR = 0.5
_ESTIMATE_DRAWS = 400  # The variance of n draws has a relative error of √(2 / n).
# The relative size of the change in a difference: its error of truncation is that of a slope, and rounding stays far
# below. The adjoint's change acts far more weakly than its size, so it takes a longer step and both sides.
_STEP, _ADJOINT_STEP = 3e-5, 3e-3
_CLUSTER_SPACING = 1.02  # Between shifts that stand in for one repeated pole.
_KEPT_DIAGONALS = 96  # More than a ladder has shifts.
_SMALL_FACTOR = 10**7  # Entries. Threads gain more from one such factor each than from sharing it.

# A store lasts for one search or one kernel, and so do the shifts whose diagonals are at hand.
_last_shifts: WeakKeyDictionary[BlockStore, np.ndarray] = WeakKeyDictionary()


def vertex_variances(field: FieldTerm) -> Block:
    """The variances at the free vertices (n,), and the map from a change to their slopes (k, n)."""
    discretisation, size = field.discretisation, field.size
    by_passes = field.product_price(size)
    # Passes are paid for in every step, so only a graph whose factors are nearly dense prefers them.
    if discretisation.can_factor and (discretisation.dim or costs.selected_inverses(discretisation) < 10 * by_passes):
        poles = _Poles(field)
        if poles.shifts is not None:
            return Block(torch.from_numpy(poles.variances), poles.slope)
    costs.require_affordable(by_passes, size)
    everywhere = discretisation.vertex_sites
    if not field.freedom.geometry:
        memo = discretisation.memo.get("kept variances", lambda: Memo(1))
        empty = partial(KeptTerms, discretisation.without_memo, None, everywhere)
        if found := kept_terms(memo, None, empty, field.power):
            kept, (basis, coefficients) = found
            return Block(kept.combine(coefficients), lambda change: kept.combine(basis.coefficients(change.function)))
    return field.variances_by_passes(everywhere)


def variance_ratios(field: FieldTerm, nominal: float) -> np.ndarray:
    """The prior variance at each free vertex over the nominal one, to 10% of itself or of its mean, if that is more.

    It takes a few selected inverses of a matrix with the stiffness's pattern. Where those are too large, or poles
    cannot follow the density, it takes 400 draws.
    """
    discretisation = field.discretisation
    by_draws = field.product_price(_ESTIMATE_DRAWS)
    if discretisation.can_factor and (discretisation.dim or costs.factorisation(discretisation) < by_draws):
        fit = _PoleFit(discretisation, field.power, _ESTIMATE_ERROR)
        if (shifts := fit.fewest(shift_ladder(discretisation, field.power))) is not None:
            return fit.coefficients(shifts)[0] @ _diagonals(discretisation, shifts) / nominal
    generator, squares = torch.Generator().manual_seed(0), torch.zeros(field.size, dtype=torch.float64)
    for _ in range(_ESTIMATE_DRAWS // 16):
        white = torch.randn(field.size, 16, dtype=torch.float64, generator=generator)
        squares += field.draw(white, approximate=True).square().sum(1)
    return squares.numpy() / _ESTIMATE_DRAWS / nominal


def least_share(field: FieldTerm, variances: np.ndarray) -> float:
    """The least variance over the mean one, rounded up to a power of ten, and at most 1.

    Errors are bounded in proportion to the mean. Beside a boundary that is held at 0, they must be this much smaller.
    """
    share = max(variances.min() / field.power.variance.item(), 1e-6)
    return min(1.0, 10.0 ** math.ceil(math.log10(share)))


class _PoleFit:
    """Least-squares fits of poles to γ², or to other functions, with their errors measured against γ²'s variance."""

    def __init__(
        self, discretisation: Discretisation, power: Goal, allowed: float, values: np.ndarray | None = None
    ) -> None:
        """`values` are those of the other functions at the `nodes`."""
        self._discretisation, self._power, self._allowed = discretisation, power, allowed
        self.nodes = power.family.log_nodes()
        self.values = power.values(self.nodes) if values is None else values

    def least_squares(self, shifts: np.ndarray) -> ShiftedFit:
        discretisation = self._discretisation
        terms = np.stack([resolvent(self.nodes, shift) for shift in shifts])
        return ShiftedFit(terms, discretisation.spectrum.local_count(self.nodes), rounding(discretisation, shifts))

    def coefficients(self, shifts: np.ndarray) -> np.ndarray:
        return self.least_squares(shifts).coefficients(torch.from_numpy(self.values)).numpy()

    def _excess(self, errors: np.ndarray) -> float:
        return self._power.excess(self.nodes, self.values, errors) * self._power.tol / self._allowed

    def serve(self, shifts: np.ndarray) -> bool:
        """Whether these shifts keep the error within what is allowed."""
        return self._excess(self.least_squares(shifts).errors(self.coefficients(shifts), self.values)) <= 1

    def fewest(self, candidates: np.ndarray, margin: float = 1.0) -> np.ndarray | None:
        """As few of the candidates as serve, with a `margin` to spare if they can. None if none do."""
        chosen = self.least_squares(candidates).fewest(self.values, lambda errors: margin * self._excess(errors))
        return candidates[chosen] if self.serve(candidates[chosen]) else None


class _Poles:
    """One field's variances and their slopes by poles. `shifts` is None if no poles are accurate enough."""

    def __init__(self, field: FieldTerm) -> None:
        self._field, self._discretisation, self._power = field, field.discretisation, field.power
        self._fit = _PoleFit(self._discretisation, self._power, _ALLOWED_ERROR)
        self.shifts = self._choose_shifts(self._fit)
        if self.shifts is not None and (share := least_share(field, self.variances)) < 1:
            closer = self._choose_shifts(_PoleFit(self._discretisation, self._power, share * _ALLOWED_ERROR))
            self.shifts = self.shifts if closer is None else closer

    def _choose_shifts(self, fit: _PoleFit) -> np.ndarray | None:
        field = self._field
        if field.whole_power is not None and field.freedom.geometry:
            # No diagonal outlives this step, and a repeated pole needs the fewest if they stand close around it.
            _, shift, order = field.whole_power
            cluster = shift * _CLUSTER_SPACING ** (np.arange(order + 1) - order / 2)
            if fit.serve(cluster):
                return cluster
        if (last := _last_shifts.get(field.store)) is not None and fit.serve(last):
            return last
        shifts = fit.fewest(shift_ladder(self._discretisation, self._power), _ALLOWED_ERROR / _AIMED_ERROR)
        if shifts is not None:
            _last_shifts[field.store] = shifts
        return shifts

    @property
    def variances(self) -> np.ndarray:
        assert self.shifts is not None
        return self._fit.coefficients(self.shifts)[0] @ _diagonals(self._discretisation, self.shifts)

    def slope(self, change: OfPower | OfGeometry) -> Tensor:
        return self._power_slope(change) if isinstance(change, OfPower) else self._geometry_slope(change)

    def _power_slope(self, change: OfPower) -> Tensor:
        discretisation, power, nodes, shifts = self._discretisation, self._power, self._fit.nodes, self.shifts
        assert shifts is not None
        values = change.function(nodes)
        foreseen = [self._stand_ins()] if values.requires_grad else []
        # A slope that is larger than γ² itself may have a larger error too.
        sizes = np.abs(change.function(discretisation.spectrum.nodes).detach().numpy())
        sizes = np.maximum(discretisation.spectrum.mean_variance(sizes)[:, None] / power.variance, 1.0)
        fit = _PoleFit(discretisation, power, _SLOPE_ERROR, np.vstack([values.detach().numpy() / sizes, *foreseen]))
        if not fit.serve(shifts) and (shifts := fit.fewest(shift_ladder(discretisation, power.family))) is None:
            costs.require_affordable(self._field.product_price(self._field.size), self._field.size)
            return self._field.variances_by_passes(discretisation.vertex_sites).slope(change)
        return fit.least_squares(shifts).coefficients(values) @ torch.from_numpy(_diagonals(discretisation, shifts))

    def _stand_ins(self) -> np.ndarray:
        """Functions like the slopes, scaled for a fit. Under autograd, a change's own function is only γ² itself."""
        power = self._power
        closeness = _FORESIGHT**2 if power.has_neighbours else _FORESIGHT
        stand_ins = slope_stand_ins(power)(self._fit.nodes).numpy()
        return closeness * stand_ins * power.variance / np.tile(power.family.variance, (3, 1))

    def _geometry_slope(self, change: OfGeometry) -> Tensor:
        assert self.shifts is not None
        fit = _PoleFit(self._discretisation, self._power, _SLOPE_ERROR)
        shifts = fit.fewest(self.shifts)
        shifts = self.shifts if shifts is None else shifts
        slopes = _MatrixSlopes(self._discretisation, shifts, fit.coefficients(shifts)[0])
        entries = change.of(lambda other: torch.cat([other.mass.values, other.stiffness.values]))
        return apply_linear(through_numpy(slopes.apply), entries.T, through_numpy(slopes.adjoint)).T


class _MatrixSlopes:
    """The linear map from changes in the entries of C and R, end to end in a column, to those of Σⱼ cⱼ diag Bⱼ⁻¹."""

    def __init__(self, discretisation: Discretisation, shifts: np.ndarray, coefficients: np.ndarray) -> None:
        self._discretisation, self._shifts, self._coefficients = discretisation, shifts, coefficients
        self._mass, self._stiffness = discretisation.mass.scipy, discretisation.stiffness.scipy

    def _inverses(self, mass: np.ndarray, stiffness: np.ndarray, keep: Callable[[sparse.csr_array], Any]) -> np.ndarray:
        """For each shift, what is kept of the selected inverse of B with these entries of C and R."""
        discretisation = self._discretisation
        matrices = on_pattern(self._mass, mass), on_pattern(self._stiffness, stiffness)

        def invert(shift: float) -> np.ndarray:
            factor = discretisation.analysis.factor(discretisation.pattern.add(*matrices, 1.0, 1 / shift))
            return keep(factor.selected_inverse())

        return np.stack(_for_each_shift(discretisation, invert, self._shifts.tolist()))

    def apply(self, changes: np.ndarray) -> np.ndarray:
        mass, stiffness = self._mass, self._stiffness
        diagonals, slopes = _diagonals(self._discretisation, self._shifts), []
        for of_mass, of_stiffness in zip(changes[: mass.nnz].T, changes[mass.nnz :].T, strict=True):
            step = _STEP / max(_relative_size(of_mass, mass), _relative_size(of_stiffness, stiffness), 1e-100)
            entries = mass.data + step * of_mass, stiffness.data + step * of_stiffness
            moved = self._inverses(*entries, lambda inverse: inverse.diagonal())
            slopes.append(self._coefficients @ (moved - diagonals) / step)
        return np.stack(slopes, 1)

    def adjoint(self, gradients: np.ndarray) -> np.ndarray:
        mass, own = self._discretisation.mass, []
        for gradient in gradients.T:
            direction = np.where(mass.rows == mass.columns, gradient[mass.rows], 0.0)
            step = _ADJOINT_STEP / max(_relative_size(direction, self._mass), 1e-100)
            above, below = (
                self._inverses(self._mass.data + sign * step * direction, self._stiffness.data, lambda each: each.data)
                for sign in (1, -1)
            )
            slopes = (above - below) / (2 * step)
            by_mass = (self._coefficients @ slopes)[self._discretisation.pattern.mass_positions]
            own.append(np.concatenate([by_mass, self._coefficients / self._shifts @ slopes]))
        return np.stack(own, 1)


def _relative_size(change: np.ndarray, matrix: sparse.csr_array) -> float:
    """The largest change of an entry, over the geometric mean of the diagonal entries in its row and its column."""
    roots = np.sqrt(matrix.diagonal())
    scales = np.repeat(roots, np.diff(matrix.indptr)) * roots[matrix.indices]
    return float(np.max(np.abs(change) / np.where(scales > 0, scales, math.inf)))


def _for_each_shift(discretisation: Discretisation, compute: Callable[[float], Value], shifts: Sequence[float]) -> list:
    each = parallel_map if discretisation.analysis.entries < _SMALL_FACTOR else map
    return list(each(compute, shifts))


def _diagonals(discretisation: Discretisation, shifts: np.ndarray) -> np.ndarray:
    """diag (C + R / shift)⁻¹ for each shift, (shifts, n). They are kept with the discretisation."""
    memo = discretisation.memo.get("pole diagonals", lambda: Memo(_KEPT_DIAGONALS, _limits.CACHE_BYTES // 4))

    def diagonal(shift: float) -> np.ndarray:
        return memo.get(shift, lambda: discretisation.factor(shift).selected_inverse().diagonal())

    return np.stack(_for_each_shift(discretisation, diagonal, shifts.tolist()))
