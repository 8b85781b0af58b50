"""Full servers, and a look-aside load that keeps them evicting."""

import random

import pytest
import redis

from manual import recipe
from servers import LIMITS, SERVERS, binary_of, running

PAGE = b"v" * 900

PROTECTION = " ".join(map(recipe, ["Django", "RQ", "Celery"]))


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


@pytest.fixture(params=SERVERS)
def binary(request):
    path = binary_of(request.param)
    if not path.exists():
        pytest.skip(f"{request.param} needs micromamba, mamba or conda on the PATH")
    return path


@pytest.fixture(params=["defaults", "protected"])
def site(request, binary):
    protected = request.param == "protected"
    with running(binary, LIMITS + f'approx.protect "{PROTECTION}"' * protected) as socket:
        site = Site(socket, protected)
        site.serve(60_000)
        assert site.evicted() > 0
        yield site
        assert "errorstat_OOM" not in site.client.info("errorstats")
