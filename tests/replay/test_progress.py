"""Long runs show their progress also where no terminal can draw a bar."""

from sim_harness.replay import pool


def job(report):
    report(0.5)
    return "done"


def test_a_log_gets_lines_of_progress_only_from_a_long_run(monkeypatch, capsys):
    assert pool.run_all("Replaying", [job, job], one_by_one=True) == ["done", "done"]
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(pool, "LINE_EVERY_S", 0)
    pool.run_all("Replaying", [job, job], one_by_one=True)
    assert capsys.readouterr() == ("", "Replaying: 25%\nReplaying: 75%\n")
