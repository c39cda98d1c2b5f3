"""What a user may have stored with a release, and a use of each thing that gives numbers.

To add a release, run ``python tests/released/kept.py COMMIT.zip`` with that release's `qilib` on
``PYTHONPATH``. It leaves out what the release did not have, or could not pickle.
"""

import io
import pickle
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import qilib
from qilib import report
from qilib.experiments import ensembles, hansen2000, kalnay2000, observed, smoothing, weather

X = np.cos(np.arange(8.0)) + 2
Y = np.array([X, X[::-1]])
RING, NETWORK = qilib.Lorenz96(8), qilib.Network(error=0.5)
AIR = qilib.Atmosphere(5, 2)
MEMBERS = X + np.sin(np.arange(80.0) ** 2).reshape(10, 8)


def pattern(size):
    return np.cos(np.arange(size) ** 2.0)


def run(model):
    x = model.initial_state(spin_up=3)
    L = model.linearize(x, 2)
    moved = L @ (1e-3 * x)
    return [model.forecast(x, 2), moved, L.quasi_inverse() @ moved, model.energy(moved)]


def carry(L):
    return [operator @ pattern(L.shape[0]) for operator in (L, L.T, L.quasi_inverse())]


def analyse(method, start=X):
    return qilib.assimilate(RING, NETWORK, method, start, Y)


def target(strategy):
    network = qilib.Network(range(4), 0.5, candidates=range(4, 8))
    options = {"strategy": strategy, "nature_start": X}
    return qilib.twin_experiment(RING, network, qilib.Replacement(), 3, **options)["site"]


def custom(**options):
    return qilib.CustomModel(np.sin, np.negative, 8, 0.1, **options)


def stepped(**options):
    return qilib.StepModel(np.sin, 8, 0.1, backward=np.sinh, transpose="jacobian", **options)


def on_air():
    network, B = qilib.Stations.scattered(AIR, 5).network(), qilib.balanced_covariance(AIR)
    return qilib.Assimilation(AIR, network, qilib.ThreeDVar(B), AIR.initial_state(spin_up=3))


def estimated():
    network = qilib.Stations.scattered(AIR, 5).network()
    samples = qilib.balanced_covariance(AIR) @ pattern(9 * AIR.size).reshape(-1, 9)
    innovations = 3 * network.error * pattern(4 * network.error.size).reshape(4, -1)
    return qilib.estimate_covariance(AIR, network, samples.T, innovations, bands=2)


def air_members():
    errors = AIR.norm.inverse_root @ pattern(4 * AIR.size).reshape(-1, 4)
    return AIR.initial_state(spin_up=3) + 0.2 * errors.T


def local_on_air():
    method = qilib.LETKF(4, 3000, depth=0.5, relaxation=0.5, noise=0.1 * AIR.norm.inverse_root)
    return qilib.Assimilation(
        AIR, qilib.Stations.scattered(AIR, 5).network(), method, air_members()
    )


def calibrated_on_air():
    network, method = qilib.Stations.scattered(AIR, 5).network(), qilib.ThreeDVar(2 * estimated())
    return qilib.Assimilation(AIR, network, method, AIR.initial_state(spin_up=3))


def points():
    fields, x = ["u", "temperature", "log_surface_pressure"], AIR.initial_state(spin_up=3)
    return qilib.Points(AIR, fields, [10, 50, -30], [0, 200, 20], pressure=[300, 850, 1], state=x)


def through(operator, covariance):
    network = qilib.Network(error=0.5, operator=operator)
    return qilib.Assimilation(RING, network, qilib.ThreeDVar(covariance), X)


def go_on(cycle):
    return cycle.run(np.tile(Y, (2, 1)))


def sized(of):
    return [*settings(of), *settings(replace(of)), *getattr(of, "case_days", ())]


def readings():
    return [qilib.Stations.scattered(AIR, 5) @ AIR.initial_state(seed=1, spin_up=3)]


def measure(norm):
    return [norm.squared(1e-6 * pattern(norm.size))]


def fields(result):
    return [value for value in vars(result).values() if value is not None]


def words(thing):
    return [len(repr(thing))]


