from types import SimpleNamespace

from flows.runtime import scaling
from flows.runtime.profile import Adapt


def scaler(seconds):
    asked = []
    made = scaling.Scaler(
        SimpleNamespace(adapt=lambda minimum, maximum: asked.append(minimum)), Adapt(maximum=50)
    )
    made.begin(seconds)
    return made, asked


def test_the_minimum_follows_the_work_up_and_then_down_in_few_steps():
    made, asked = scaler([10.0] * 600)
    for place in range(600):
        made.steer([1] * 50)
        made.finish(place)
    assert asked == [50, 25, 12, 6, 3, 1]


def test_no_more_workers_than_tasks_and_fewer_if_each_has_more_threads():
    made, asked = scaler([3600.0] * 8)
    made.steer([2])
    assert asked == [4]


def test_work_that_is_slower_than_its_estimate_gets_more_workers(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(scaling, "time", clock)
    made, asked = scaler([0.1] * 21)
    made.steer([1])
    made.finish(0)
    clock.monotonic = lambda: 90
    made.steer([1])
    assert asked == [20]
