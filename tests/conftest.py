from pathlib import Path

import pytest
import torch


@pytest.fixture
def data_dir():
    """Real files that belong to others. They lie beside the checkout, or not at all."""
    path = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the folder of real data is absent")
    return path


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
