from hvimodel import kernels
from hvimodel.solvers.monitor import Monitor
from hvimodel.solvers.settings import Settings


def test_loading_kernels_is_not_counted_against_the_time_limit(monkeypatch):
    monitor = Monitor(Settings(time_limit=500))
    monitor._started -= 1000
    assert monitor.stop_reason == "the time limit was reached"
    monkeypatch.setattr(kernels, "loading_seconds", kernels.loading_seconds + 1000)
    assert monitor.stop_reason is None
