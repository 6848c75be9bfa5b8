import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.special import kv

import gpmanifold as gm
from gpmanifold import plot


def axes():
    return Figure().subplots()


def pixels(ax):
    """The drawn values, NaN where there are none, with each pixel's coordinates."""
    image = ax.images[0].get_array().filled(np.nan)
    left, right, bottom, top = ax.images[0].get_extent()
    rows, columns = ((np.arange(count) + 0.5) / count for count in image.shape)
    return image, *np.meshgrid(left + columns * (right - left), bottom + rows * (top - bottom))


def rendered(ax, x, y):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    return np.asarray(canvas.buffer_rgba())[::-1][row, column, :3] / 255


@pytest.mark.parametrize("columns", [2, 3])
def test_planar_field_is_exact_and_has_no_cracks(columns):
    mesh = gm.meshes.rectangle(9, 5, bounds=((1, 3), (0, 1)))
    mesh = gm.Mesh(np.pad(mesh.vertices, ((0, 0), (0, columns - 2)), constant_values=7), mesh.cells)
    ax = axes()
    assert plot.field(mesh, mesh.vertices[:, 0] - 3 * mesh.vertices[:, 1], ax=ax, resolution=64, label="u") is ax
    image, x, y = pixels(ax)
    np.testing.assert_allclose(image, x - 3 * y, atol=1e-12)
    assert ax.images[0].get_extent() == [1, 3, 0, 1]
    assert ax.images[0].get_clim() == (-2, 3)
    assert ax.images[0].colorbar.ax.get_ylabel() == "u"


@pytest.mark.parametrize(
    ("view", "towards", "right"),
    [((0, 0), (1, 0, 0), (0, 1, 0)), ((90, 0), (0, 1, 0), (-1, 0, 0)), ((-90, 90), (0, 0, 1), (1, 0, 0))],
)
def test_surface_shows_its_near_side_unmirrored(view, towards, right):
    mesh = gm.meshes.sphere(3)
    values = mesh.vertices.numpy() @ (np.array(towards) + 2 * np.array(right))
    image, x, y = pixels(plot.field(mesh, values, ax=axes(), view=view, resolution=100))
    inside = x**2 + y**2 < 0.9
    np.testing.assert_allclose(image[inside], np.sqrt(1 - (x**2 + y**2)[inside]) + 2 * x[inside], atol=0.02)
    assert np.isnan(image[x**2 + y**2 > 1]).all()


def test_shading_follows_the_lamp_and_not_the_winding():
    mesh = gm.meshes.sphere(3)
    cells = mesh.cells.clone()
    cells[::2] = cells[::2].flip(1)
    plain, mixed = (plot.field(m, ax=axes(), resolution=100) for m in (mesh, gm.Mesh(mesh.vertices, cells)))
    np.testing.assert_allclose(plain.images[1].get_array().astype(int), mixed.images[1].get_array(), atol=1)
    assert rendered(plain, -0.3, 0.4).mean() > rendered(plain, 0.6, -0.6).mean() + 0.3
    assert plain.images[0].colorbar is None


def test_hidden_observations_are_left_out():
    # Seen edge on, the far side of the ring faces the viewer too, but lies behind the near side.
    points = [[1.4, 0, 0], [1.35, 0.1, 0], [0.6, 0, 0], [-0.6, 0, 0], [-1.4, 0, 0]]
    mesh = gm.meshes.torus(32)
    ax = plot.field(mesh, mesh.vertices[:, 2], ax=axes(), view=(0, 0), points=points, observed=[1, 2, 3, 4, 5])
    (marks,) = ax.collections
    assert marks.get_array().tolist() == [1, 2]
    np.testing.assert_allclose(marks.get_offsets(), [[0, 0], [0.1, 0]], atol=1e-12)
    assert marks.norm is ax.images[0].norm
    assert marks.norm.vmax == 5


def test_volume_shows_its_boundary():
    mesh = gm.meshes.box(4)
    ax = plot.field(mesh, mesh.vertices.sum(1), ax=axes(), view=(0, 0), resolution=50)
    image, y, z = pixels(ax)
    np.testing.assert_allclose(image, 1 + y + z, atol=1e-12)


def test_missing_values_are_grey_and_constants_have_one_colour():
    mesh = gm.meshes.rectangle(9)
    ax = plot.field(mesh, np.where(mesh.vertices[:, 0] < 0.5, np.nan, 0.3), ax=axes(), cmap="bwr", resolution=64)
    np.testing.assert_allclose(rendered(ax, 0.2, 0.5), 0.9, atol=0.01)
    np.testing.assert_allclose(rendered(ax, 0.8, 0.5), 1, atol=0.01)


def test_curve_is_coloured_by_segment():
    mesh = gm.meshes.circle(12)
    values = mesh.vertices[:, 0].clone().requires_grad_()
    (lines,) = plot.field(mesh, values, ax=axes(), limits=(-2, 2), colorbar=False).collections
    assert len(lines.get_segments()) == 12
    np.testing.assert_allclose(lines.get_array(), np.mean(lines.get_segments(), axis=1)[:, 0])
    assert lines.get_clim() == (-2, 2)
    assert lines.colorbar is None


