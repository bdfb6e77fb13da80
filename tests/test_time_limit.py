"""A solve that cannot end in time is refused by name, and work is counted as it really is."""

import dataclasses
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import plan_for, small, wave, wave_y0

import dbr_jax as dbr
from dbr_jax.parts.bind import bind


def with_events(count, payment):
    events = [dbr.Event((k + 1) / count, payment=payment(k)) for k in range(count)]
    return dataclasses.replace(wave(), events=events)


def test_too_many_dates_are_refused_before_anything_is_traced():
    def untraceable(x):
        raise AssertionError

    with pytest.raises(dbr.InputError, match="`events` need 1,500 steps.*`time_limit` is 5 s"):
        dbr.solve(with_events(1500, lambda k: untraceable), dbr.Config("dbr2", time_limit=5))


def test_too_frequent_jumps_are_refused():
    jumps = dbr.Jumps(1e4, lambda key, t, x: x + 1e-3 * jax.random.normal(key))
    with pytest.raises(dbr.InputError, match="jumps at the `rate` 10000.*`time_limit`"):
        dbr.solve(dataclasses.replace(wave(), jumps=jumps), dbr.Config("dbr2", time_limit=5))


def test_the_check_stops_at_the_limit_however_many_paths_were_asked_for(solved_wave, monkeypatch):
    ticks = iter(range(10**5))  # A clock that each reading advances.
    monkeypatch.setattr(time, "perf_counter", lambda: 1e-2 * next(ticks))
    solution = dbr.solve(wave(), small(check_paths=10**9, time_limit=20))
    assert abs(solution.y0 - wave_y0()) <= solution.error
    assert 15 < solution.seconds < 22


def test_the_code_of_events_does_not_grow_with_their_number():
    table = jnp.arange(100.0)

    def kinds(count):
        (events,) = bind(with_events(count, lambda k: lambda x: table[k] * x[0])).parts
        return len(events.payments.kinds)

    assert kinds(100) == kinds(10) <= 3


def test_the_work_counts_what_a_source_costs():
    def work(sines):
        def source(t, x, y, z):
            return y - y**3 + sum(jnp.sin(k * x).mean() for k in range(1, sines + 1))

        equation = dbr.Equation(dbr.Brownian(1.0), np.zeros(20), 0.1, lambda x: x[0], source)
        return plan_for(equation, small()).work

    assert work(12) > 2 * work(1)
