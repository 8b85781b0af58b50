"""Full servers, and a look-aside load that keeps them evicting."""

import os
import random
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
import redis

TARGET = Path(__file__).resolve().parent.parent / "target"
MODULE = os.environ.get("APPROX_MODULE", TARGET / "release/libapprox_evict.so")
LIMIT = 16 << 20
PAGE = b"v" * 900

# The lines that docs/operations.md gives for each framework.
PROTECTION = ":1:django.contrib.sessions.* rq:* celery* _kombu.* unacked*"


class Site:
    def __init__(self, socket, protected):
        self.socket = socket
        self.protected = protected
        self.client = redis.Redis(unix_socket_path=str(socket))
        self.random = random.Random(1)

    def serve(self, requests):
        for _ in range(requests // 50):
            pages = [f"page:{int((1 + self.random.random() * 2.4) ** 10)}" for _ in range(50)]
            missed = {
                page: PAGE for page, value in zip(pages, self.client.mget(pages)) if not value
            }
            if missed:
                self.client.mset(missed)

    def keep_busy(self):
        """Uses about half of the spared share; or, with protection, several times the cache."""
        evicted = self.evicted()
        self.serve(80_000 if self.protected else 700)
        if self.protected:
            for batch in range(600):
                self.client.mset({f"crawl:{batch}:{n}": PAGE for n in range(50)})
        # Finished jobs leave room, which must fill before anything is evicted.
        for _ in range(10):
            if self.evicted() > evicted:
                return
            self.serve(50)
        pytest.fail("nothing was evicted")

    def evicted(self):
        return self.client.info("approx")["approx_evicted_keys"]

    def wait_until(self, what, holds):
        deadline = time.monotonic() + 60
        while not holds():
            assert time.monotonic() < deadline, f"gave up waiting until {what}"
            time.sleep(0.02)


@pytest.fixture(params=["redis-7", "redis-8", "valkey-9"])
def binary(request):
    return TARGET / "servers" / request.param / "server"


@pytest.fixture(params=["defaults", "protected"])
def site(request, binary):
    protected = request.param == "protected"
    with tempfile.TemporaryDirectory(prefix="approx-") as folder:
        socket, config = Path(folder) / "socket", Path(folder) / "redis.conf"
        config.write_text(
            f'port 0\nunixsocket "{socket}"\ndir "{folder}"\nsave ""\n'
            f'loadmodule "{MODULE}"\n'
            f"maxmemory {LIMIT}\nmaxmemory-policy noeviction\napprox.maxmemory 90%\n"
            + (f'approx.protect "{PROTECTION}"\n' if protected else "")
        )
        server = subprocess.Popen([binary, config], stdout=subprocess.DEVNULL)
        try:
            site = Site(socket, protected)
            site.wait_until("the server listens", socket.exists)
            site.serve(60_000)
            assert site.evicted() > 0
            yield site
            assert "errorstat_OOM" not in site.client.info("errorstats")
        finally:
            server.kill()
            server.wait()
