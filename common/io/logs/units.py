"""Spellings of units and quantities in headers. Pint converts between the units."""

import functools
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

# For each quantity: the words in its column names, and its common units with their aliases.
_QUANTITIES = {
    "time": (
        "",
        {
            "s": "s sec secs second seconds sek sekunden с сек 秒",
            "ms": "ms msec msecs millis millisecond milliseconds мс 毫秒",
            "us": "us μs usec micros microseconds мкс",
            "ns": "ns nsec nanos nanoseconds",
            "min": "min mins minute minutes minuten мин 分 分钟",
            "h": "h hr hrs hour hours std ч 小时",
            "day": "d day days",
        },
    ),
    "speed": (
        "speed velocity omega drehzahl geschwindigkeit vitesse velocidad скорость 速度 转速",
        {
            "rad/s": "rad/s rads-1 rad/sec rad_s rad_sec rad_per_s rads radps рад/с",
            "rpm": "rpm r/min u/min rev/min revs/min revpermin tr/min upm об/мин 转/分",
            "krpm": "krpm",
            "turn/s": "rps rev/s r/s",
            "deg/s": "deg/s °/s deg_s dps",
            "km/h": "km/h kmh kph kmph km_h км/ч",
            "m/s": "m/s m_s mps м/с",
            "mm/s": "mm/s mm_s",
            "mph": "mph",
        },
    ),
    "torque": (
        "torque load drehmoment moment couple момент 转矩 扭矩",
        {
            "N*m": "nm n_m n-m нм",
            "kN*m": "knm",
            "mN*m": "mnm",
            "N*cm": "ncm",
            "lbf*ft": "lbft lbfft ftlb ftlbf lb-ft ft-lb lbf-ft lb_ft",
            "lbf*inch": "lbin inlb lb-in in-lb",
        },
    ),
    "temperature": (
        "temperature temp temperatur температура 温度",
        {
            "kelvin": "k kelvin °k degk",
            "degC": "°c c degc deg_c celsius oc °с",
            "degF": "°f f degf deg_f fahrenheit",
        },
    ),
    "angle": ("angle position theta", {"rad": "rad radians", "deg": "deg ° degree degrees"}),
    "length": (
        "position level height distance altitude",
        {"m": "m meters metres", "cm": "cm", "mm": "mm", "km": "km", "ft": "ft feet"},
    ),
    "flux": ("flux", {"Wb": "wb vs", "mWb": "mwb mvs"}),
    "current": ("current load strom ток", {"A": "a amp amps", "mA": "ma"}),
    "voltage": ("voltage spannung", {"V": "v volt volts", "mV": "mv", "kV": "kv"}),
    "power": ("power load leistung", {"W": "w watt watts", "kW": "kw", "MW": "mw", "hp": "hp"}),
    "force": ("force load thrust", {"N": "n", "kN": "kn", "lbf": "lbf"}),
    "pressure": (
        "pressure druck",
        {"Pa": "pa", "kPa": "kpa", "bar": "bar", "mbar": "mbar hpa", "psi": "psi"},
    ),
    "flow": (
        "",
        {
            "m^3/h": "m3/h m3/hr",
            "m^3/s": "m3/s",
            "L/min": "l/min lpm",
            "L/h": "l/h l/hr lph",
            "gallon/min": "gpm",
        },
    ),
    "frequency": ("frequency freq speed", {"Hz": "hz", "kHz": "khz"}),
    "fraction": ("", {"percent": "% pct percent"}),
    "count": ("", {"count": "pu counts ticks raw lsb adc samples cycles"}),
}


class _KnownUnit(NamedTuple):
    quantity: str = ""
    symbol: str = ""


_ALIASES = {
    alias: _KnownUnit(quantity, symbol)
    for quantity, (_, units) in _QUANTITIES.items()
    for symbol, aliases in units.items()
    for alias in aliases.split()
}
# What nameplates and loggers mean by these, where the strict reading has the wrong dimension.
_INFORMAL_UNITS = {"1/min": "rpm", "min-1": "rpm", "1/s": "rad/s", "s-1": "rad/s", "nm": "N*m"}
_ARBITRARY_UNITS = ("au", "arb", "arbu")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
# No towers of powers and no long numbers, which Pint would take unbounded time to evaluate.
_SAFE_EXPRESSION = re.compile(
    r"(?!.*(\*\*|\^)[^A-Za-z]*(\*\*|\^))(?!.*\d{3})[\w°%‰·*/^()\-. ]{1,30}"
)
_SCALED_UNIT = re.compile(r"[x×]?\s*(?:10\^(-?\d\d?)|(0\.0*1|10+))[\s·*]*([^\W\d].*|[°%].*)")


class Conversion(NamedTuple):
    """An affine unit conversion: converted = factor * value + offset."""

    factor: float = 1.0
    offset: float = 0.0


def normalize_text(text: str) -> str:
    """Apply NFKC to all but superscripts, whose exponents it would turn into plain digits."""
    return re.sub(
        f"[^{_SUPERSCRIPTS}]+",
        lambda match: unicodedata.normalize("NFKC", match[0]),
        text.replace("º", "°"),
    )


