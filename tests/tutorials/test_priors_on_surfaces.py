import matplotlib.pyplot as plt
import pytest


def test_priors_on_surfaces(run_tutorial, tmp_path):
    result = run_tutorial("priors_on_surfaces")

    def roughness(field, mesh):
        return (field[mesh.cells[:, 0]] - field[mesh.cells[:, 1]]).square().mean()

    rough = {key: roughness(field, result["sphere"]) for key, field in result["fields"].items()}
    assert rough[0.4, 1.25] > rough[1.2, 0.75] > rough[1.2, 1.25] > rough[1.2, 3.0]
    assert result["priors"][1.2, 3.0].density.range.item() == pytest.approx(1.2)
    neumann, dirichlet, middle = *result["variances"].values(), result["side"] // 2
    corners = (neumann[0, 0] + neumann[0, -1]) / 2
    assert [neumann[middle, middle], neumann[middle, 0], corners] == pytest.approx([1, 2, 4], rel=0.06)
    assert dirichlet[middle, 0] == 0
    plain, *others = (roughness(field, result["torus"]) for field in result["stretched"].values())
    assert max(others) > 2 * plain
    for name in ["priors_parameters", "priors_correlation", "priors_boundary", "priors_metric"]:
        assert plt.imread(tmp_path / "output" / f"{name}.png")[..., :3].std() > 0.05
