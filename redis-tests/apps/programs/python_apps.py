"""Usage: python_apps.py django|rq|celery SOCKET write|read. Reading prints how much is whole."""

import sys
from pathlib import Path

import django
import redis
import rq
from celery import Celery
from django.conf import settings
from django.contrib.sessions.backends.cache import SessionStore
from django.core.cache import cache

framework, socket, step = sys.argv[1:]
jar = Path(f"{socket}.cookies")


def run_django():
    backend = "django.core.cache.backends.redis.RedisCache"
    settings.configure(
        SECRET_KEY="only for this test",
        CACHES={"default": {"BACKEND": backend, "LOCATION": f"unix://{socket}"}},
    )
    django.setup()
    if step == "read":
        return sum(SessionStore(key).get("cart") == "full" for key in jar.read_text().split())
    sessions = [SessionStore() for _ in range(100)]
    for number, session in enumerate(sessions):
        cache.set(f"product:{number}", "page")
        session["cart"] = "full"
        session.save()
    jar.write_text(" ".join(session.session_key for session in sessions))


def run_rq():
    queue = rq.Queue(connection=redis.Redis(unix_socket_path=socket))
    if step == "read":
        return sum(job.args == ("full",) for job in queue.jobs)
    for _ in range(100):
        queue.enqueue(len, "full")


def run_celery():
    app = Celery(broker=f"redis+socket://{socket}", backend=f"redis+socket://{socket}")
    if step == "read":
        with app.connection() as connection, connection.channel() as channel:
            waiting = channel.queue_declare("celery", passive=True).message_count
        return waiting + sum(app.AsyncResult(task).successful() for task in jar.read_text().split())
    tasks = [app.send_task("send").id for _ in range(50)]
    for task in tasks:
        app.backend.mark_as_done(task, "sent")
    jar.write_text(" ".join(tasks))


print({"django": run_django, "rq": run_rq, "celery": run_celery}[framework]())
