"""The stored sample of sequences: planned in a batch, read back and resumed."""

import pytest

from support import ROOT
from support.command import komo, lines_of

SAMPLES = ROOT / "test/formats/1-sequences"


def test_workers_write_the_keys_of_the_stored_results(tmp_path):
    told = komo("plan", SAMPLES / "problems.yaml", "--out", tmp_path / "a.jsonl", "--jobs", 2, status=1).stderr
    assert "3 motions of" in told and "step 1 (go to joint values)" in told and "1 of 2 solved" in told
    for path in (tmp_path / "a.jsonl", SAMPLES / "results.jsonl"):
        done, failed = sorted(lines_of(path), key=lambda record: record["id"])
        assert (failed["status"], failed["step"], failed["segments"]) == ("GOAL_OUT_OF_LIMITS", 1, [])
        assert (done["trajectory"], done["step"]) == (None, None)
        assert [segment["chosen"] for segment in done["segments"]] == [1, None, None]
        assert done["segments"][1]["positions"][-1] == pytest.approx([-0.95, 0.61], abs=1e-5)
        assert done["clearance"] == min(segment["clearance"] for segment in done["segments"]) > 0


def test_a_run_with_sequences_is_resumed(tmp_path):
    first = (SAMPLES / "results.jsonl").read_text().splitlines(keepends=True)[0]
    (out := tmp_path / "a.jsonl").write_text(first)
    assert "1 of 2 solved" in komo("plan", SAMPLES / "problems.yaml", "--out", out, "--resume", status=1).stderr
    assert out.read_text().startswith(first) and [record["id"] for record in lines_of(out)] == ["fetch", "too_far"]
