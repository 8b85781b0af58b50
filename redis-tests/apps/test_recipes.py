"""Each recipe keeps all of its framework's jobs and sessions, and none of its cached values."""

import subprocess
import sys

import pytest
import redis

from manual import recipe
from servers import LIMITS, NODE_ENVIRONMENT, ROOT, running, tool

PYTHON = [sys.executable, "python_apps.py"]
# The program; how many cached values it writes; and families that its keys must fall in.
FRAMEWORKS = {
    "Django": ([*PYTHON, "django"], 100, [":1:django.contrib.sessions.*", ":1:product:*"]),
    "Rails": (["ruby", "rails.rb"], 100, ["_session_id:*::*", "views/products/show/products/*"]),
    "Laravel": (["php", "laravel.php"], 50, ["laravel_database_laravel_cache:product:*"]),
    "Sidekiq": (["ruby", "sidekiq.rb"], 0, ["queue:default"]),
    "RQ": ([*PYTHON, "rq"], 0, ["rq:job:*"]),
    "Celery": ([*PYTHON, "celery"], 0, ["celery-task-meta-*"]),
    "BullMQ": (["node", "bullmq.cjs"], 0, ["bull:mail:*"]),
}


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_recipe(binary, framework):
    program, cached, families = FRAMEWORKS[framework]
    with running(binary, LIMITS + "approx.advisor yes") as socket:
        client = redis.Redis(unix_socket_path=str(socket), protocol=2, decode_responses=True)

        def run(step):
            folder = ROOT / "redis-tests/apps/programs"
            command = [*program, socket, step]
            return subprocess.check_output(command, cwd=folder, env=NODE_ENVIRONMENT, timeout=120)

        run("write")
        found = [family[1] for family in client.execute_command("APPROX.FAMILIES")]
        assert set(families) <= set(found) and len(found) <= 10, found
        unprotected = tool("check", socket)
        assert unprotected.returncode == 1 and framework in unprotected.stdout, unprotected

        client.config_set("approx.protect", recipe(framework))
        client.config_rewrite()
        protected = tool("check", socket)
        assert protected.returncode == 0, protected
        assert client.execute_command("APPROX.EVICT", "TARGET", 0)[:2] == ["keys", cached]
        assert int(run("read")) == 100
