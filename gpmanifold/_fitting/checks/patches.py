"""A Matérn field without a mesh, and the same one interpolated from a mesh, on small patches of the data.

Patches count as independent, so the likelihood is a sum of small dense ones. With the correlation c, a field that is
interpolated from the corners v with the weights w has the covariance Σ wᵢ wⱼ c(|vᵢ − vⱼ|) between two points. Without
a mesh, each point is its own only corner. Either covariance is one fixed sparse map of a table of c, so that new
parameters cost few Bessel functions.

The likelihood sees the data only through their products z zᵀ. With a model's covariance in their place, it is the
likelihood to be expected under that model, which tells the loss on a mesh that has not been built.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

# The table of the correlation: its number of distances, and the least squared distance above 0.
_TABLE_NODES, _LEAST_SQUARE = 1200, 1e-6
# θ holds the logs of: the variogram at the distance 1, the range, ν, a nugget, and a factor on the noise. The data have
# the variance 1 within a patch. The nugget's floor keeps data without noise from asking for a mesh without error.
START = np.log([0.7, 4.0, 1.0, 0.05, 0.05])
_LOWER, _UPPER = np.log([1e-4, 0.02, 0.2, 3e-3, 1e-5]), np.log([100, 100, 8, 10, 10])
_DIFFERENCE_STEP = 1e-3  # In θ, for the table's slopes in the range and in ν.
_RIDGE = 0.1  # Added to the information, so that steps along flat directions stay short.
_LONGEST_STEP = 1.5  # In θ.
_STEP_LENGTHS = 1, 0.3, 0.1, 0.02  # The shares of a step that are tried in turn.
# The search ends where a step promises less than the first, or gains less than the second. Only differences of
# several units in the log-likelihood decide anything.
_LEAST_PROMISE, _LEAST_GAIN = 0.1, 0.01
_MOST_STEPS = 30


class Patches(NamedTuple):
    """Small sets of neighbouring points, each with as many.

    Attributes:
        corners: (patches, points, corners, D): the vertices from which each point is interpolated.
        weights: (patches, points, corners).
        noise: (patches, points): relative variances.
        codes: (patches, points). Points with different ones are independent.
        stretch: (patches, D, D). A patch is about 1 wide after its coordinates are multiplied by this.
    """

    corners: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    codes: np.ndarray
    stretch: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return (self.weights[..., None] * self.corners).sum(2)

    def without_mesh(self) -> "Patches":
        """The patches in which each point is its own only corner."""
        return self._replace(corners=self.points[:, :, None], weights=np.ones((*self.noise.shape, 1)))

    def on_lattice(self, edge: float, dim: int) -> "Patches":
        """Each patch laid flat, on a lattice of cubes that are cut into simplices along their diagonal."""
        centred = self.points - self.points.mean(1, keepdims=True)
        axes = np.linalg.svd(centred, full_matrices=False)[2][:, :dim]
        cubes, fractions = np.divmod(centred @ axes.swapaxes(1, 2) / edge, 1)
        # A point's simplex runs from its cube's first corner along the axes, in the order of falling fractions.
        order = np.argsort(-fractions)
        steps = np.argsort(order)[:, :, None] < np.arange(dim + 1)[:, None]
        weights = -np.diff(np.take_along_axis(fractions, order, 2), prepend=1, append=0)
        return self._replace(corners=edge * (cubes[:, :, None] + steps) @ axes[:, None], weights=weights)


class PatchFit(NamedTuple):
    """The parameters θ, and each patch's log-likelihood there."""

    theta: np.ndarray
    log_likelihoods: np.ndarray


def _correlation(distances: np.ndarray, length: float, nu: float) -> np.ndarray:
    scaled = (np.sqrt(8 * nu) / length * distances).clip(1e-30)
    return 2 * (scaled / 2) ** nu * special.kv(nu, scaled) / special.gamma(nu)