def settings(of):
    return [of.model.size, of.model.dt]


THINGS = {
    "Lorenz63": (qilib.Lorenz63, run),
    "Lorenz96": (lambda: qilib.Lorenz96(8), run),
    "TwoScaleLorenz96": (lambda: qilib.TwoScaleLorenz96(4, fast=4), run),
    "Burgers": (lambda: qilib.Burgers(8), run),
    "Atmosphere": (lambda: qilib.Atmosphere(5, 2, physics=qilib.Physics(drag=0.5)), run),
    "CustomModel": (custom, run),
    "CustomModel by differences": (lambda: custom(derivative="finite-difference"), run),
    "StepModel": (lambda: stepped(norm=X), run),
    "Propagator": (lambda: qilib.Lorenz96(8).linearize(X, 2), carry),
    "Propagator of CustomModel": (lambda: custom().linearize(X, 2), carry),
    "Propagator of StepModel": (lambda: stepped().linearize(X, 2), carry),
    "Propagator of Atmosphere": (lambda: AIR.linearize(AIR.initial_state(spin_up=3), 2), carry),
    "adjoint": (lambda: RING.linearize(X, 2).adjoint(), lambda operator: operator @ X),
    "Norm": (lambda: qilib.Norm(np.eye(8) + 1), lambda norm: norm.solve(X)),
    "sparse Norm": (lambda: qilib.Norm(sparse.csr_array(np.eye(8) + 1)), lambda n: n.solve(X)),
    "regional Norm": (lambda: AIR.energy_norm(region=qilib.Region(0, 90)), measure),
    "Network": (lambda: qilib.Network([0, 3], 0.5), lambda network: network.observe(RING, X)),
    "Stations": (lambda: qilib.Stations.scattered(AIR, 5), lambda H: H @ pattern(AIR.size)),
    "covariance": (lambda: qilib.balanced_covariance(AIR), lambda B: B @ pattern(AIR.size)),
    "Observations": (
        lambda: qilib.Observations(X, error=0.5),
        lambda seen: qilib.inverse_3dvar(RING, X, seen, 1, 1).state,
    ),
    "Replacement": (qilib.Replacement, analyse),
    "ThreeDVar": (lambda: qilib.ThreeDVar(0.5), analyse),
    "ThreeDVar with a matrix": (lambda: qilib.ThreeDVar(np.eye(8) + 1), analyse),
    "EnKF": (lambda: qilib.EnKF(10, 1.1, 0.1), lambda method: analyse(method, MEMBERS)),
    "Assimilation": (
        lambda: qilib.Assimilation(RING, NETWORK, qilib.EnKF(10, 1.1, 0.1), MEMBERS),
        go_on,
    ),
    "plain EnKF": (lambda: qilib.EnKF(10), lambda method: analyse(method, MEMBERS)),
    "plain LETKF": (lambda: qilib.LETKF(10), lambda method: analyse(method, MEMBERS)),
    "Assimilation by LETKF": (
        lambda: qilib.Assimilation(RING, NETWORK, qilib.LETKF(10, 2), MEMBERS),
        go_on,
    ),
    "Assimilation by LETKF of Atmosphere": (local_on_air, lambda cycle: cycle.run(readings())),
    "Assimilation with an estimated B": (calibrated_on_air, lambda cycle: cycle.run(readings())),
    "Assimilation through a matrix": (lambda: through(np.eye(8), np.eye(8) + 1), go_on),
    "Assimilation through operators": (
        lambda: through(
            aslinearoperator(np.eye(8)).T @ aslinearoperator(np.eye(8)) ** 2,
            aslinearoperator(np.ones((8, 8))).H + 0.5 * aslinearoperator(sparse.eye_array(8)),
        ),
        go_on,
    ),
    "MoistAtmosphere": (
        lambda: qilib.MoistAtmosphere(5, 2),
        run,
    ),
    "Propagator of MoistAtmosphere": (
        lambda: (wet := qilib.MoistAtmosphere(5, 2)).linearize(wet.initial_state(spin_up=3), 2),
        carry,
    ),
    "Points": (points, lambda H: [H @ pattern(AIR.size), H.T @ pattern(3)]),
    "estimated covariance": (
        estimated,
        lambda B: [B @ pattern(AIR.size), B.square_root.T @ pattern(AIR.size)],
    ),
    "SensitiveAreas": (
        lambda: qilib.SensitiveAreas(AIR, air_members(), hours=4),
        lambda maps: [maps.spread(), maps.quasi_inverse(qilib.Region(0, 60))],
    ),
    "Assimilation of Atmosphere": (on_air, lambda cycle: cycle.run(readings())),
    "Sensitivity": (
        lambda: qilib.Sensitivity(RING, X, {2: X}),
        lambda case: [case.gradient(), case.quasi_inverse().increment],
    ),
    "Correction": (lambda: qilib.Sensitivity(RING, X, {2: X}).gradient_step(), fields),
    "Analysis": (lambda: qilib.four_dvar(RING, X, X, 1, 2), fields),
    "SingularVectors": (lambda: qilib.singular_vectors(RING.linearize(X, 2)), fields),
    "BredVectors": (lambda: qilib.bred_vectors(RING, X, 1, 2, 0.1), fields),
    "MultipleBreeding": (lambda: qilib.strategies.MultipleBreeding(3), target),
    "MultipleReplication": (lambda: qilib.strategies.MultipleReplication(3), target),
    "SingularVector": (lambda: qilib.strategies.SingularVector(2, norm="euclidean"), target),
    "Estimate": (lambda: qilib.estimate_mean(X), fields),
    "Region": (lambda: qilib.Region(0, 40), fields),
    "Verdict": (
        lambda: report.Verdict("pu1997a-fig2", claim="c", ours="o", criteria={"a": True}),
        words,
    ),
    "Findings": (lambda: report.Findings({"a": report.above(X, 0)}), words),
    "Table": (lambda: report.Table({"a": X}), words),
    "observed": (lambda: observed.Settings(8, 4), lambda s: [*settings(replace(s)), *s.case_days]),
    "weather": (weather.Settings, settings),
    "hansen2000": (hansen2000.Settings, lambda s: [*settings(s), s.method.members]),
    "kalnay2000": (kalnay2000.Settings, lambda s: [replace(s).cases]),
    "observed, sized": (lambda: observed.Settings.sized("book"), sized),
    "ensembles, sized": (lambda: ensembles.Settings.sized("quick"), sized),
    "weather, sized": (lambda: weather.Settings.sized("book"), settings),
    "hansen2000, sized": (lambda: hansen2000.Settings.sized("paper"), sized),
    "smoothing, sized": (lambda: smoothing.Settings.sized("paper"), lambda s: [replace(s).cases]),
}


