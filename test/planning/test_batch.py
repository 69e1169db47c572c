"""On any executor, every request gets one result: the one that a serial run gives."""

import itertools
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import komo_ros as komo
from komo_ros.files.demo import DEMO_FILE

from support import needs, problem_file
from support.command import KOMO, lines_of, reach, started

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
