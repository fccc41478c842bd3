"""Jobs for an RQ worker. As a program it queues some at $REDIS_URL, and prints how they ended."""

import os

import redis
import rq


def square(number):
    return number**2


def add_up():
    return sum(job.return_value() for job in rq.get_current_job().fetch_dependencies())


def fail():
    raise ValueError("this job fails")


if __name__ == "__main__":
    queue = rq.Queue(connection=redis.Redis.from_url(os.environ["REDIS_URL"]))
    squares = [queue.enqueue("rq_jobs.square", number) for number in (2, 3, 4)]
    total = queue.enqueue("rq_jobs.add_up", depends_on=squares)
    failing = queue.enqueue("rq_jobs.fail")
    for job in (total, failing):
        while job.latest_result(timeout=1) is None:
            pass
    print(total.return_value(), failing.latest_result().exc_string.splitlines()[-1])
