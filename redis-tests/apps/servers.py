"""Servers with the module, and the tool."""

import os
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TARGET = ROOT / "target"
MODULE = os.environ.get("APPROX_MODULE", TARGET / "release/libapprox_evict.so")
SERVERS = os.environ.get("APPROX_SERVERS", "").split() or ["oldest", "redis-8.8", "valkey-9.1"]
LIMITS = "maxmemory 16mb\nmaxmemory-policy noeviction\napprox.maxmemory 90%\n"
NODE_ENVIRONMENT = {**os.environ, "NODE_PATH": str(TARGET / "node/node_modules")}


def binary_of(server):
    return Path(server) if "/" in server else TARGET / "servers" / server / "server"


def wait_until(what, holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


@contextmanager
def running(binary, lines):
    """Gives the path of the server's socket."""
    with tempfile.TemporaryDirectory(prefix="approx-") as folder:
        socket, config = Path(folder) / "socket", Path(folder) / "redis.conf"
        config.write_text(
            f'port 0\nunixsocket "{socket}"\ndir "{folder}"\nsave ""\n'
            f'loadmodule "{MODULE}"\n{lines}\n'
        )
        server = subprocess.Popen([binary, config], stdout=subprocess.DEVNULL)
        try:
            wait_until("the server listens", socket.exists)
            yield socket
        finally:
            server.kill()
            server.wait()


def tool(name, socket, *words):
    command = [TARGET / "debug/approx-evict", name, f"unix://{socket}", *words]
    return subprocess.run(command, capture_output=True, text=True, check=False)
