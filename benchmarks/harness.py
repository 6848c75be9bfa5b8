"""What the benchmarks share: clocks, memory, the real data, and one format for results."""

import argparse
import os
import resource
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import torch

import gpmanifold as gm

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def parser_for(description):
    """A parser with the options that `run_all.py` may pass to any script."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data", help="the folder of real data")
    parser.add_argument("--no-peer", action="store_true", help="leave out the other library")
    parser.add_argument("--against", type=Path, help="another checkout, for the scripts that can run one too")
    return parser


def options(description):
    return parser_for(description).parse_args()


def on_one_thread(checkout, *arguments):
    """What this script prints with these further arguments and that checkout's package, or None if it fails."""
    command, environment = [sys.executable, *sys.argv, *arguments], ONE_THREAD | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True)
    return None if done.returncode else done.stdout.strip()


def in_each_checkout(arguments):
    """Run this script with `--inside`, on this checkout and then on the one that `--against` names."""
    for label, checkout in (("Ours", ROOT), ("The other checkout", arguments.against)):
        if checkout:
            if (printed := on_one_thread(checkout, "--inside")) is None:
                sys.exit(f"{label} failed.")
            print(f"{label}:\n{printed}", flush=True)


def chosen_parts(description, *parts):
    """The options, and those of the functions that the command line names: by default, all."""
    parser, parts = parser_for(description), {part.__name__: part for part in parts}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    return arguments, [part for name, part in parts.items() if name in arguments.parts]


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


def cpu_timed(function, *arguments, **keywords):
    start = time.process_time()
    result = function(*arguments, **keywords)
    return result, time.process_time() - start


def simulate(domain, points, kappa, beta, noise, mesh=None):
    """A draw of a Matérn field at the points, plus noise with this standard deviation."""
    field = gm.ManifoldPrior(domain, gm.Matern(kappa, beta)).double().sample()
    return ((domain if mesh is None else mesh).projector(points) @ field + noise * torch.randn(len(points))).numpy()


def on_sphere(count):
    return torch.nn.functional.normalize(torch.randn(count, 3, dtype=torch.float64))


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
