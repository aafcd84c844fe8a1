"""The units of length that a table's header names. All text here is in lower case."""

import re

from sce_torch.errors import InputError
from sce_torch.formats.numbers import LENGTHS

_NANOMETRES = {"fm": 1e-6, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9}
TABLE_LENGTHS = LENGTHS | {name: size * LENGTHS["nm"] for name, size in _NANOMETRES.items()}  # in bohr

_METRE = "met(?:er|re)s?"
_NAMES = {  # that mean a unit wherever they stand
    "bohr": r"bohr|(?<![a-z])a\.?u(?![a-z])|(?<![a-z])a_?0(?![0-9a-z])",
    "angstrom": r"angstr|(?<![a-z])angs?(?![a-z])|å|[(\[]\s*(?:[e1]\s*/\s*)?aa?(?![a-z0-9_.])",
    "nm": rf"(?<![a-z])nm(?![a-z])|nano{_METRE}",
    "pm": rf"(?<![a-z\\])pm(?![a-z0-9])|/\s*pm[23]|pico{_METRE}",
}
_SYMBOLS = {  # that do so only in a column's name, or after "in"
    "fm": rf"fm|femto{_METRE}",
    "um": rf"[u\u03bc]m|microns?|micro{_METRE}",
    "mm": rf"mm|milli{_METRE}",
    "cm": rf"cm|centi{_METRE}",
    "m": rf"m|{_METRE}",
}
_LENGTH = r"[rxyz]|radius|radii|lengths?|distances?|positions?|coordinates?|grid"
_DENSITY = r"(?:rho|n|density)(?:\([rxy, ]+\))?"
_TIME = re.compile(r"[0-9]:[0-9]{2}\s*pm")
_VALUE = re.compile(rf"[0-9]\s*(nm|pm|nano{_METRE}|pico{_METRE})(?![a-z])")  # "a dot of 20 nm"


def _named(text: str) -> list[str]:
    return [unit for unit, pattern in _NAMES.items() if re.search(pattern, text)]


def label_unit(label: str) -> str | None:
    """Of a column's name, such as "r (nm)", "x_pm" or "rho [e/cm^3]"."""
    units = _named(label)
    units += [
        unit for unit, word in _SYMBOLS.items() if re.search(rf"[\s(\[/_0-9](?:{word})(?![a-z])", label)
    ]
    return units[0] if len(units) == 1 else None


def _phrase_unit(header: str, subject: str) -> str | None:
    """Of a phrase such as "r in nm", "length unit: nm" or "rho (1/nm^3)"."""
    link = r"(?:\s+(?:is|are|given))*(?:\s+in\s+(?:units of\s+)?|[ _]units?\s*[:=]\s*|\s*(?=[(\[]))"
    for match in re.finditer(rf"(?<![a-z/])(?:{subject}){link}([^\s,;]+)", header):
        if unit := label_unit(f" {match[1]}"):
            return unit
    return None


def value_unit(label: str, header: str) -> str | None:
    """The length in the density's unit."""
    return label_unit(label) or _phrase_unit(header, _DENSITY)


def coordinate_unit(label: str, header: str, name: str) -> tuple[str | None, str]:
    """The unit, if the header names one; and if it leaves a doubt instead, the words that do."""
    if unit := label_unit(label):
        if re.search(r"[(\[/]\W*(?!1\s*[a-z])[0-9]", label):
            raise InputError(f"The column {label!r} of {name} has a factor in its unit: multiply it out.")
        return unit, ""
    if unit := _phrase_unit(header, _LENGTH):
        return unit, ""
    header = _TIME.sub("", header)
    units = _named(_VALUE.sub("", header))
    if len(units) == 1:
        return units[0], ""
    if named := _named(header):
        return None, " and ".join(named)
    return None, repr(label) if re.search(r"/|[(\[](?![ijkn][)\]])", label) else ""
