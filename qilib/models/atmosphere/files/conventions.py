"""Finding fields and levels in the files that weather centres deliver."""

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from qilib import checks
from qilib.checks import Array
from qilib.models.atmosphere.files import units
from qilib.models.atmosphere.files.regridding import AXES, is_axis, on_global_grid

# CF standard names first, then the usual names in the centres' own files.
ON_LEVELS = {
    "u": "eastward_wind u ua uwnd ugrd ugrdprs u_component_of_wind",
    "v": "northward_wind v va vwnd vgrd vgrdprs v_component_of_wind",
    "temperature": "air_temperature temperature t ta air temp tmp tmpprs",
    "height": "geopotential_height geopotential height z zg gh hgt hgtprs z3 h",
}
HUMIDITY = {
    "specific_humidity": "specific_humidity q hus shum spfh spfhprs qv sphum humidity",
    "relative_humidity": "relative_humidity r rh hur rhum rhprs relhum humidity",
    "mixing_ratio": "humidity_mixing_ratio water_vapor_mixing_ratio mixing_ratio mixr mr qvapor",
}
GROUND = "surface_altitude surface_geopotential orography orog hgtsfc phis geopotential_at_surface"
AT_SURFACE = {
    "surface_pressure": "surface_air_pressure surface_pressure sp ps pres pressure pressfc psfc",
    "orography": f"{GROUND} hgt z geopotential geopotential_height gp",
    "sea_level_pressure": "air_pressure_at_mean_sea_level mean_sea_level_pressure "
    "msl psl slp prmsl prmslmsl pressure_reduced_to_msl",
}
# Converters from GRIB append the kind of level to a name, as in TMP_GDS0_ISBL or HGT_P0_L1_GLL0.
SUFFIX = re.compile(
    r"(.+?)_(?:gds\d+_([a-z]+)\w*|p\d+_(l\d+)_g\w+|"
    r"(pres|sfc|msl)_(?:an|fc)\w*|(isobaric|surface|msl))"
)
SURFACES = {
    "surface_pressure": ("surface", "sfc", "l1"),
    "orography": ("surface", "sfc", "l1"),
    "sea_level_pressure": ("meansea", "msl", "l101", "surface", "sfc"),
}
# The second line holds CF's modifiers of a standard name, and its statistics of a cell.
OTHER_QUANTITY = re.compile(
    r"potential.temp|virtual|dew.?point|anomal|tendency|sea_water|^wind_speed|geostrophic_|"
    r"standard.(error|deviation)|detection_minimum|number_of_obs|status_flag|variance"
)

PRESSURE_AXIS = re.compile(
    r"air_pressure|p|p?lev(el)?s?(_?\d+)?|pres(sure)?(_level)?|isobaric\w*|lv_isbl\d*"
)
# What gives away an axis that follows the terrain, even where it is labelled in hPa.
TERRAIN = re.compile(
    r"hybrid|hybl|sigma|σ|\beta\b|model.?l(evel|ayer)|^pfull|^presnivs|\bref(erence)?\b|approx|nominal"
)
COEFFICIENTS = {"hyam", "hybm", "hyai", "hybi", "ap", "a", "b", "ak", "bk", "sigma"}
INTERPOLATE = (
    "Interpolate the data to pressure levels first, for instance with CDO's ml2pl, or fetch "
    "them on pressure levels; a new label would not make them so"
)
MOST_LEVELS = 200
VALID = "qilib_valid_range"


def find(dataset: xr.Dataset, quantity: str) -> xr.DataArray | None:
    """Return the first of the `candidates`, if there is one."""
    return next(candidates(dataset, quantity), None)


def candidates(dataset: xr.Dataset, quantity: str) -> Iterator[xr.DataArray]:
    """Yield what may be one quantity, best first and unread, as (pressure,) latitude, longitude."""
    for name in _named(dataset, quantity):
        axis = pressure_axis(dataset, name)
        if quantity not in AT_SURFACE:
            if axis is not None and dataset.sizes[axis] > 1:
                _settle_rivalry(dataset, name, quantity, axis)
                yield _arranged(dataset, name, axis)
        elif _is_at_surface(dataset, name, quantity):
            if quantity != "orography" or is_named_as_ground(dataset[name]):
                _settle_rivalry(dataset, name, quantity, None)
            yield _arranged(dataset, name, None)


def is_named_as_ground(field: xr.DataArray) -> bool:
    """Say whether the labels of a height leave no doubt that it is the orography."""
    return bool(_labels(field) & set(GROUND.split()))


