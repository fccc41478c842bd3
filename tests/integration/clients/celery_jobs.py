"""Tasks for a Celery worker. As a program it queues some at $REDIS_URL, and prints how they ended."""

import os

import celery

url = os.environ["REDIS_URL"]
app = celery.Celery("celery_jobs", broker=url, backend=url)


@app.task
def square(number):
    return number**2


@app.task
def add_up(numbers):
    return sum(numbers)


@app.task
def fail():
    raise ValueError("this job fails")


if __name__ == "__main__":
    total = celery.chord(square.s(number) for number in (2, 3, 4))(add_up.s())
    print(total.get(), end=" ")
    error = fail.delay().get(propagate=False)
    print(f"{type(error).__name__}: {error}")
