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

_NODES = 1200
# The logs of: the variogram at the distance 1, the range, ν, a nugget, and a factor on the noise. The data have the
# variance 1 within a patch. The nugget's floor keeps data without noise from asking for a mesh without error.
START = np.log([0.7, 4.0, 1.0, 0.05, 0.05])
_LOWER, _UPPER = np.log([1e-4, 0.02, 0.2, 3e-3, 1e-5]), np.log([100, 100, 8, 10, 10])


class Patches(NamedTuple):
    """Arrays start with (patches, points). A patch is about 1 wide, after its coordinates are times its `stretch`."""

    corners: np.ndarray  # Then (corners, D).
    weights: np.ndarray  # Then (corners,).
    noise: np.ndarray
    codes: np.ndarray  # Points with different ones are independent.
    stretch: np.ndarray  # (patches, D, D)

    @property
    def points(self) -> np.ndarray:
        return (self.weights[..., None] * self.corners).sum(2)

    def without_mesh(self) -> "Patches":
        return self._replace(corners=self.points[:, :, None], weights=np.ones((*self.noise.shape, 1)))

    def on_lattice(self, edge: float, dim: int) -> "Patches":
        """Each patch laid flat, on a lattice of cubes that are cut into simplices along their diagonal."""
        centred = self.points - self.points.mean(1, keepdims=True)
        axes = np.linalg.svd(centred, full_matrices=False)[2][:, :dim]
        cubes, places = np.divmod(centred @ axes.swapaxes(1, 2) / edge, 1)
        order = np.argsort(-places)
        steps = np.argsort(order)[:, :, None] < np.arange(dim + 1)[:, None]
        weights = -np.diff(np.take_along_axis(places, order, 2), prepend=1, append=0)
        return self._replace(corners=edge * (cubes[:, :, None] + steps) @ axes[:, None], weights=weights)


def _correlation(distances: np.ndarray, length: float, nu: float) -> np.ndarray:
    scaled = (np.sqrt(8 * nu) / length * distances).clip(1e-30)
    return 2 * (scaled / 2) ** nu * special.kv(nu, scaled) / special.gamma(nu)


class PatchModel:
    def __init__(self, patches: Patches) -> None:
        self._noise, size = patches.noise, patches.noise.shape[1]
        self._pairs = first, second = np.triu_indices(size)
        corners = np.moveaxis(patches.corners @ patches.stretch[:, None], 3, 0)
        squares = sum(np.square(axis[:, first, :, None] - axis[:, second, None]) for axis in corners).ravel()  # type: ignore[attr-defined]
        same = patches.codes[:, first] == patches.codes[:, second]
        products = (
            patches.weights[:, first, :, None] * patches.weights[:, second, None] * same[..., None, None]
        ).ravel()
        # The table is linear in the squared distance between its nodes, as a smooth correlation nearly is.
        least, step = 1e-6, np.log(max(squares.max(), 1) * 1.01e6) / (_NODES - 2)
        nodes = np.append(0, least * np.exp(step * np.arange(_NODES - 1)))
        below = (np.log(squares.clip(least / 2) / least) / step + 1).clip(0).astype(np.int32)
        upper = products * (squares - nodes[below]) / np.diff(nodes)[below]
        starts = np.arange(same.size + 1, dtype=np.int32) * (len(squares) // same.size)
        self._maps = [
            sparse.csr_array((values, columns, starts), (same.size, _NODES))
            for values, columns in ((products - upper, below), (upper, below + 1))
        ]
        self._distances = np.sqrt(np.append(nodes, 1))

    def _table(self, theta: np.ndarray) -> np.ndarray:
        correlation = _correlation(self._distances, *np.exp(theta[1:3]))
        return np.exp(theta[0]) * correlation[:-1] / (1 - correlation[-1])

    def _field(self, table: np.ndarray) -> np.ndarray:
        (first, second), (count, size) = self._pairs, self._noise.shape
        field = np.empty((count, size, size))
        field[:, first, second] = field[:, second, first] = sum(each @ table for each in self._maps).reshape(count, -1)  # type: ignore[attr-defined]
        return field

    def covariance(self, theta: np.ndarray) -> np.ndarray:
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

    def _step(self, theta: np.ndarray, precision: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, float]:
        """Of Fisher's scoring, damped along flat directions; and the gain that it promises."""
        table, nudges = self._table(theta), 1e-3 * np.eye(5)[1:3]
        tables = [table, *((self._table(theta + nudge) - table) / 1e-3 for nudge in nudges)]
        noises = np.exp(theta[3]), np.exp(theta[4]) * self._noise[:, None]
        changes = np.stack(
            [*(precision @ self._field(each) for each in tables), *(precision * each for each in noises)]
        )
        flat = changes.reshape(5, -1)
        gradient = flat @ (products @ precision - np.eye(precision.shape[1])).ravel() / 2
        information = flat @ changes.swapaxes(2, 3).reshape(5, -1).T / 2 + 0.1 * np.eye(5)
        free, step = np.where(gradient < 0, theta > _LOWER, theta < _UPPER), np.zeros(5)
        step[free] = np.linalg.solve(information[np.ix_(free, free)], gradient[free])
        return step / max(np.abs(step).max() / 1.5, 1), gradient @ step / 2

    def maximise(self, theta: np.ndarray, products: np.ndarray, goal: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and each patch's log-likelihood, at the maximum or where the total has reached `goal`."""
        heights, precision = self.evaluate(theta, products)
        for _ in range(30):
            if not -np.inf < heights.sum() < goal:
                break
            step, gain = self._step(theta, precision, products)
            for length in (1, 0.3, 0.1, 0.02) if gain > 0.1 else ():
                moved = np.clip(theta + length * step, _LOWER, _UPPER)
                if (trial := self.evaluate(moved, products))[0].sum() > heights.sum() + 0.01:
                    theta, (heights, precision) = moved, trial
                    break
            else:
                break
        return theta, heights