def refuse_other_levels(dataset: xr.Dataset, quantity: str) -> None:
    """Raise ValueError if a quantity is there, but along an axis that is not pressure."""
    for name in _named(dataset, quantity):
        others = [dim for dim in _other_axes(dataset[name]) if dataset.sizes[dim] > 1]
        for dim in others:
            if evidence := _follows_terrain(dataset, dim):
                raise ValueError(
                    f"{name} is on hybrid, sigma or model levels, which are not pressure levels: "
                    f"its axis {dim!r} {evidence}. {INTERPOLATE}"
                )
        for dim in others:
            if re.search("time|step|number|member|expver", dim.lower()):
                continue
            if dim not in dataset.coords:
                cure = "It has no values: if they are pressures, add them with assign_coords"
            elif spelling := units.stated(dataset[dim]):
                cure = f"Its units are {spelling!r}. {INTERPOLATE}"
            else:
                cure = "If it is pressure, set its 'units' attribute"
            raise ValueError(f"{name} has an axis {dim!r} that is not known as pressure. {cure}")


def read(field: xr.DataArray) -> Array:
    """Return one level's values, with NaN for any that is invalid or an undecoded fill value."""
    values, (low, high) = field.values.astype(float), field.attrs.get(VALID, (-np.inf, np.inf))
    return np.where((np.abs(values) < 1e8) & (values >= low) & (values <= high), values, np.nan)


def _with_valid_range(field: xr.DataArray, encoding: dict, sample: xr.DataArray) -> xr.DataArray:
    """Note a field's valid range for `read`."""
    bounds = checks.valid_range(field.attrs, encoding, lambda: read(sample))
    return field.assign_attrs({VALID: bounds})


def _named(dataset: xr.Dataset, quantity: str) -> list[str]:
    """Return the variables whose labels suit a quantity, those with the most evidence first."""
    names = (ON_LEVELS | HUMIDITY | AT_SURFACE)[quantity].split()
    matches = [
        (_doubts(field, quantity), min(map(names.index, labels)), str(key))
        for key, field in dataset.data_vars.items()
        if (labels := _labels(field) & set(names)) and not OTHER_QUANTITY.search(_meaning(field))
    ]
    return [key for *_, key in sorted(matches)]


def _doubts(field: xr.DataArray, quantity: str) -> tuple[bool, bool, bool]:
    """Rank a variable. A standard name alone proves little, since arithmetic passes it on."""
    names = set((ON_LEVELS | HUMIDITY | AT_SURFACE)[quantity].split())
    return (
        quantity == "orography" and not is_named_as_ground(field),
        str(field.attrs.get("standard_name")).lower() not in names,
        not names & set(_split(field)[:2]),
    )


def _settle_rivalry(dataset: xr.Dataset, name: str, quantity: str, axis: str | None) -> None:
    """Refuse a variable if another is as well labelled and differs; tell of any lesser rival."""
    chosen = dataset[name]
    for other in (dataset[key] for key in _named(dataset, quantity) if key != name):
        if set(other.dims) != set(chosen.dims) or _split(other)[2] != _split(chosen)[2]:
            continue
        first, second = (
            _sample(_arranged(dataset, str(f.name), axis), quantity) for f in (chosen, other)
        )
        allowed = 0.02 * np.nanstd(first) + 1e-4 * np.nanmax(np.abs(first))
        if not (np.abs(first - second) > allowed).any():
            continue
        if _doubts(other, quantity) == _doubts(chosen, quantity):
            raise ValueError(
                f"both {name} and {other.name} are labelled as {quantity.replace('_', ' ')}, but "
                "they differ: drop one, with dataset.drop_vars"
            )
        units.log.warning("%s is taken as %s, and %s is not", name, quantity, other.name)


def _sample(field: xr.DataArray, quantity: str) -> Array:
    """Return a level of a field that lies above the ground, in SI if it states its units."""
    kind = units.QUANTITIES.get(quantity, units.PRESSURE)
    factor, offset = (units.stated(field) and units.to_si(units.stated(field), kind)) or (1, 0)
    return factor * read(_aloft(field)) + offset


def _aloft(field: xr.DataArray) -> xr.DataArray:
    if "pressure" not in field.dims:
        return field
    return field.isel(pressure=np.abs(field["pressure"].values - 400e2).argmin())


def _split(field: xr.DataArray) -> tuple[str, str, str]:
    """Return a field's name, that without any suffix, and the kind of level if it is known."""
    name = str(field.name).lower().replace("-", "_")
    stem, *kinds = match.groups() if (match := SUFFIX.fullmatch(name)) else (name,)
    kinds += [field.attrs.get("GRIB_typeOfLevel"), field.attrs.get("level_desc"), ""]
    return name, stem, next(str(kind) for kind in kinds if kind is not None).lower()


def _labels(field: xr.DataArray) -> set[str]:
    return {*_split(field)[:2], str(field.attrs.get("standard_name")).lower()}


def _meaning(field: xr.DataArray) -> str:
    keys = ("standard_name", "long_name", "cell_methods")
    return " ".join(str(field.attrs.get(key, "")) for key in keys).lower()