def test_interval_is_a_graph():
    mesh = gm.Mesh([[0.0], [2.0], [1.0]], [[0, 2], [2, 1]])
    ax = plot.field(mesh, [5, 7, 6], ax=axes(), points=[0.5], observed=[4])
    drawn = ax.lines[0].get_xydata()
    assert drawn[~np.isnan(drawn[:, 0])].tolist() == [[0, 5], [1, 6], [1, 6], [2, 7]]
    assert ax.collections[0].get_offsets().tolist() == [[0.5, 4]]


@pytest.mark.parametrize(("height", "point"), [(0, [0.2, 0.7]), (5, [0.2, 0.7]), (None, [0.2, 0.7, 0])])
def test_a_planar_mesh_takes_points_with_two_or_three_columns(height, point):
    mesh = gm.meshes.rectangle(3)
    if height is not None:  # Mesh files hold three coordinates.
        mesh = gm.Mesh(np.pad(mesh.vertices, ((0, 0), (0, 1)), constant_values=height), mesh.cells)
    ax = plot.field(mesh, ax=axes(), points=[point], resolution=16)
    assert ax.collections[0].get_offsets().tolist() == [[0.2, 0.7]]


@pytest.mark.parametrize(("center", "marked"), [(0, -170), (180, 190)])
def test_world_is_right_at_the_seam_and_the_poles(center, marked):
    mesh, direction = gm.meshes.sphere(3, radius=6371), torch.tensor([1.0, 2, 3], dtype=torch.float64)
    values = mesh.vertices @ direction / 6371
    ax = plot.world(mesh, values, ax=axes(), center=center, points=gm.from_lonlat([190], [40]), resolution=90)
    image, lon, lat = pixels(ax)
    np.testing.assert_allclose(image.ravel(), gm.from_lonlat(lon.ravel(), lat.ravel()) @ direction, atol=0.02)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[marked, 40]])
    assert ax.xaxis.get_major_formatter()(240, 0) == "120°W"


def test_world_leaves_holes_empty():
    sphere = gm.meshes.sphere(3)
    with pytest.warns(UserWarning):
        north = gm.Mesh(sphere.vertices, sphere.cells[sphere.vertices[sphere.cells, 2].mean(1) > 0])
    image, _, lat = pixels(plot.world(north, north.vertices[:, 2], ax=axes(), resolution=90))
    assert np.isfinite(image[lat > 8]).all()
    assert np.isnan(image[lat < -8]).all()


def test_correlation_is_matern_in_the_plane():
    prior = gm.ManifoldPrior(gm.meshes.rectangle(51), gm.Matern(kappa=14.0, beta=1.5))
    ax = plot.correlation(prior, 51 * 51 // 2, ax=axes(), max_distance=0.3, label="ν = 2")
    distance, value = ax.lines[0].get_xydata().T
    assert (distance[0], value[0]) == pytest.approx((0, 1), abs=1e-3)
    assert 0.28 < distance[-1] <= 0.3
    np.testing.assert_allclose(value[1:], (14 * distance[1:]) ** 2 * kv(2, 14 * distance[1:]) / 2, atol=0.02)
    assert ax.get_legend().get_texts()[0].get_text() == "ν = 2"


def test_correlation_of_a_fit_is_measured_along_the_mesh():
    mesh = gm.meshes.circle(64)
    fixed = {"kappa": 1.0, "beta": 0.5, "variance": 3.0, "noise": 0.1}
    fit = gm.fit(mesh, mesh.vertices[::4], torch.randn(16), fixed=fixed)
    distance, value = plot.correlation(fit, 5, ax=axes()).lines[0].get_xydata().T
    assert distance[-1] == pytest.approx(np.pi, rel=1e-3)
    np.testing.assert_allclose(value, np.cosh(np.pi - distance) / np.cosh(np.pi), atol=2e-3)


def ellipses(ax):
    """Each outline as steps from its centre, and the centres."""
    outlines = np.array(ax.collections[-1].get_segments())[:, :-1]
    return outlines - outlines.mean(1, keepdims=True), outlines.mean(1)


def test_ellipses_lie_one_local_range_from_their_centres():
    mesh = gm.meshes.rectangle(21)
    metric = gm.LocalRange(mesh.vertices[:, 0], base=gm.Anisotropy(4, 30))
    prior = copy.deepcopy(gm.ManifoldPrior(gm.Laplacian.from_mesh(mesh, metric=metric), gm.Matern(8**0.5 / 0.01, 1)))
    prior.metric.slopes = 1
    ax = plot.metric(prior, ax=axes())
    steps, centres = ellipses(ax)
    assert 20 <= len(centres) <= 40
    along, across = steps @ [3**0.5 / 2, 0.5], steps @ [-0.5, 3**0.5 / 2]
    np.testing.assert_allclose(np.hypot(along / 2, across * 2) / np.exp(centres[:, :1]), 0.01, rtol=1e-5)
    image, x, _ = pixels(ax)
    np.testing.assert_allclose(image, 0.01 * np.exp(x), rtol=0.04)
    assert ax.get_title("right") == "ellipses: 1 × range"


def test_ellipses_on_a_sphere_are_long_towards_the_east_and_do_not_overlap():
    mesh = gm.meshes.sphere(3)
    laplacian = gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy(4, directions=np.cross([0, 0, 1], mesh.vertices)))
    ax = plot.metric(gm.ManifoldPrior(laplacian, gm.Matern(8**0.5, 1)), ax=axes(), view=(0, 0))
    steps, centres = ellipses(ax)
    scale = float(ax.get_title("right").split()[1])
    np.testing.assert_allclose(steps[np.hypot(*centres.T).argmin()].max(0), [2 * scale, scale / 2], rtol=0.05)
    assert 4 * scale < 1.2 * np.sqrt(np.pi / len(centres))


