"""Adds 0, 1, 2... to a set through redis-py's Sentinel client, printing each number once it is acknowledged."""

import itertools
import sys
import time

import redis

sentinels = redis.Sentinel([("127.0.0.1", int(port)) for port in sys.argv[1:]])
master = sentinels.master_for("m")
for number in itertools.count():
    try:
        master.sadd("written", number)
        print(number, flush=True)
    except (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError):
        time.sleep(0.05)
    time.sleep(0.002)
