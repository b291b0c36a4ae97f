"""Exits with 0 if the engine at an endpoint, or the dashboard at an http:// address, is alive."""

import sys
import time
import urllib.request

WAIT_S = 5


def alive(address: str) -> bool:
    if address.startswith("http://"):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address, timeout=WAIT_S) as reply:
            return reply.status == 200

    from streamfecg import Subscriber

    deadline = time.monotonic() + WAIT_S
    with Subscriber(address) as subscriber:
        while time.monotonic() < deadline:
            message = subscriber.receive(0.5)
            if message and message["kind"] == "status":
                return message["state"] != "failed"
    return False


if __name__ == "__main__":
    sys.exit(0 if alive(sys.argv[1]) else 1)
