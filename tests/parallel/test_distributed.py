import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.parallel.worker import matrices


def test_two_processes_share_a_batch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # gRPC would send even loopback traffic to a proxy named in the environment.
    env = os.environ | {"no_grpc_proxy": "127.0.0.1"}
    command = [sys.executable, "-m", "tests.parallel.worker", str(port)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([*command, rank], cwd=Path(__file__).parents[2], env=env, **pipes) for rank in "01"]
    try:
        outputs = [worker.communicate(timeout=240) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()

    expected = np.linalg.eigvalsh(matrices())[:, 0]
    for worker, (out, err) in zip(workers, outputs):
        assert worker.returncode == 0, err
        report = json.loads(next(line for line in out.splitlines() if line.startswith("{")))
        assert (report["devices"], report["held"]) == (4, 6) and all(report["success"])
        np.testing.assert_allclose(report["values"], expected, atol=1e-12)
        np.testing.assert_allclose(report["best"], expected.min(), atol=1e-12)
