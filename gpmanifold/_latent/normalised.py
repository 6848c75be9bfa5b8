"""A field divided at each vertex by its own prior standard deviation, so that its variance is the same everywhere.

With v = diag Σ and D = diag √(variance / v), the covariance is Σ′ = D Σ D and the precision is D⁻¹ Q D⁻¹, which is as
sparse as Q. A change moves both Σ and D. With E = δ log D = diag(δ variance / variance − δv / v) / 2,

    δΣ′ = D δΣ D + E Σ′ + Σ′ E,        δQ′ = D⁻¹ δQ D⁻¹ − E Q′ − Q′ E.

Every method uses the same D. An error in v then only changes the model by as much, and no solve amplifies it.
"""

import copy
from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np
import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._laplacian.sites import CELL_CORNERS, Sites
from gpmanifold._latent.changes import OfGeometry, OfPower
from gpmanifold._latent.field import FieldTerm
from gpmanifold._latent.latent import Block, Latent, Precision, PrecisionRequest, Prices, by_rows
from gpmanifold._latent.vertex_variances import least_share, vertex_variances

Change = OfPower | OfGeometry | Tensor

# A block is kept between the vertices that the sites touch, which are up to four for each point. Past both of these
# numbers the kept blocks take more than a GiB, and it is quicker to compute a few at the sites themselves.
_MOST_VERTICES, _MOST_VERTICES_PER_SITE = 2000, 1.3
_BLOCKS_IN_A_STEP = 3  # Without kept blocks: that of the field, its slopes, and those that D's slopes make.


class LocallyNormalised(Latent):
    """A field with the same `variance` at every vertex. A change is one of the field's, or δ variance as (k,)."""

    def __init__(self, field: FieldTerm, variance: float) -> None:
        if field.discretisation.diagonal:
            raise ValueError(
                '`normalize="local"` needs a field on vertices, and this domain has only the modes of a spectrum. '
                "Use `normalize=True`, or a mesh."
            )
        self._given, self._planned_columns = field, 0
        self.scale, self.size, self.rounding = variance, field.size, field.rounding
        self._variances = cache(partial(vertex_variances, field))  # A route is chosen without them.
        self._last_change: tuple[Change, bool, Tensor] | None = None

    @cached_property
    def field(self) -> Latent:
        """The field itself, with a tolerance that holds where D is largest."""
        field = self._given.tightened(least_share(self._given, self._variances().value.numpy()))
        return field.planned_for(self._planned_columns) if self._planned_columns else field

    @cached_property
    def factors(self) -> Tensor:
        """The diagonal of D, as a column."""
        variances = self._variances().value
        if not (variances > 0).all():
            raise _limits.extreme_parameters(
                'The field has no variance at some vertices, so `normalize="local"` cannot divide by it. Check the '
                "parameters of its `density`."
            )
        return (self.scale / variances).sqrt()[:, None]

    def log_factor_slopes(self, change: Change) -> Tensor:
        """The diagonal of E, (k, size). A route asks for one change several times, and the last answer is kept."""
        if isinstance(change, Tensor):
            return change[:, None].expand(-1, self.size) / (2 * self.scale)
        if (last := self._last_change) is not None and last[0] is change and last[1] == torch.is_grad_enabled():
            return last[2]
        slopes = -self._variances().slope(change) / (2 * self._variances().value)
        self._last_change = change, torch.is_grad_enabled(), slopes
        return slopes

    def multiply(self, loads: Tensor) -> Tensor:
        return self.factors * self.field.multiply(self.factors * loads)

    def slope(self, change: Change, loads: Tensor) -> Tensor:
        if isinstance(change, Tensor):
            return change[:, None, None] / self.scale * self.multiply(loads)
        logs = self.log_factor_slopes(change)
        columns = torch.cat([torch.ones_like(logs[:1]), logs]).T[:, :, None] * loads[:, None]
        products = self.multiply(columns.flatten(1)).reshape(columns.shape).movedim(1, 0)
        of_factors = logs[:, :, None] * products[0] + products[1:]
        return self.factors * self.field.slope(change, self.factors * loads) + of_factors

    def slope_form(self, change: Change, left: Tensor, right: Tensor) -> Tensor:
        if isinstance(change, Tensor):
            return change / self.scale * (left * self.multiply(right)).sum()
        by_factors = (left * self.multiply(right) + right * self.multiply(left)).sum(1)
        of_field = self.field.slope_form(change, self.factors * left, self.factors * right)
        return of_field + self.log_factor_slopes(change) @ by_factors

    def draw(self, white: Tensor, *, approximate: bool = False) -> Tensor:
        return self.factors * self.field.draw(white, approximate=approximate)

    def _on_field(self, sites: Sites) -> Sites:
        """A D, which sees the field itself as A sees this term."""
        return sites.with_column_scales(self.factors[:, 0])

    def _goes_through_vertices(self, sites: Sites) -> bool:
        """Whether a block is made from that between the sites' vertices, which can be kept since D is not in it."""
        count = len(sites.support)
        return 0 < count <= max(min(_MOST_VERTICES, CELL_CORNERS * len(sites)), _MOST_VERTICES_PER_SITE * len(sites))

    def block(self, sites: Sites, *, repeated: bool) -> Block:
        if self._goes_through_vertices(sites):
            value, slope = self._block_through_vertices(sites, repeated)
        else:
            value, slope = self._block_at_sites(sites)

        def any_slope(change: Change) -> Tensor:
            return change[:, None, None] / self.scale * value if isinstance(change, Tensor) else slope(change)

        return Block(value, any_slope)

    def _block_through_vertices(self, sites: Sites, repeated: bool) -> Block:
        """P D B D Pᵀ, for the field's block B between the vertices. B's own diagonal gives the slopes of D."""
        vertices, projector = sites.through_support
        projector = projector.with_column_scales(self.factors[sites.support, 0])
        block = self.field.block(vertices, repeated=repeated)
        to_sites = projector.gather(by_rows(block.value)).T.contiguous()  # B D Pᵀ

        def slope(change: Change) -> Tensor:
            slopes = by_rows(block.slope(change))
            logs = -slopes.diagonal(dim1=1, dim2=2) / (2 * block.value.diagonal())
            # Half of δΣ′ at the sites, whose transpose is the other half.
            halves = [
                projector.gather(projector.gather(each).T / 2 + log[:, None] * to_sites)
                for each, log in zip(slopes, logs, strict=True)
            ]
            return torch.stack([each + each.T for each in halves])

        return Block(projector.gather(to_sites), slope)

    def _block_at_sites(self, sites: Sites) -> Block:
        """The field's block between A D, which changes with the parameters and so cannot be kept."""
        seen = self._on_field(sites)
        block = self.field.block(seen, repeated=False)

        def slope(change: Change) -> Tensor:
            moved = (seen.with_column_scales(logs) for logs in self.log_factor_slopes(change))
            halves = torch.stack([self.field.cross(each, seen) for each in moved])
            return block.slope(change) + halves + halves.mT

        return Block(block.value, slope)

    def cross(self, rows: Sites, columns: Sites) -> Tensor:
        return self.field.cross(self._on_field(rows), self._on_field(columns))

    def variance(self, sites: Sites) -> Tensor:
        return self.field.variance(self._on_field(sites))

    def precisions(self, request: PrecisionRequest) -> Iterator[Precision]:
        observed = request.observed * self.factors[:, 0].square().numpy()
        for precision in self.field.precisions(request._replace(observed=observed)):
            yield _NormalisedPrecision(self, precision)

    def prices(self, sites: Sites) -> Prices:
        anchors = sites.reduced[0]
        if self._goes_through_vertices(anchors):
            return self._given.prices(anchors.through_support[0])
        prices = self._given.prices(sites)
        return Prices(
            8 * len(anchors) ** 2, prices.factor, passes=_BLOCKS_IN_A_STEP * prices.first_block + prices.passes
        )

    def product_price(self, columns: int) -> float:
        return self.field.product_price(columns)

    def planned_for(self, columns: int) -> Latent:
        if self._planned_columns:
            return self
        twin = copy.copy(self)
        twin._planned_columns = columns
        vars(twin).pop("field", None)
        return twin


