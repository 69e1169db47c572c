"""On any executor, every request gets one result: the one that a serial run gives."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import pytest

import komo_ros as komo
from komo_ros.files.demo import DEMO_FILE
from komo_ros.files.results import result_line

from support import needs, problem_file
from support.command import KOMO, lines_of, reach, run, started

COUNT = 150


@pytest.fixture(scope="module")
def problems(tmp_path_factory):
    return problem_file(tmp_path_factory.mktemp("batch"), *map(reach, range(COUNT)), parameters={"deadline": 120})


@pytest.fixture(scope="module")
def requests(problems):
    return list(map(komo.load_problems(problems).request, range(COUNT)))


@pytest.fixture(scope="module")
def serial(planner, requests):
    return paths(komo.plan_batch(planner, requests))


@pytest.fixture(scope="module")
def cluster():
    with needs("distributed").LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


def paths(results):
    return sorted((index, result.trajectory.positions.tolist()) for index, result in results)


def written(path):
    return sorted((result["id"], result["trajectory"]["positions"]) for result in lines_of(path))


def test_threads_and_an_endless_supply(planner, requests, serial):
    with ThreadPoolExecutor(2) as threads:
        first = paths(itertools.islice(komo.plan_batch(planner, itertools.cycle(requests), threads, in_flight=4), 20))
    assert len(first) == 20 and all(entry in serial for entry in first)


def test_a_dead_executor_still_gives_each_request_a_result(planner, requests):
    (threads := ThreadPoolExecutor()).shutdown()
    statuses = {index: result.status for index, result in komo.plan_batch(planner, requests[:3], threads)}
    assert statuses == dict.fromkeys(range(3), komo.Status.INTERNAL_ERROR)


def statuses_of(batch):
    """Return the statuses that a batch gives, without waiting for ever."""
    results = []
    (thread := threading.Thread(target=lambda: results.extend(batch), daemon=True)).start()
    thread.join(120)
    return [result.status for _, result in results]


def test_requests_that_a_reconnected_executor_has_forgotten_are_sent_again(planner, requests):
    class Forgetful(Executor):
        def submit(self, *call):
            return lost.pop() if lost else threads.submit(*call)

    lost = [Future(), Future()]
    lost[0].cancel()
    with ThreadPoolExecutor(1) as threads:
        assert statuses_of(komo.plan_batch(planner, requests[:2], Forgetful())) == [komo.Status.SUCCESS] * 2


def test_a_dask_scheduler_that_is_lost_while_it_hands_over_a_result(planner, requests):
    distributed = needs("distributed")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    soon_given_up = needs("dask").config.set({"distributed.comm.timeouts.connect": "5s"})
    with soon_given_up, distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:

        async def die(comm, **_):
            comm.abort()
            await cluster.scheduler.close()

        cluster.scheduler.handlers["gather"] = die
        with distributed.Client(cluster.scheduler_address, set_as_default=False) as client:
            batch = komo.plan_batch(planner, requests[:1], client.get_executor())
            assert statuses_of(batch) == [komo.Status.INTERNAL_ERROR]


def test_resume_solves_again_what_an_executor_lost(tmp_path):
    statuses = [komo.Status.INTERNAL_ERROR, komo.Status.NO_SOLUTION, komo.Status.INTERNAL_ERROR]
    lines = [result_line(index, komo.Result(status=status, message="")) for index, status in enumerate(statuses)]
    (out := tmp_path / "out.jsonl").write_text("".join(lines))
    problems = problem_file(tmp_path, *map(reach, range(3)), parameters={"deadline": 120})
    run(*KOMO, "plan", problems, "--out", out, "--resume", "--only", 0, "--only", 1, status=1)
    after = [(result["id"], result["status"]) for result in lines_of(out)]
    assert after == [(1, "NO_SOLUTION"), (2, "INTERNAL_ERROR"), (0, "SUCCESS")]


WORKERS = """
import os, time
from komo_ros.cli.plan import executor_for
with executor_for(2, None) as (executor, _):
    print(executor.submit(os.getpid).result(), flush=True)
    executor.submit(time.sleep, 600).result()
"""


def test_workers_end_when_their_parent_is_killed():
    with started([sys.executable, "-c", WORKERS]) as process:
        worker = int(process.stdout.readline())
        process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=120)  # the pipe closes when the last process that holds it has ended
        if not process.stdout.closed:
            os.killpg(process.pid, signal.SIGKILL)
            pytest.fail(f"worker {worker} lives on")


def test_processes_with_one_killed_midway(problems, serial, tmp_path):
    with started([*KOMO, "plan", problems, "--out", tmp_path / "out.jsonl", "--jobs", 2]) as process:
        next(line for line in process.stdout if line.startswith("[10/"))
        children = [
            pid
            for task in Path(f"/proc/{process.pid}/task").iterdir()
            for pid in (task / "children").read_text().split()
        ]
        os.kill(
            next(int(pid) for pid in children if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()),
            signal.SIGKILL,
        )
        assert "Traceback" not in process.stdout.read() and process.wait() == 0
    assert written(tmp_path / "out.jsonl") == serial


def test_dask_with_a_worker_killed_midway(cluster, problems, serial, tmp_path):
    before = [nanny.pid for nanny in cluster.workers.values()]
    with started(
        [*KOMO, "plan", problems, "--out", tmp_path / "out.jsonl", "--scheduler", cluster.scheduler_address]
    ) as process:
        next(line for line in process.stdout if line.startswith("[10/"))
        os.kill(before[0], signal.SIGKILL)
        assert "Traceback" not in process.stdout.read() and process.wait() == 0
    assert written(tmp_path / "out.jsonl") == serial


def test_dask_workers_need_not_see_the_robots_files(cluster, tmp_path):
    folder = shutil.copytree(DEMO_FILE.parent, tmp_path / "robot")
    (folder / "plate.obj").write_text("v 0 0 0\nv 0.02 0 0\nv 0 0.02 0\nf 1 2 3\n")
    plate = '<link name="tool"><collision><geometry><mesh filename="plate.obj"/></geometry></collision></link>'
    text = (folder / "demo_arm.urdf").read_text()
    assert '<link name="tool"/>' in text
    (folder / "demo_arm.urdf").write_text(text.replace('<link name="tool"/>', plate))
    demo = komo.load_problems(folder / "demo.yaml")
    planner = komo.Planner(demo.robot, demo.group, {"deadline": 120})
    shutil.rmtree(folder)
    with cluster.get_client() as client:
        remote = paths(komo.plan_batch(planner, [demo.request(0)], client.get_executor()))
    assert remote == paths(komo.plan_batch(planner, [demo.request(0)]))
