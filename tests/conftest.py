from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from devices import simulated_device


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


@pytest.fixture(params=["moved to", "default"])
def device(request):
    """A simulated device without float64. Move modules and inputs to it: the second time, it is torch's default."""
    with simulated_device() as simulated, simulated if request.param == "default" else nullcontext():
        yield simulated
