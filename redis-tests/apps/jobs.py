"""What the workers run. A job's result is the length of its body."""

import os

from celery import Celery


def measure(body):
    return len(body)


def celery_app(socket):
    app = Celery(broker=f"redis+socket://{socket}", backend=f"redis+socket://{socket}")
    app.task(name="measure")(measure)
    return app


if "APPROX_TEST_SOCKET" in os.environ:
    app = celery_app(os.environ["APPROX_TEST_SOCKET"])
