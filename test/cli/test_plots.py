"""Any name can be plotted, and is shown as it is."""

import komo_ros as komo
from komo_ros.cli import plan

from support import LEFT, needs


def test_names_are_text(planner, tmp_path):
    names = ["${side}_${tool}", "_first", "half\ud800"]
    tasks = [komo.Task(komo.maps.JointState(), name=name, window=(1, 1), target=LEFT + 0.1) for name in names]
    request = komo.Request(LEFT, tasks=tasks)
    with needs("matplotlib").rc_context({"svg.fonttype": "none"}):
        plan.ResultViewer(tmp_path / "a.svg", False).add("$a_$", planner, request, planner.plan(request))
    picture = (tmp_path / "a.svg").read_text()
    assert all(
        words in picture for words in ("${side}_${tool}</text>", "_first</text>", "half\\ud800</text>", "$a_$: ")
    )


def test_each_problem_gets_a_file_of_its_own(planner, shelf, tmp_path, monkeypatch):
    needs("matplotlib")
    monkeypatch.setattr(plan, "plot", lambda _, name, path: path.write_text(name))
    names, plots = ["first", "a b", "a_b", "a/b", "棚" * 100, "棚" * 101], plan.ResultViewer(tmp_path / "a.png", False)
    for name in names:
        plots.add(name, planner, shelf, komo.Result(status=komo.Status.NO_SOLUTION, message=""))
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == sorted(names)
