"""Units as files spell them, converted by Pint."""

import logging
import re
from functools import cache
from typing import Any, NamedTuple

import xarray as xr

from qilib.models.atmosphere.constants import GRAVITY

log = logging.getLogger("qilib")
Conversion = tuple[float, float]  # a factor and an offset, to SI


class Quantity(NamedTuple):
    """The units in which the model wants something, and those to try if a file states none."""

    targets: dict[str, float]  # each with a further factor
    usual: tuple[str, ...]


PRESSURE = Quantity({"Pa": 1}, ("Pa", "hPa"))
HEIGHT = Quantity({"m": 1, "m**2/s**2": 1 / GRAVITY}, ("m", "m2 s-2", "dam"))
TEMPERATURE = Quantity({"K": 1}, ("K", "degC"))
WIND = Quantity({"m/s": 1}, ("m/s", "knots"))
SPECIFIC = Quantity({"dimensionless": 1}, ("kg/kg", "g/kg"))
RELATIVE = Quantity({"dimensionless": 1}, ("1", "%"))
QUANTITIES = {
    "specific_humidity": SPECIFIC,
    "relative_humidity": RELATIVE,
    "u": WIND,
    "v": WIND,
    "temperature": TEMPERATURE,
    "height": HEIGHT,
    "orography": HEIGHT,
}

# Whole spellings, without case, spaces or punctuation, that Pint lacks or means otherwise.
SPELLINGS = {
    r"(deg(ree)?s?|°)?k(elvins?)?": "K",
    r"(deg(ree)?s?|°)?c(elsius)?|℃": "degC",
    r"(deg(ree)?s?|°)?f(ahrenheit)?|℉": "degF",
    r"mbs?|mbars?": "mbar",
    r"hpa": "hPa",
    r"pa": "Pa",
    r"m|gpm|geopotential(m|met(er|re)s?)": "m",
    r"gpdam": "dam",
    r"kts?|kn|internationalknots?|knotinternational": "knot",
    r"ms-1|m/s": "m/s",
    r"m2s-2|m2/s2|jkg-1": "m**2/s**2",
}
SUPERSCRIPTS = str.maketrans("⁻¹²³·", "-123 ")


def stated(field: xr.DataArray) -> str:
    """Return a field's units as written, or an empty string."""
    return str(field.attrs.get("units") or field.attrs.get("Units") or "").strip()


def to_si(spelling: str, quantity: Quantity) -> Conversion | None:
    """Return the conversion from units in UDUNITS' syntax; None if they measure something else."""
    spelling, _, origin = spelling.partition("@")  # as in "K @ 273.15"
    if (unit := _parsed(spelling)) is not None and re.fullmatch(r"\s*(-?\d+\.?\d*)?\s*", origin):
        for target, extra in quantity.targets.items():
            if unit.is_compatible_with(target):
                zero, one = (
                    _registry().Quantity(x * unit.magnitude, unit.units).m_as(target)
                    for x in (float(origin or 0), float(origin or 0) + 1)
                )
                return extra * float(f"{one - zero:.12g}"), zero
    return None


def conversion(
    field: xr.DataArray, quantity: Quantity, sample: float, low: float, high: float
) -> Conversion:
    """Return the factor and offset to SI, which must bring ``sample`` between the bounds.

    Without stated units, exactly one of the usual ones must do that.
    """
    given = stated(field)
    options = {name: to_si(name, quantity) for name in ([given] if given else quantity.usual)}
    fitting = {
        name: step
        for name, step in options.items()
        if step is not None and low <= step[0] * sample + step[1] <= high
    }
    if len(fitting) != 1:
        cause = f"units {given!r}" if given else "no units"
        raise ValueError(
            f"{field.name} has {cause} and values near {sample:g}, which cannot be read without "
            f"doubt: check the values, and give their true 'units' ({', '.join(quantity.usual)}, …)"
        )
    name, step = fitting.popitem()
    if not given:
        log.info("%s has no units: taken as %s", field.name, name)
    return step


@cache
def _parsed(spelling: str) -> Any:
    text = spelling.translate(SUPERSCRIPTS)
    bare = re.sub(r"[\s*^_.]", "", text).lower()
    for pattern, name in SPELLINGS.items():
        if re.fullmatch(pattern, bare):
            return _registry().Quantity(1.0, name)
    if both := re.fullmatch(r"([a-zA-Z ]+)[(\[]([^()\[\]]+)[)\]]", text):  # "Hectopascal(hPa)"
        spelt, symbol = map(_parsed, both.groups())
        if spelt is not None and symbol is not None and spelt == symbol:
            return symbol
    # UDUNITS writes powers as m2 or m+2, products with a dot or a dash, and names in any case.
    text = re.sub(r"(?<=[a-zA-Z)])(?<!\de)(?<!\dE)([-+]?\d+)", r"**\1", text)
    text = re.sub(r"(?<=\w)[.-](?=[a-zA-Z])", " ", text)
    text = re.sub(r"[a-zA-Z]{4,}|\bPER\b", lambda word: word[0].lower(), text)
    if re.search(r"[\d)]\s*(\*\*|\^)[^a-zA-Z]*(\*\*|\^)", text):  # Pint would work out a tower
        return None
    try:
        return _registry().Quantity(1.0) * _registry().parse_expression(text)
    except Exception:  # Pint's parser has no one error for nonsense
        return None


@cache
def _registry() -> Any:
    import pint  # only files need it, and it is slow to load

    return pint.UnitRegistry()
