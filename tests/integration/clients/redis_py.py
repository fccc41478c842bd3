"""redis-py in cluster mode, doing what driver.rs describes."""

import itertools
import sys
import time

import redis

KEYS = 32
PAUSE_SECONDS = 0.01


def write(cluster):
    for number in itertools.count():
        key = f"{{{number % KEYS}}}:redis-py"
        try:
            cluster.sadd(key, number)
            outcome = "ok" if cluster.sismember(key, number) else "missing"
            line = f"{outcome} {number}"
        except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
            line = f"failed {number} {error!r}"
        print(line, flush=True)
        time.sleep(PAUSE_SECONDS)


def census(cluster):
    print(cluster.dbsize(target_nodes=cluster.PRIMARIES))
    print(len(cluster.keys(target_nodes=cluster.PRIMARIES)))
    for key in cluster.scan_iter():
        print(key.decode(), *map(int, cluster.smembers(key)))


mode, address = sys.argv[1:]
run = {"write": write, "census": census}[mode]
run(redis.RedisCluster.from_url(f"redis://{address}"))
