"""Single measurements anywhere in the atmosphere, such as an aircraft's."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qilib import checks
from qilib.checks import Array
from qilib.linear.flat import on_rows
from qilib.linear.portable import Operator
from qilib.methods.globe.stations import Stations
from qilib.models.atmosphere.constants import REFERENCE_PRESSURE
from qilib.models.atmosphere.model import Atmosphere
from qilib.models.atmosphere.resting import EXPONENT


class Points(Operator):
    """The operator H of measurements at any places and levels.

    Parameters
    ----------
    model : Atmosphere
        The model. Its fields are interpolated as by `Atmosphere.to_pressure_levels`.
    field : str or sequence of str
        For each measurement, "u" or "v" in m/s, "temperature" in K, or "log_surface_pressure",
        which is ln(pₛ / 1000 hPa) and ignores its level.
    latitude, longitude : array_like
        In degrees; not at a pole.
    sigma, pressure : array_like
        The levels, either as σ or in hPa. These and the three before broadcast to one shape (p,).
    state : array_like, shape (size,)
        With ``pressure``: a state, such as the background, whose surface pressure turns it into σ.

    Attributes
    ----------
    positions : ndarray, shape (p, 3)
        The latitude, longitude and σ of each measurement; σ is NaN for surface pressure.
    """

    def __init__(
        self,
        model: Atmosphere,
        field: ArrayLike,
        latitude: ArrayLike,
        longitude: ArrayLike,
        *,
        sigma: ArrayLike | None = None,
        pressure: ArrayLike | None = None,
        state: ArrayLike | None = None,
    ) -> None:
        layout = checks.instance("model", model, Atmosphere)._layout.dry
        if (sigma is None) == (pressure is None) or (pressure is None) != (state is None):
            raise ValueError("give the levels either as sigma, or as pressure with a state")
        kind, given = ("sigma", sigma) if pressure is None else ("pressure", pressure)
        numbers: dict = {"latitude": latitude, "longitude": longitude, kind: given}
        arrays = [np.asarray(field), *(checks.finite_array(*item) for item in numbers.items())]
        if len({array.size for array in arrays} - {1}) > 1 or max(a.ndim for a in arrays) > 1:
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise ValueError(f"field, latitude, longitude and {kind} must be alike, not {shapes}")
        names, north, east, level = np.broadcast_arrays(*map(np.atleast_1d, arrays))
        columns = layout.named(np.arange(float(layout.columns)))
        own = [columns[checks.choice("field", str(name), columns)].astype(int) for name in names]

        places, place = np.unique(np.column_stack([north, east]), axis=0, return_inverse=True)
        self._stations, first = Stations(model, *places.T), layout.columns * place.ravel()
        if state is not None:
            seen = self._stations @ checks.vector("state", state, model.size)
            level = 100 * level / (REFERENCE_PRESSURE * np.exp(seen[first + layout.pressure]))
        aloft = names != "log_surface_pressure"
        # The model's smooth ground may lie above the real one.
        if (wrong := aloft & ((level <= 0) | (level > 1.2))).any():
            raise ValueError(f"{kind} must lie in the air, but gives σ = {level[wrong][0]:.3g}")
        level = np.where(aloft, level, 1)
        known = np.log(layout.sigma)
        shares = np.array([np.interp(np.log(level), known, unit) for unit in np.eye(known.size)]).T
        shares[names == "temperature"] *= (
            np.maximum(level / layout.sigma[-1], 1)[names == "temperature", None] ** EXPONENT
        )
        targets = first[:, None] + [np.broadcast_to(one, known.size) for one in own]
        rows = np.arange(names.size).repeat(known.size)
        shape = names.size, self._stations.shape[0]
        self._levels = sparse.csr_array((shares.ravel(), (rows, targets.ravel())), shape)
        self.positions = np.column_stack([north, east, np.where(aloft, level, np.nan)])
        super().__init__(np.float64, (names.size, model.size))

    def _matvec(self, x: Array) -> Array:
        return on_rows(lambda x: self._levels @ (self._stations @ x), x, self.shape[1])

    def _rmatvec(self, y: Array) -> Array:
        return on_rows(lambda y: self._stations.T @ (self._levels.T @ y), y, self.shape[0])