def test_the_metric_of_a_fit_and_of_a_volume():
    mesh, fixed = gm.meshes.box(4), {"kappa": 1.0, "beta": 1.0, "variance": 1.0, "noise": 0.1}
    fit = gm.fit(gm.Laplacian.from_mesh(mesh, metric=np.diag([9, 4, 1])), mesh.vertices, torch.randn(64), fixed=fixed)
    steps, _ = ellipses(plot.metric(fit, ax=axes(), view=(0, 0), scale=0.01))
    np.testing.assert_allclose(steps.max(1) / [0.01, 0.02], 1, rtol=1e-3)
    with pytest.raises(ValueError, match="no mesh"):
        plot.metric(gm.ManifoldPrior(gm.Laplacian.spherical_harmonics(2)))


def test_a_term_of_a_fit_is_chosen_by_name():
    mesh = gm.meshes.rectangle(6)
    terms = {"round": gm.Term(mesh, "x"), "long": gm.Term(gm.Laplacian.from_mesh(mesh, metric=gm.Anisotropy()), "x")}
    fixed = {"kappa": 2.0, "beta": 1.0, "variance": 1.0, "noise": 0.1, "ratio": 4.0, "angle": 90.0}
    fit = gm.fit(terms, {"x": mesh.vertices}, torch.randn(36), fixed=fixed)
    for term, sizes in (("round", [1, 1]), ("long", [0.5, 2])):
        steps, _ = ellipses(plot.metric(fit, term=term, ax=axes(), scale=0.5**0.5))
        np.testing.assert_allclose(steps.max(1) / sizes, 1, rtol=1e-3)
    with pytest.raises(ValueError, match="`term` must name"):
        plot.correlation(fit, 0, ax=axes())


def test_correlation_on_a_graph_needs_distances():
    prior = gm.ManifoldPrior(gm.Laplacian.from_graph(np.eye(5, k=1) + np.eye(5, k=-1)), gm.Matern(0.5, 1.0)).double()
    with pytest.raises(ValueError, match="Pass `distances`"):
        plot.correlation(prior, 0, ax=axes())
    covariance = prior.covariance_matmul(np.eye(5)).detach().numpy()
    expected = covariance[0] / np.sqrt(covariance[0, 0] * covariance.diagonal())
    drawn = plot.correlation(prior, 0, ax=axes(), distances=range(5)).lines[0].get_xydata()
    np.testing.assert_allclose(drawn, np.column_stack([range(5), expected]), atol=1e-5)


def test_correlation_refuses_what_has_none():
    mesh = gm.meshes.rectangle(5)
    held = gm.ManifoldPrior(gm.Laplacian.from_mesh(mesh, boundary="dirichlet"))
    batch = gm.ManifoldPrior(mesh, gm.Matern(batch_shape=(2,)))
    for model, vertex, message in (
        (held, 0, "held at 0"),
        (held, 25, "0 to 24"),
        (batch, 0, "batch"),
        (mesh, 0, "Fit"),
    ):
        with pytest.raises(ValueError, match=message):
            plot.correlation(model, vertex, ax=axes())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": np.zeros((2, 9))}, r"shape \(9,\), not \(2, 9\)"),
        ({"points": [1, 2, 3]}, r"shape \(m, 2\)"),
        ({"points": [[0, np.nan]]}, "NaN"),
        ({"points": [[0, 0]], "observed": [1, 2]}, "each point"),
        ({"observed": [1]}, "needs `points`"),
        ({"limits": (1, 0)}, "must rise"),
        ({"limits": 3}, "two finite numbers"),
        ({"view": (0, 0)}, "3 coordinates"),
        ({"resolution": 0}, "resolution"),
        ({"ax": [None]}, "2-D matplotlib Axes"),
    ],
)
def test_field_names_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        plot.field(gm.meshes.rectangle(3), **options)


def test_world_needs_a_sphere():
    with pytest.raises(ValueError, match="on a sphere"):
        plot.world(gm.meshes.torus(16))


def test_without_matplotlib_the_package_imports_and_plots_name_the_extra():
    code = "import sys; sys.modules['matplotlib'] = None; from gpmanifold import plot; plot.field(None)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: Plots need matplotlib. Install the `plot` extra" in result.stderr