class PatchModel:
    """The likelihood of a Matérn field plus noise on the patches, and its maximum."""

    def __init__(self, patches: Patches) -> None:
        self._noise = patches.noise
        self._pairs = first, second = np.triu_indices(patches.noise.shape[1])
        # For each pair of points and each pair of their corners: the squared distance, and the product of the weights.
        coordinates = np.moveaxis(patches.corners @ patches.stretch[:, None], 3, 0)
        squares = np.ravel(sum(np.square(axis[:, first, :, None] - axis[:, second, None]) for axis in coordinates))
        are_tied = patches.codes[:, first] == patches.codes[:, second]
        first_weights = patches.weights[:, first] * are_tied[..., None]
        weights = (first_weights[..., None] * patches.weights[:, second, None]).ravel()
        # The table is linear in the squared distance between its nodes, as a smooth correlation nearly is.
        log_spacing = np.log(1.01 * max(squares.max(), 1) / _LEAST_SQUARE) / (_TABLE_NODES - 2)
        nodes = np.append(0, _LEAST_SQUARE * np.exp(log_spacing * np.arange(_TABLE_NODES - 1)))
        places = np.log(squares.clip(_LEAST_SQUARE / 2) / _LEAST_SQUARE) / log_spacing + 1
        below = places.clip(0).astype(np.int32)
        weights_above = weights * (squares - nodes[below]) / np.diff(nodes)[below]
        starts = np.arange(are_tied.size + 1, dtype=np.int32) * (len(squares) // are_tied.size)
        self._from_below = sparse.csr_array((weights - weights_above, below, starts), (are_tied.size, _TABLE_NODES))
        self._from_above = sparse.csr_array((weights_above, below + 1, starts), (are_tied.size, _TABLE_NODES))
        self._distances = np.sqrt(np.append(nodes, 1))

    def _table(self, theta: np.ndarray) -> np.ndarray:
        """The field's covariance at the table's distances."""
        correlation = _correlation(self._distances, *np.exp(theta[1:3]))
        return np.exp(theta[0]) * correlation[:-1] / (1 - correlation[-1])

    def _field(self, table: np.ndarray) -> np.ndarray:
        """The covariance matrix of each patch, from a table."""
        (first, second), (count, size) = self._pairs, self._noise.shape
        entries = (self._from_below @ table + self._from_above @ table).reshape(count, -1)
        field = np.empty((count, size, size))
        field[:, first, second] = field[:, second, first] = entries
        return field

    def covariance(self, theta: np.ndarray) -> np.ndarray:
        """That of each patch's data, noise included."""
        noise = np.exp(theta[3]) + np.exp(theta[4]) * self._noise
        return self._field(self._table(theta)) + noise[..., None] * np.eye(noise.shape[1])

    def evaluate(self, theta: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's log-likelihood, and its precision."""
        covariance = self.covariance(theta)
        try:
            half_logdet = np.log(np.linalg.cholesky(covariance).diagonal(0, 1, 2)).sum(1)
        except np.linalg.LinAlgError:  # The table's error exceeds the nugget.
            return np.full(len(products), -np.inf), covariance
        precision = np.linalg.inv(covariance)
        return -half_logdet - (precision * products).sum((1, 2)) / 2, precision

    def _scoring_step(self, theta: np.ndarray, precision: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, float]:
        """A step of Fisher's scoring, and the gain that it promises."""
        table, identity = self._table(theta), np.eye(len(theta))
        slopes = [(self._table(theta + _DIFFERENCE_STEP * unit) - table) / _DIFFERENCE_STEP for unit in identity[1:3]]
        of_field = [precision @ self._field(each) for each in (table, *slopes)]
        of_noise = [precision * np.exp(theta[3]), precision * np.exp(theta[4]) * self._noise[:, None]]
        changes = np.stack(of_field + of_noise)  # K⁻¹ δK for each entry of θ.
        flat = changes.reshape(len(theta), -1)
        gradient = flat @ (products @ precision - np.eye(precision.shape[1])).ravel() / 2
        information = flat @ changes.swapaxes(2, 3).reshape(len(theta), -1).T / 2 + _RIDGE * identity
        is_free = np.where(gradient < 0, theta > _LOWER, theta < _UPPER)
        step = np.zeros(len(theta))
        step[is_free] = np.linalg.solve(information[np.ix_(is_free, is_free)], gradient[is_free])
        return step / max(np.abs(step).max() / _LONGEST_STEP, 1), gradient @ step / 2

    def maximise(self, theta: np.ndarray, products: np.ndarray, goal: float = np.inf) -> PatchFit:
        """The maximum, or the first point at which the total log-likelihood has reached `goal`."""
        log_likelihoods, precision = self.evaluate(theta, products)
        for _ in range(_MOST_STEPS):
            if not -np.inf < log_likelihoods.sum() < goal:
                break
            step, promise = self._scoring_step(theta, precision, products)
            if promise <= _LEAST_PROMISE:
                break
            for length in _STEP_LENGTHS:
                moved = np.clip(theta + length * step, _LOWER, _UPPER)
                moved_log_likelihoods, moved_precision = self.evaluate(moved, products)
                if moved_log_likelihoods.sum() > log_likelihoods.sum() + _LEAST_GAIN:
                    theta, log_likelihoods, precision = moved, moved_log_likelihoods, moved_precision
                    break
            else:
                break
        return PatchFit(theta, log_likelihoods)
