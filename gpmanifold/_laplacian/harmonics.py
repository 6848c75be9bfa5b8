"""Real orthonormal spherical harmonics.

Y(l, m) is a normalised Legendre function of z = cos θ, times cos mφ or sin |m|φ. The Legendre functions follow from
their three-term recurrence in the degree l, for all orders m at once.
"""

import math
from typing import Any

import torch
from torch import Tensor

from gpmanifold import _limits
from gpmanifold._geometry.checks import as_length
from gpmanifold._inputs import as_tensor, list_rows, require_finite

# Above this degree, a Legendre function divided by sinᵐθ overflows near the poles.
_LARGEST_DEGREE = 1400
# How far a point may lie off the unit sphere by default. It allows rounded coordinates, but not another radius.
_OFF_SPHERE = 1e-2


def harmonic_eigenvalues(degree: int) -> Tensor:
    """The eigenvalue l (l + 1) of each harmonic up to `degree`, in the order of `evaluate_harmonics`."""
    degrees = torch.arange(degree + 1)
    return (degrees * (degrees + 1)).repeat_interleave(2 * degrees + 1).double()


def evaluate_harmonics(degree: int, points: Any, max_distance: float | None) -> Tensor:
    """The harmonics at the points, as (points, (degree + 1)²).

    Y(l, m) is in column l² + l + m. Those with m < 0 are the sines, and none has the Condon–Shortley sign.
    """
    if degree > _LARGEST_DEGREE:
        raise ValueError(f"Spherical harmonics can be evaluated up to `degree` {_LARGEST_DEGREE}, not {degree}.")
    x, y, z = _directions(points, max_distance).unsqueeze(-1).unbind(1)
    _limits.require_dense_block(len(x) * (degree + 1) ** 2, "Evaluating the harmonics", "Use a lower `degree`.")
    # Powers of x + iy stand for sinᵐθ (cos mφ + i sin mφ), and have derivatives at the poles too.
    cosines, sines = [torch.ones_like(x)], [torch.zeros_like(x)]
    for _ in range(degree):
        cosine, sine = cosines[-1], sines[-1]
        cosines.append(cosine * x - sine * y)
        sines.append(sine * x + cosine * y)
    azimuthal = torch.cat(sines[:0:-1] + [cosines[0] / math.sqrt(2)] + cosines[1:], 1) * math.sqrt(2)
    # `current` holds one degree's Legendre functions over sinᵐθ, for m from 0 up. The last, m = l, is `sectoral`.
    sectoral = 1 / math.sqrt(4 * math.pi)
    current, previous = torch.full_like(z, sectoral), z[:, :0]
    bands = [current]
    for level in range(1, degree + 1):
        orders = torch.arange(level, dtype=torch.float64)
        up = ((4 * level**2 - 1) / (level**2 - orders**2)).sqrt()
        down = (((level - 1) ** 2 - orders**2) / abs(4 * (level - 1) ** 2 - 1)).sqrt()
        sectoral *= math.sqrt(1 + 0.5 / level)
        following = up * (z * current - down * torch.cat([previous, torch.zeros_like(z)], 1))
        current, previous = torch.cat([following, torch.full_like(z, sectoral)], 1), current
        bands.append(
            torch.cat([current[:, 1:].flip(1), current], 1) * azimuthal[:, degree - level : degree + level + 1]
        )
    return torch.cat(bands, 1)


def _directions(points: Any, max_distance: float | None) -> Tensor:
    """The points as unit vectors. It raises if any lies too far off the sphere."""
    allowed = _OFF_SPHERE if max_distance is None else as_length(max_distance, "max_distance", zero=True, infinite=True)
    points = as_tensor(points, "points").to("cpu", torch.float64)
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(
            f"`points` must have shape (m, 3), not {tuple(points.shape)}. `from_lonlat` converts degrees, and "
            '`inputs="indices"` picks coefficients.'
        )
    require_finite(points.detach().numpy(), "points")
    radii = points.norm(dim=1, keepdim=True)
    distances = (radii.detach()[:, 0] - 1).abs()
    far = (distances > allowed) | (distances == 1) & (radii[:, 0] < 1)
    if far.any():
        raise ValueError(
            f"`points` are up to {distances.max():.3g} off the unit sphere in {list_rows(far.nonzero())}. "
            "Normalise them, or allow it with `max_distance`."
        )
    return points / radii
