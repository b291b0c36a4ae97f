"""What can be checked of the container without a Docker engine."""

import json
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]


def healthy(address):
    return subprocess.run([sys.executable, ROOT / "docker" / "health.py", address], capture_output=True).returncode == 0


def test_the_dockerfile_copies_what_exists():
    for line in re.findall(r"^COPY (.*)", (ROOT / "docker" / "Dockerfile").read_text(), re.MULTILINE):
        assert all((ROOT / source).exists() for source in line.split()[:-1])


def test_the_compose_commands_run_and_pass_their_health_checks(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    text = (ROOT / "docker" / "compose.yaml").read_text()
    text = text.replace("/run/streamfecg", str(tmp_path)).replace("0.0.0.0", "127.0.0.1").replace("8556", port)
    addresses = [f"ipc://{tmp_path}/engine", re.search(r"http://[^\"]+", text)[0]]
    assert not healthy(addresses[1])
    commands = [json.loads(command) for command in re.findall(r"command: (\[.*\])", text)]
    services = [subprocess.Popen([sys.executable, "-m", "streamfecg", *command]) for command in commands]
    try:
        deadline = time.monotonic() + 240
        while not all(map(healthy, addresses)):
            assert time.monotonic() < deadline
            assert all(service.poll() is None for service in services)
    finally:
        for service in services:
            service.terminate()
            service.wait()
    assert not healthy(addresses[0])