def _other_axes(field: xr.DataArray) -> list[str]:
    def is_horizontal(dim: str) -> bool:
        return any(is_axis(pattern, dim, field[dim].attrs) for pattern in AXES.values())

    return [str(dim) for dim in field.dims if not is_horizontal(str(dim))]


def _is_at_surface(dataset: xr.Dataset, name: str, quantity: str) -> bool:
    field = dataset[name]
    kind = _split(field)[2].replace(" ", "").replace("sealevel", "msl")
    if kind and kind not in SURFACES[quantity] and not is_named_as_ground(field):
        return False
    for dim in _other_axes(field):
        vertical = _is_pressure(dataset[dim]) or _follows_terrain(dataset, dim)
        # GrADS gives a surface field a level axis of one entry, so that alone proves nothing.
        if vertical and dataset.sizes[dim] > 1:
            return False
    return True


def _is_pressure(axis: xr.DataArray) -> bool:
    if spelling := units.stated(axis):
        return units.to_si(spelling, units.PRESSURE) is not None
    labels = (str(axis.name).lower(), str(axis.attrs.get("standard_name")))
    return any(PRESSURE_AXIS.fullmatch(label) for label in labels)


def pressure_axis(dataset: xr.Dataset, name: str) -> str | None:
    """Return the axis along which a variable lies on pressure levels, if it does."""
    for dim in _other_axes(dataset[name]):
        if dim in dataset.coords and _is_pressure(dataset[dim]):
            return None if _follows_terrain(dataset, dim) else dim
    return None


def _follows_terrain(dataset: xr.Dataset, dim: str) -> str | None:
    """Return the evidence, if any, that an axis counts hybrid, σ or model levels."""
    axis = dataset[dim]
    for key in ("standard_name", "long_name", "units"):
        if TERRAIN.search(str(axis.attrs.get(key, "")).lower()) and "time" not in _meaning(axis):
            return f"has the {key} {axis.attrs[key]!r}"
    if TERRAIN.search(dim.lower()):
        return "is named so"
    if {"formula_terms", "A_var", "B_var"} & {*axis.attrs, *axis.encoding}:
        return "has formula terms"
    for label, variable in dataset.variables.items():
        key = str(label)
        if key.lower() in COEFFICIENTS and variable.dims == (dim,):
            return f"has the coefficients {key!r}"
        is_pressure = key.lower() in ("p", "pl", "pres", "pressure", "air_pressure", "delp")
        if is_pressure and dim in variable.dims and variable.ndim > 2:
            sample = variable.isel({dim: variable.sizes[dim] * 3 // 4})
            if float(sample.max() - sample.min()) > 0.02 * float(sample.max()):
                return f"has a pressure {key!r} that varies along each level"
    if dim in dataset.coords and axis.size > 1 and PRESSURE_AXIS.fullmatch(dim.lower()):
        values = np.sort(axis.values)
        if not units.stated(axis) and values[-1] <= 1:
            return "runs from 0 to 1"
        if values[0] <= 1 and (np.diff(values) == 1).all():
            return "merely numbers them"
    return None


def _arranged(dataset: xr.Dataset, name: str, axis: str | None) -> xr.DataArray:
    field = on_global_grid(name, dataset[name].reset_coords(drop=True))
    extra = [str(dim) for dim in field.dims if dim not in (axis, "latitude", "longitude")]
    if several := [dim for dim in extra if field.sizes[dim] != 1 and dim != "expver"]:
        counts = " and ".join(f"{field.sizes[dim]} entries along {dim!r}" for dim in several)
        raise ValueError(
            f"{name} has {counts}, where one is expected: "
            f"choose with dataset.isel({', '.join(f'{dim}=0' for dim in several)})"
        )
    version = 0
    if "expver" in extra:
        # Final and preliminary ERA5 lie side by side, and at any time one of them is empty.
        top = field if axis is None else field.isel({axis: int(np.argmin(field[axis].values))})
        filled = [not np.isnan(read(one)).all() for one in top.transpose("expver", ...)]
        version = int(np.argmax(filled))
    field = field.isel({dim: version if dim == "expver" else 0 for dim in extra}, drop=True)
    encoding = dataset[name].encoding
    if axis is None:
        return _with_valid_range(field, encoding, field)
    if field.sizes[axis] > MOST_LEVELS:
        raise ValueError(f"{name} must have at most {MOST_LEVELS} levels: select fewer")
    levels = field[axis].values.astype(float)
    if np.unique(levels).size < levels.size or not (levels > 0).all():
        raise ValueError(f"{axis} must hold distinct, positive pressures, not {levels.tolist()}")
    factor, _ = units.conversion(field[axis], units.PRESSURE, levels.max(), 2e3, 1.1e5)
    field = field.rename({axis: "pressure"}).assign_coords(pressure=np.round(factor * levels, 1))
    return _with_valid_range(field, encoding, _aloft(field))
