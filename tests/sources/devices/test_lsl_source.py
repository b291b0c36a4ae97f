"""lsl:NAME, against a real sender. LSL finds streams by multicast, so it runs only where there is just loopback."""

import importlib.util
import os
import subprocess
import sys

import pytest
from device_rigs import ROOT, in_namespace

from streamfecg import InputError
from streamfecg.sources.spec import make_source

LOOPBACK_ONLY = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
[lab]
KnownPeers = {127.0.0.1}
"""


@pytest.mark.skipif(not importlib.util.find_spec("pylsl"), reason="pylsl is not installed")
def test_labels_units_gaps_and_a_sender_that_restarts(tmp_path):
    config = tmp_path / "lsl_api.cfg"
    config.write_text(LOOPBACK_ONLY)
    command = [
        *in_namespace("--net", "ip link set lo up"),
        sys.executable,
        ROOT / "tests" / "helpers" / "lsl_scenario.py",
    ]
    environment = os.environ | {"LSLAPICFG": str(config)}
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr


def test_without_pylsl_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    with pytest.raises(InputError, match="pip install pylsl"):
        make_source("lsl:bed").open()