class _NormalisedPrecision(Precision):
    """D⁻¹ Q D⁻¹, for a precision Q of the field itself."""

    def __init__(self, term: LocallyNormalised, own: Precision) -> None:
        self._term, self._own, self._factors = term, own, term.factors.numpy()
        self.key, self.count, self.degree, self.mismatch = own.key, own.count, own.degree, own.mismatch

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return self._own.places()

    def least_fill(self) -> float:
        return self._own.least_fill()

    @cached_property
    def _entry_scales(self) -> np.ndarray:
        rows, columns = self.places()
        return 1 / (self._factors[rows, 0] * self._factors[columns, 0])

    @cached_property
    def entries(self) -> np.ndarray:
        return self._own.entries * self._entry_scales

    @property
    def logdet(self) -> float:
        return self._own.logdet - 2 * float(np.log(self._factors).sum())

    def root(self, white: np.ndarray) -> np.ndarray:
        return self._factors * self._own.root(white)

    def covariance(self, loads: np.ndarray, error: float) -> np.ndarray:
        return self._factors * self._own.covariance(self._factors * loads, error)

    def twin_draws(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        true, near = self._own.twin_draws(white)
        return self._factors * true, self._factors * near

    def slope(self, change: Change, inverse: np.ndarray) -> Tensor:
        products = inverse * self.entries
        by_vertex = sum(np.bincount(ends, products, self._term.size) for ends in self.places())
        of_factors = -self._term.log_factor_slopes(change) @ torch.as_tensor(by_vertex)
        if isinstance(change, Tensor):
            return of_factors
        return of_factors + self._own.slope(change, inverse * self._entry_scales)

    def logdet_slope(self, change: Change) -> Tensor:
        of_factors = -2 * self._term.log_factor_slopes(change).sum(1)
        return of_factors if isinstance(change, Tensor) else of_factors + self._own.logdet_slope(change)
