"""The manual's calls reach the nodes that each command needs."""

import json
import socket
import subprocess
from contextlib import ExitStack

import pytest
import redis

from manual import example
from servers import NODE_ENVIRONMENT, ROOT, running, wait_until

SLOTS = [(0, 5460), (5461, 10_922), (10_923, 16_383)]
KEYS = 300


def free_ports(count):
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.socket()) for _ in range(count)]
        for listener in listeners:
            listener.bind(("127.0.0.1", 0))
        return [listener.getsockname()[1] for listener in listeners]


@pytest.fixture
def nodes(binary):
    """A client for each port. The last node is a replica of the first."""
    ports = free_ports(8)
    with ExitStack() as stack:
        nodes = {}
        for port, bus in zip(ports[:4], ports[4:]):
            lines = f"bind 127.0.0.1\nport {port}\ncluster-port {bus}\ncluster-enabled yes\n"
            lines += "repl-diskless-sync-delay 0\nrepl-ping-replica-period 1"
            path = stack.enter_context(running(binary, lines))
            node = redis.Redis(unix_socket_path=str(path), decode_responses=True)
            node.execute_command("CLUSTER", "SET-CONFIG-EPOCH", len(nodes) + 1)
            for other in nodes.values():
                other.execute_command("CLUSTER", "MEET", "127.0.0.1", port, bus)
            nodes[port] = node
        *primaries, replica = nodes.values()
        for primary, slots in zip(primaries, SLOTS):
            primary.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)

        def all_see(count):
            maps = [node.execute_command("CLUSTER", "SLOTS") for node in nodes.values()]
            return all(sum(len(shard[2:]) for shard in shards) == count for shards in maps)

        wait_until("the primaries have met", lambda: all_see(3))
        replica.execute_command("CLUSTER", "REPLICATE", primaries[0].cluster("MYID"))
        wait_until("the replica is known", lambda: all_see(4))
        wait_until(
            "the cluster is up",
            lambda: all(node.cluster("INFO")["cluster_state"] == "ok" for node in primaries),
        )
        yield nodes


def with_redis_py(cluster, _port):
    names = {"cluster": cluster}
    exec(example("python"), names)  # noqa: S102
    return list(names["sizes"].values()), names["facts"]


def with_ioredis(_cluster, port):
    command = ["node", ROOT / "redis-tests/apps/programs/cluster.cjs", str(port), example("js")]
    return json.loads(subprocess.check_output(command, env=NODE_ENVIRONMENT, timeout=60))


def fields(reply):
    return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2]))


def test_the_manuals_calls(nodes):
    port = next(iter(nodes))
    cluster = redis.RedisCluster("127.0.0.1", port, decode_responses=True)
    for number in range(KEYS):
        cluster.set(f"page:{number}", "v")
    for client in [with_redis_py, with_ioredis]:
        sizes, facts = client(cluster, port)
        assert len(sizes) == 3 and sum(fields(size)["keys"] for size in sizes) == KEYS
        assert fields(facts)["bytes"] > 0
        assert [
            node.execute_command("APPROX.PROTECT", "DEL", "session:*") for node in nodes.values()
        ] == [1] * 4
