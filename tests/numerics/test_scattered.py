import numpy as np
import pytest
from scipy import sparse

from gpmanifold._numerics import scattered


@pytest.mark.parametrize("width", [2, 7, 16])
@pytest.mark.parametrize("density", [0.0, 0.02])
def test_the_compiled_product_is_the_dense_one(width, density, monkeypatch):
    monkeypatch.setattr(scattered, "_CACHED_NUMBERS", 0)
    monkeypatch.setattr(scattered, "_ROWS_IN_A_TASK", 64)
    rng = np.random.default_rng(0)
    matrix, columns = rng.normal(size=(301, 90)) * (rng.random((301, 90)) < density), rng.normal(size=(width, 90)).T
    found = scattered.scattered_product(sparse.csr_array(matrix), columns)
    np.testing.assert_allclose(found, matrix @ columns, atol=1e-13)
    with pytest.raises(ValueError, match="90 rows"):
        scattered.scattered_product(sparse.csr_array(matrix), columns[1:])