def numbers(use, thing):
    """Return what a use gives as one flat array."""
    return np.concatenate([np.ravel(part) for part in use(thing)]).astype(float)


def results():
    """Return the datasets that a user may have written to NetCDF."""
    options = {"nature_start": X, "keep": ["analysis", "observations"]}
    return {
        "fields": AIR.to_xarray(AIR.initial_state(spin_up=3)),
        "cycle": qilib.twin_experiment(RING, NETWORK, qilib.ThreeDVar(0.5), 4, **options),
    }


def write(archive):
    """Store each thing, new and after use, beside what its next use gives."""
    archive.writestr("version", getattr(qilib, "__version__", "0.1.0"))
    for name, (make, use) in THINGS.items():
        for state in ("new", "used"):
            try:
                thing = make()
                if state == "used":
                    use(thing)
                stored = pickle.dumps(thing)
                np.save(expected := io.BytesIO(), numbers(use, pickle.loads(stored)))
            except (AttributeError, TypeError, pickle.PicklingError) as error:
                print(f"left out: {name}, {state}: {error}")
                continue
            archive.writestr(f"{name}/{state}.pickle", stored)
            archive.writestr(f"{name}/{state}.npy", expected.getvalue())
    with tempfile.TemporaryDirectory() as folder:
        for name, dataset in results().items():
            dataset.to_netcdf(path := Path(folder, f"{name}.nc"))
            archive.write(path, path.name)


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as opened:
        write(opened)
