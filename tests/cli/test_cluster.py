"""A batch on a scheduler and workers that run as Dask's own commands start them, on this machine's loopback."""

import json
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.models.mixdpfa import cases
from torchclust._cli import fitting
from torchclust._cli.main import run

pytestmark = pytest.mark.long


@pytest.fixture
def start(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.chdir(tmp_path)
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--scheduler-file", "dask.json"]
        started.append(subprocess.Popen([*command, "--no-dashboard"], stderr=subprocess.DEVNULL))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    raise TimeoutError


def test_one_worker_does_the_fits_and_its_loss_is_noticed(start, monkeypatch, capsys):
    for name, sizes in (("a", (6, 5)), ("b", (7,))):
        np.savez(name, counts=cases.separate(0, sizes, 300, 0.5, smoothness=(2, 3))[0], bin_width=0.05)
    start("scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0")
    wait_for(lambda: Path("dask.json").is_file() and Path("dask.json").read_text().endswith("}"))
    address = json.loads(Path("dask.json").read_text())["address"]
    command = ["fit", "a.npz", "b.npz", "--out", "out", "--scheduler", address]
    worker = "worker", "--nthreads", "1", "--no-nanny", "--dashboard-address", "127.0.0.1:0"
    first = start(*worker)
    monkeypatch.setattr(fitting, "fitted", None)  # in this process

    def kill():
        wait_for(lambda: any(Path("out").glob("*/lightning_logs")))
        monkeypatch.setattr("torchclust._utils.cluster.PATIENCE", 0.0)
        first.kill()

    threading.Thread(target=kill).start()
    assert run(command) == 2 and "has had no workers" in capsys.readouterr().err
    assert "failed" in pd.read_csv("out/sessions.csv").status.tolist()
    monkeypatch.setattr("torchclust._utils.cluster.PATIENCE", 120.0)
    start(*worker)
    assert run([*command, "--resume"]) == 0 and pd.read_csv("out/sessions.csv").populations.tolist() == [2, 1]
