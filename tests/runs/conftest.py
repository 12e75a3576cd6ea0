import os
import signal
import socket
import subprocess
import sys
import time

import pytest


@pytest.fixture
def server(tmp_path):
    """Starts a real MLflow server on loopback, always on the same port and store."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port, started = probe.getsockname()[1], []

    def start():
        words = f"-m mlflow server --backend-store-uri sqlite:///server.db --host 127.0.0.1 --port {port} --workers 1"
        env = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
        started.append(
            subprocess.Popen([sys.executable, *words.split()], cwd=tmp_path, env=env, start_new_session=True)
        )
        while started[-1].poll() is None:
            with socket.socket() as client:
                if client.connect_ex(("127.0.0.1", port)) == 0:
                    return started[-1], f"http://127.0.0.1:{port}"
            time.sleep(0.3)
        raise RuntimeError("the MLflow server did not start")

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
