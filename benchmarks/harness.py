"""What the benchmarks share: clocks, memory, the real data, and one format for results."""

import argparse
import resource
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import torch

import gpmanifold as gm


def options(description):
    parser = argparse.ArgumentParser(description=description)
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("--data", type=Path, default=default, help="the folder of real data")
    parser.add_argument("--no-peer", action="store_true", help="leave out the other library")
    return parser.parse_args()


def data_file(arguments, name):
    path = arguments.data / name
    if not path.exists():
        print(f"skipped: {name} is not in {arguments.data}")
        sys.exit(0)
    return path


def has_peer(arguments, module):
    if not arguments.no_peer and find_spec(module) is None:
        print(f'{module} is not installed: pip install ".[peers]"')
    return not arguments.no_peer and find_spec(module) is not None


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def best_time(function, repeats=3):
    return min(timed(function)[1] for _ in range(repeats))


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def report(label, text):
    print(f"{label:<58} {text}", flush=True)


def describe(fit):
    error = f" ± {fit.log_likelihood_error:.1f}" if fit.log_likelihood_error else ""
    values = ", ".join(f"{name} {_numbers(value)}" for name, value in fit.parameters.items() if not name.endswith("nu"))
    return f"{values}, log-likelihood {fit.log_likelihood:.2f}{error}{'' if fit.converged else ', NOT CONVERGED'}"


def _numbers(value):
    return " ".join(f"{number:.4g}" for number in torch.as_tensor(value).flatten().tolist())


def scores(prediction, y):
    return f"RMSE {prediction.rmse(y):.4g}, CRPS {prediction.crps(y):.4g}, coverage {prediction.coverage(y):.3f}"


def warm_up(solvers=("dense", "iterative")):
    """Load or compile the machine code, which no timing should include."""
    mesh = gm.meshes.sphere(3)
    y = gm.ManifoldPrior(mesh).double().sample() + 0.5 * torch.randn(642)
    for solver in solvers:
        gm.fit(mesh, mesh.vertices, y, solver=solver, fixed={"beta": 0.9}, progress=False).predict(mesh.vertices)