def _compact_spelling(spelling: str) -> str:
    """Return `spelling` in NFKC, without spaces and multiplication or power signs."""
    text = unicodedata.normalize("NFKC", spelling.replace("º", "°")).replace("−", "-")
    return re.sub(r"[\s·⋅*.^]", "", text)


def _look_up_unit(spelling: str) -> _KnownUnit:
    """Look up an alias in any letter case, except where the case selects the SI prefix."""
    compact = _compact_spelling(spelling)
    if spelling == "nm":
        return _KnownUnit("torque", "nanometer")  # or an informal N·m; see _INFORMAL_UNITS
    unit = _ALIASES.get(compact.casefold(), _KnownUnit())
    symbol = _compact_spelling(unit.symbol)
    # Milli or mega, if the rest has SI's letter case. "timeMs" and "Mbar" are only capitalised.
    is_prefixed = re.fullmatch(r"[mM](Nm|Wb|[AVWm]|m/s)", symbol) and symbol[1:] == compact[1:]
    return unit._replace(symbol=compact[0] + unit.symbol[1:]) if is_prefixed else unit


def get_quantity(unit: str) -> str:
    """Return the quantity of a common unit, such as "speed"; "" for any other text."""
    return _look_up_unit(unit).quantity


def get_unit_symbol(spelling: str) -> str:
    """Return the standard symbol of a common unit, such as "ms"; "" for any other text."""
    return _look_up_unit(spelling).symbol


def infer_quantities(name: str) -> set[str]:
    """Return the quantities that the words of the column name `name` may denote."""
    words = set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
    return {key for key, (names, _) in _QUANTITIES.items() if words & set(names.split())}


@functools.cache
def _load_registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(None, on_redefinition="ignore")
    registry.load_definitions(Path(pint.__file__).with_name("default_en.txt"))
    # Angles are dimensionless to Pint, which would take 1 Hz for 1 rad/s.
    registry.define("radian = [angle] = rad")
    registry.define("count = [count]")
    return registry


def _parse_unit(spelling: str) -> tuple[float, Any] | None:
    """Return (scale, Pint unit), as (0.1, degC) for ``0.1 °C``; None for an unknown unit."""
    text = re.sub(
        f"[{_SUPERSCRIPTS}]+",
        lambda match: "^" + unicodedata.normalize("NFKC", match[0]),
        normalize_text(spelling).strip(),
    )
    text, scale = text.replace("−", "-").replace("⋅", "·"), 1.0
    if scaled := _SCALED_UNIT.fullmatch(text):
        scale, text = float(scaled[2] or f"1e{scaled[1]}"), scaled[3]
    text = get_unit_symbol(text) or text
    text = re.sub(r"(?<=[a-z])(?=-\d|[234]\b)", "^", text)  # m3, s-1
    # Nm is a yarn count to Pint, and Nm^3 is a normal cubic metre.
    text = re.sub(r"\b([kmM]?)Nm(s?)\b(?!\^)", lambda m: f"({m[1]}N*m{m[2] and '*s'})", text)
    if not _SAFE_EXPRESSION.fullmatch(text):
        return None
    try:
        return scale, _load_registry().Unit(text)
    except Exception:  # Its parser raises errors of many kinds.
        return None


@functools.cache
def find_conversion(source_unit: str, target_unit: str) -> Conversion | None:
    """Return the conversion from `source_unit` to `target_unit`; None if either is unknown.

    Raises:
        ValueError: The units have different dimensions, or `source_unit` is ambiguous.
    """
    if source_unit == target_unit or _compact_spelling(source_unit).lower() in _ARBITRARY_UNITS:
        return Conversion()
    if source_unit in ("mw", "MNM"):
        raise ValueError(f"the prefix of {source_unit} could be milli (m) or mega (M)")
    if get_unit_symbol(source_unit) == get_unit_symbol(target_unit) != "":
        return Conversion()
    parsed_source, parsed_target = _parse_unit(source_unit), _parse_unit(target_unit)
    if parsed_source is None or parsed_target is None:
        return None
    (source_scale, source), (target_scale, target) = parsed_source, parsed_target
    if not source.is_compatible_with(target):
        informal_source, informal_target = (
            _INFORMAL_UNITS.get(_compact_spelling(unit), "") for unit in (source_unit, target_unit)
        )
        if get_quantity(informal_source) == get_quantity(target_unit) != "":
            return find_conversion(informal_source, target_unit)
        if get_quantity(informal_target) == get_quantity(source_unit) != "":
            return find_conversion(source_unit, informal_target)
        raise ValueError("their dimensions differ")
    offset, far_value = (
        _load_registry().convert(value * source_scale, source, target) / target_scale
        for value in (0.0, 1e6)
    )
    return Conversion(float(f"{(far_value - offset) / 1e6:.15g}"), float(f"{offset:.15g}"))
