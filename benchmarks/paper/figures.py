"""The figures of docs/experiments.md."""

import numpy as np
from matplotlib.figure import Figure

from . import experiments as ex
from .tables import MASSES, name

# Colour stands for the smoothness, and the marker for the range.
STYLES = [{"color": color, "marker": marker} for color in ("#0072b2", "#d55e00") for marker in "os"]


def panels(count, **options):
    figure = Figure(figsize=(1.5 + 4.5 * count, 4.2), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False, **options)[0]
    for ax in axes:
        ax.set(xscale="log", yscale="log")
        ax.grid(alpha=0.25)
    return figure, axes


def guide(ax, result, rate, color):
    """A line of the expected slope, a little above the last three points."""
    sizes, errors = np.array(result["sizes"][-3:], float), np.array(result["errors"][-3:])
    line = sizes**-rate * 1.4 * (errors * sizes**rate).max()
    ax.plot(sizes, line, "--", color=color, linewidth=1, label=f"slope −{rate:g}")


def convergence(ax, results, rate_per_nu):
    for case, result, style in zip(ex.SPHERE_CASES, results, STYLES, strict=True):
        ax.plot(result["sizes"], result["errors"], label=name(case), **style)
    for index in (1, 3):
        guide(ax, results[index], rate_per_nu * ex.SPHERE_CASES[index].nu, STYLES[index]["color"])


def truncation(results):
    figure, (ax,) = panels(1)
    convergence(ax, results["truncation"], 0.5)
    ax.set(xlabel="harmonics kept, n", ylabel="truncation error")
    ax.legend()
    return figure


def sphere(results):
    figure, axes = panels(2, sharey=True)
    for ax, mass in zip(axes, MASSES, strict=True):
        convergence(ax, results[mass], 1)
        ax.set(xlabel="vertices, n", title=f"{mass} mass")
    axes[0].set(ylabel="largest covariance error")
    axes[0].legend()
    return figure


def cost(results):
    figure, axes = panels(2)
    for ax, key, label in zip(axes, ("degrees", "seconds"), ("degree, K", "seconds per sample"), strict=True):
        for mass, line in zip(MASSES, "-:", strict=True):
            for case, result, style in zip(ex.SPHERE_CASES, results[mass], STYLES, strict=True):
                values, fill = result[key], "full" if mass == "lumped" else "none"
                sizes = result["sizes"][: len(values)]
                ax.plot(sizes, values, linestyle=line, fillstyle=fill, label=f"{name(case)}, {mass}", **style)
        ax.set(xlabel="vertices, n", ylabel=label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize="small")
    return figure


def hyperboloid(results):
    figure, (ax,) = panels(1)
    result = results["hyperboloid"]
    ax.plot(result["sizes"], result["errors"], label="ν = 1, a = 0.5", **STYLES[2])
    guide(ax, result, 1, STYLES[2]["color"])
    ax.set(xlabel="vertices, n", ylabel="largest covariance error")
    ax.legend()
    return figure


def polynomial(results):
    figure, (ax,) = panels(1)
    for result in results["polynomial"]:
        ax.plot(result["degrees"], result["errors"], marker=".", label=f"n = {(result['harmonic_degree'] + 1) ** 2:,}")
    ax.set(xlabel="degree, K", ylabel="squared error")
    ax.legend()
    return figure


def draw(results, folder):
    folder.mkdir(exist_ok=True)
    for make in (truncation, sphere, cost, hyperboloid, polynomial):
        make(results).savefig(folder / f"paper_{make.__name__}.png", dpi=110)
