import json
import os
import socket
import subprocess
import sys

import pytest

from gpyx.experiments.cli import main

CONFIG = """
scores = ["rmse", "log_evidence"]
data = {generator = "waves", rows = 120, dims = 2}

[models.sparse]
class = "SSGP"
num_frequencies = 5
fit = {max_iter = 3}

[models.dense]
class = "GP"
fit = {max_iter = 2}
"""


def test_torchrun_prints_once_what_one_process_finds(tmp_path, capsys):
    path = tmp_path / "config.toml"
    path.write_text(CONFIG)
    assert main(["run", str(path), "--json"]) == 0
    alone = json.loads(capsys.readouterr().out)["runs"]
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launcher = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", *launcher, "-m", "gpyx", "run", str(path), "--json"]
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=240)
    assert done.returncode == 0, done.stderr
    together = json.loads(done.stdout[done.stdout.index("{") :])["runs"]  # some versions of gloo greet first
    assert [run["scores"] for run in together] == [pytest.approx(run["scores"], rel=1e-5) for run in alone]
