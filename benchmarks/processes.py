"""The first sample of a new process, and sampling beside a busy process or in DataLoader workers."""

import os
import subprocess
import sys
import tempfile

import torch
from harness import best_time, options, report, timed

import gpmanifold as gm

FIRST_SAMPLE = """
import time, gpmanifold as gm
start = time.perf_counter()
gm.ManifoldPrior(gm.meshes.sphere(5)).sample()
print(time.perf_counter() - start)
"""


class Fields(torch.utils.data.Dataset):
    def __init__(self, prior):
        self.prior = prior

    def __len__(self):
        return 12

    def __getitem__(self, index):
        return self.prior.sample((16,))


def main():
    options(__doc__)
    with tempfile.TemporaryDirectory() as cache:
        for label in ("nothing compiled", "compiled code cached"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            seconds = float(subprocess.check_output([sys.executable, "-c", FIRST_SAMPLE], env=environment))
            report(f"first sample after the imports, {label}", f"{seconds:.1f} s")

    priors = {level: gm.ManifoldPrior(gm.meshes.sphere(level), gm.Matern(10.0, 1.0)).double() for level in (4, 6, 7)}
    for level, count, repeats in [(4, 16, 100), (7, 1, 5), (7, 16, 1)]:

        def draw(prior=priors[level], count=count, repeats=repeats):
            return [prior.sample((count,)) for _ in range(repeats)]

        alone = best_time(draw)
        with subprocess.Popen([sys.executable, "-c", "for _ in range(10**10): pass"]) as busy:
            try:
                beside = timed(draw)[1]
            finally:
                busy.kill()
        report(f"{count} on sphere({level}), beside a busy process", f"{beside / alone:.2f}× slower")

    fields = Fields(priors[6])
    alone = best_time(lambda: list(torch.utils.data.DataLoader(fields)), 2)
    for method in ("fork", "spawn"):
        loader = torch.utils.data.DataLoader(
            fields, num_workers=2, multiprocessing_context=method, persistent_workers=True
        )
        seconds = best_time(lambda loader=loader: list(loader), 2)
        report(f"two DataLoader workers, {method}, once started", f"{seconds / alone:.2f}× the main process's time")


if __name__ == "__main__":
    main()
