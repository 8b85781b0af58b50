"""Django, RQ and Celery lose nothing beside a look-aside load on a full server."""

import os
import random
import subprocess
import sys
from pathlib import Path

import django
import pytest
import rq
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache
from django.test import override_settings

import jobs

settings.configure(SECRET_KEY="only for this test")
django.setup()

HERE = Path(__file__).resolve().parent


def body(size):
    """Random, since RQ compresses it."""
    return random.Random(size).randbytes(size // 2).hex()


def rounds(site):
    return range(1 if site.protected else 8)


@pytest.fixture
def django_site(site):
    backend = "django.core.cache.backends.redis.RedisCache"
    default = {"BACKEND": backend, "LOCATION": f"unix://{site.socket}"}
    with override_settings(CACHES={"default": default}):
        yield site


def test_django_sessions(django_site):
    for _ in rounds(django_site):
        sessions = [SessionStore() for _ in range(40)]
        for number, session in enumerate(sessions):
            session["cart"] = body(2000 + 100 * number)
            session.save()
        django_site.keep_busy()
        carts = [SessionStore(session.session_key).get("cart") for session in sessions]
        assert carts == [session["cart"] for session in sessions]


def test_django_cache_and_locks(django_site):
    for number, size in enumerate([100, 20_000, 200_000, 1_500_000] * 5):
        assert cache.add(f"lock:{number}", "held", timeout=60)
        cache.set(f"report:{number}", body(size))
        django_site.serve(500)
        assert not cache.add(f"lock:{number}", "taken twice", timeout=60)
        assert cache.get(f"report:{number}") == body(size)


def test_rq(site):
    queue = rq.Queue(connection=site.client)
    for _ in rounds(site):
        sizes = range(1000, 7000, 100)
        queued = [queue.enqueue(jobs.measure, body(size)) for size in sizes]
        site.keep_busy()
        rq.SimpleWorker([queue], connection=site.client).work(burst=True, logging_level="ERROR")
        assert [job.return_value(refresh=True) for job in queued] == list(sizes)


def test_celery(site):
    app = jobs.celery_app(site.socket)
    command = [sys.executable, "-m", "celery", "--app=jobs", "worker", "--pool=solo"]
    command += ["--without-gossip", "--without-mingle", "--without-heartbeat"]
    environment = {**os.environ, "APPROX_TEST_SOCKET": str(site.socket)}
    sizes = range(1000, 7000, 100)

    def send():
        return [app.send_task("measure", [body(size)]) for size in sizes]

    # The first tasks wait for their worker; the later ones race with it.
    results = send()
    site.keep_busy()
    worker = subprocess.Popen(command, cwd=HERE, env=environment, stdout=subprocess.DEVNULL)
    try:
        assert [result.get(timeout=60) for result in results] == list(sizes)
        for _ in rounds(site):
            results = send()
            site.keep_busy()
            assert [result.get(timeout=60) for result in results] == list(sizes)
    finally:
        worker.kill()
        worker.wait()
        app.close()
