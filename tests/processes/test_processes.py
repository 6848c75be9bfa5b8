import os
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

HERE = Path(__file__).resolve().parent
PATIENCE = 400  # Seconds. Only a hang should reach it, even if everything has to be compiled first.

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="ends a hung run by its process group")


def run(*arguments):
    environment = os.environ | {
        "GPMANIFOLD_QUICK": "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": os.pathsep.join(filter(None, [str(HERE.parent), os.environ.get("PYTHONPATH")])),
    }
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as process:
        try:
            output, _ = process.communicate(timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)  # Not SIGKILL: torchrun has to end its ranks.
            pytest.fail(f"{command} hung")
    assert process.returncode == 0, output


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"
    run("-m", "torch.distributed.run", *options, HERE / "on_each_rank.py", folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(HERE / "on_each_rank.py"))


def test_the_prior_and_the_kernel_train_with_the_gradients_of_one_process(script, ranks):
    alone = {name: script["train"](name, [0, 1]) for name in ("prior", "kernel")}
    for name, (gradients, _) in alone.items():
        # Otherwise ranks that never spoke would pass.
        assert (gradients[0] - script["train"](name, [0])[0][0]).abs().min() > 1e-5
    for results in ranks:
        assert_close(results["trained"], alone, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_ranks_that_share_replicates_get_the_fit_of_one_process(script, ranks, likelihood):
    alone = script["replicated"](likelihood)
    assert torch.equal(*(results["fits"][likelihood][0] for results in ranks))
    assert_close(ranks[1]["fits"][likelihood], alone, rtol=0.01, atol=0.003)


@pytest.mark.parametrize(
    "case, words",
    [("one rank fails", "On rank 1"), ("tied", "independent replicates"), ("overlap", "several processes")],
)
def test_an_error_ends_the_fit_on_every_rank(ranks, case, words):
    assert all(words in results["fits"][case] for results in ranks)


def test_monte_carlo_streams_are_independent_and_repeat_on_any_number_of_ranks(script, ranks, monkeypatch):
    monkeypatch.setenv("GPMANIFOLD_QUICK", "1")
    alone = runpy.run_path(str(script["TUTORIAL"]))
    for results in ranks:
        assert_close(results["maxima"], alone["maxima"], rtol=1e-12, atol=0)
    batches = torch.stack([alone["draw"](batch).flatten() for batch in range(alone["BATCHES"])])
    # A batch is worth some 3,000 independent values, so 0.1 is five standard errors.
    assert (batches.corrcoef() - torch.eye(len(batches))).abs().max() < 0.1


def test_a_used_prior_samples_in_forked_and_spawned_workers(tmp_path):
    run(HERE / "in_workers.py", tmp_path / "fields.pt")
    results = torch.load(tmp_path / "fields.pt")
    parent = results.pop("parent")
    assert results.keys() == {"fork", "spawn", "parent afterwards"}
    for workers in results.values():
        for name in ("even", "sliver"):
            for worker, expected in zip(workers, parent, strict=True):
                assert_close(worker[name][1], expected[name][1], rtol=0, atol=1e-10)
            first, second = (worker[name][0] for worker in workers)
            assert (first - second).std() > 0.5
