"""Queues that hold no job when `enable` runs lose none afterwards."""

import subprocess

import pytest
import redis

import jobs
from servers import ROOT, running, tool


@pytest.fixture
def socket(binary):
    with running(binary, "maxmemory 12mb\nmaxmemory-policy noeviction") as socket:
        yield socket


def enable(socket):
    enabled = tool("enable", socket, "--evict", "all", "--apply")
    assert enabled.returncode == 0, enabled


def evict_all_that_may_go(socket):
    client = redis.Redis(unix_socket_path=str(socket))
    client.set("page:1", "cached")
    client.execute_command("APPROX.EVICT", "TARGET", 0)
    assert not client.exists("page:1")


def test_a_routed_celery_queue(socket):
    app = jobs.celery_app(socket)
    app.conf.task_routes = {"measure": {"queue": "invoices"}}
    app.send_task("measure", ["first"], ignore_result=True)
    with app.connection_for_write() as connection:
        assert connection.default_channel.queue_purge("invoices") == 1
        enable(socket)
        for priority in range(10):
            app.send_task("measure", ["later"], priority=priority, ignore_result=True)
        evict_all_that_may_go(socket)
        assert connection.default_channel.queue_purge("invoices") == 10
    app.close()


def test_a_drained_sidekiq_queue(socket):
    def run(step):
        folder = ROOT / "redis-tests/apps/programs"
        return subprocess.check_output(
            ["ruby", "sidekiq.rb", socket, step], cwd=folder, timeout=120
        )

    run("write")
    run("drain")
    assert redis.Redis(unix_socket_path=str(socket)).keys() == [b"queues"]
    enable(socket)
    run("write")
    evict_all_that_may_go(socket)
    assert int(run("read")) == 100
