"""Sizes that cannot fit are refused before anything is tried."""

from dataclasses import replace

import numpy as np
import pytest

import qilib
from qilib import checks
from qilib.experiments import observed

MODEL, NETWORK, HUGE = qilib.Lorenz96(), qilib.Network(), 10**13
X = MODEL.initial_state()
WIDE = qilib.Lorenz96(10**6)


def targeted(strategy):
    network = qilib.Network(range(20), candidates=range(20, 40))
    return qilib.twin_experiment(MODEL, network, qilib.Replacement(), 2, strategy=strategy)


def many_members():
    air = qilib.Atmosphere(5, 2)
    maps = qilib.SensitiveAreas(air, np.zeros((2, air.size)))
    maps._ensemble = np.broadcast_to(0.0, (10**8, air.size))
    return maps


CALLS = [
    ("n", lambda: qilib.Lorenz96(HUGE)),
    ("n", lambda: qilib.Burgers(HUGE)),
    ("fast", lambda: qilib.TwoScaleLorenz96(fast=HUGE)),
    ("size", lambda: qilib.StepModel(np.sin, HUGE, 1.0)),
    ("steps", lambda: MODEL.trajectory(X, HUGE)),
    ("steps", lambda: MODEL.trajectory(X, 10**400)),
    ("steps", lambda: MODEL.linearize(X, HUGE)),
    ("members", lambda: qilib.twin_experiment(MODEL, NETWORK, qilib.EnKF(HUGE), 10)),
    ("cycles", lambda: qilib.twin_experiment(MODEL, NETWORK, qilib.Replacement(), HUGE)),
    ("radius", lambda: qilib.analyse(WIDE, NETWORK, qilib.LETKF(2, 1e5), np.eye(2, 10**6), [])),
    ("ensemble", lambda: many_members().ensemble_transform(qilib.Region(0, 60))),
    ("cycles", lambda: qilib.bred_vectors(MODEL, X, 1, HUGE, 0.1)),
    ("count", lambda: qilib.bred_vectors(MODEL, X, 1, 1, 0.1, count=HUGE)),
    ("count", lambda: qilib.lyapunov_exponents(WIDE, np.ones(10**6), 1, count=10**6)),
    ("count", lambda: qilib.singular_vectors(WIDE.linearize(np.ones(10**6), 0), 10**6)),
    ("count", lambda: qilib.Stations.scattered(qilib.Atmosphere(5, 2), HUGE)),
    ("count", lambda: targeted(qilib.strategies.MultipleBreeding(HUGE))),
    ("count", lambda: targeted(qilib.strategies.MultipleReplication(HUGE))),
    ("memory", lambda: qilib.four_dvar(MODEL, X, X, 1, memory=10**7)),
    ("iterations", lambda: qilib.Sensitivity(MODEL, X, {1: X}).krylov(HUGE)),
    ("days", lambda: observed.control(replace(observed.Settings(), days=HUGE))),
]


@pytest.mark.parametrize("name, call", CALLS)
def test_the_refusal_names_the_argument(name, call):
    with pytest.raises(ValueError, match=f"^{name} must be smaller.*GB"):
        call()


def test_a_limit_on_the_process_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    checks.fits("steps", 2**25)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**27, -1))
    with pytest.raises(ValueError, match=r"about 0\.268 GB of memory, and there are 0\.134"):
        checks.fits("steps", 2**25)


@pytest.mark.parametrize("method", [qilib.four_dvar, qilib.inverse_3dvar])
def test_a_search_with_no_limit_returns_when_it_stalls(method):
    short, endless = (
        method(MODEL, X + 0.1, MODEL.forecast(X, 2), 2, n, background_covariance=1.0)
        for n in (500, HUGE)
    )
    assert short.stalled and endless.stalled and len(endless.cost) < len(short.cost) == 501
    np.testing.assert_array_equal(endless.state, short.iterates[-1])
