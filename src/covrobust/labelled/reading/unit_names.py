"""Telling whether two texts name the same units, as "m s-1" and "meter / second" do."""

import re
from collections import Counter

_DEGREES = r"(deg(ree)?s?|°)_?"
# Each symbol's other spellings, in any case. A symbol's own case matters, as in mm and Mm.
_SPELLINGS = {
    "K": rf"({_DEGREES})?kelvins?|{_DEGREES}k",
    "degC": rf"({_DEGREES})?celsius|{_DEGREES}c|c|℃",
    "degF": rf"({_DEGREES})?fahrenheit|{_DEGREES}f|f",
    "degree": _DEGREES,
    "rad": "radians?",
    "m": "met(er|re)s?",
    "mm": "millimet(er|re)s?",
    "cm": "centimet(er|re)s?",
    "km": "kilomet(er|re)s?",
    "ft": "feet|foot",
    "kg": "kilograms?",
    "s": "sec(ond)?s?",
    "h": "hr|hours?",
    "d": "days?",
    "Pa": "pascals?",
    "hPa": "hectopascals?|mb|m(illi)?bars?",
    "W": "watts?",
    "%": "per_?cent(age)?",
    "1": "dimensionless|unitless|fraction",
}
_FACTOR = re.compile(r"(/?) *([^\W\d]+|[%°℃][^\W\d]*)(?:\^|\*\*)?([-+]?\d+)?[ .*]*")


def same_units(first: str, second: str) -> bool:
    return _powers(first) == _powers(second)


def is_length(units: str) -> bool:
    return any(same_units(units.lower(), length) for length in ("m", "km", "cm", "mm", "ft"))


def _powers(units: str) -> dict[str, int]:
    """Each symbol's power. Text that is no product of powers stands for itself."""
    text = re.sub(r" *(\*\*|\^) *", "^", units.strip()).replace(" per ", "/")
    text = re.sub(r"(?i)\b(deg(?:ree)?s?|per) +(?=[ckf])", r"\1_", text)
    text = re.sub("^1 *(?=/|$)", "", text)
    if _FACTOR.sub("", text):
        return {text: 1}
    powers: Counter[str] = Counter()
    for divides, word, power in _FACTOR.findall(text):
        symbols = (s for s, others in _SPELLINGS.items() if re.fullmatch(others, word, re.I))
        powers[next(symbols, word)] += int(power or 1) * (-1 if divides else 1)
    return {symbol: power for symbol, power in powers.items() if power and symbol != "1"}
