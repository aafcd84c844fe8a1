"""What the comment line of an XYZ file says: in free text, which no standard fixes, or by extended keys."""

import re
from fractions import Fraction
from typing import NamedTuple

from sce_torch.errors import InputError

_MULTIPLETS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")
_PAIR = re.compile(r"[\s#!\"]*([+-]?[0-9]{1,3})(?:\.0*)?(\s*[,;]\s*|\s+)([0-9]{1,3})(?:\.0*)?(?=$|[\s,;\"])")
_VALUE = r"[+-]?[0-9]{1,9}(?:\.[0-9]{0,20})?(?:[eE][+-]?[0-9]{1,2})?(?:/2|[+-])?"
_TOTAL = r"(?:(?:total|tot|net|formal|molecular|mol|system)[ _-]?)?"
_KEYS = {
    "charge": rf"(?i:{_TOTAL}(?:charge|chrg|chg))",
    "multiplicity": rf"(?i:{_TOTAL}(?:spin[ _-]?)?mul(?:tiplicity|tip|ti|t)?|\(?2s ?\+ ?1\)?)",
    "unpaired": r"(?i:n?uhf|(?:n|num)?_?unpaired(?:[ _]electrons)?|nopen|2s|ms2)",
    "spin": rf"(?i:{_TOTAL}spin(?:[ _]state)?)",
}
_LETTERS = {"charge": "[qQ]", "total spin": "S", "multiplicity": "[mM]"}  # tmQM has "q = 0 | S = 0"
_UNITS = {
    "bohr": r"bohrs?|bohr[ _]radii|a\.?u\.?|a_?0|atomic[ _]units?",
    "angstrom": r"(?:a|å)ngstr(?:o|ö|oe)ms?|angs?|å",
    "nm": r"nm|nanomet(?:er|re)s?",
    "pm": r"pm|picomet(?:er|re)s?",
}
_LENGTH_KEY = r"(?:length|distance|pos(?:itions?)?|coord(?:inate)?s?|geom(?:etry)?|xyz|cartesians?)"
_UNIT_KEY = rf"(?:{_LENGTH_KEY}[ _]units?|units?_{_LENGTH_KEY}|(?<!energy )units?|{_LENGTH_KEY})"
_HINTS = {  # words that nothing above has read
    "charge": r"(?i:\b(?:charged?|(?:di|tri)?(?:cat|an)ion(?:ic)?)\b)"
    r"|(?<!\S)(?:[A-Z][a-z]?[0-9]*)+\^?[+-]+(?![^\s,])|^\s*[+-][1-9]\s*$|\s[+-][1-9][ ,]+[1-9]\s*$",
    "spin": rf"(?i)\b(?:multiplicity|magmom|high[ -]spin|{'|'.join(_MULTIPLETS[2:])})\b|\s0[ ,]+[3-9]\s*$",
    "cell": r"(?i)\b(?:cell|lattice|pbc|box|periodic)\b",
}
_ELEMENT = ("species", "element", "elements", "symbol", "symbols", "z", "numbers", "atomic_numbers")
_POSITION = ("pos", "positions", "position", "coords", "coordinates")
_TOTALS = {"initial_charges": "charge", "initial_magmoms": "unpaired"}


class Stated(NamedTuple):
    """`key` is charge, multiplicity, unpaired, total spin, or spin, which may mean any of the last three."""

    key: str
    value: Fraction
    source: str  # such as "the comment line"
    certain: bool = True  # False for bare numbers that may be part of a title


def geometry_lines(text: str) -> list[str]:
    """Those of a config's geometry, which semicolons separate too."""
    return [line for row in text.splitlines() for line in row.partition("#")[0].split(";") if line.strip()]


def is_pair(line: str) -> bool:
    """Whether a line holds just a charge and a multiplicity, as "0 1" does."""
    return bool((match := _PAIR.match(line)) and not line[match.end() :].strip(' \t,;"'))


def _pair(text: str, source: str) -> list[Stated]:
    largest_multiplicity = 20  # a larger bare number counts frames or steps
    if not (match := _PAIR.match(text)) or int(match[3]) > largest_multiplicity:
        return []
    rest = text[match.end() :].strip(' \t,;"')
    # Gaussian goes on with a pair for each fragment; "1,2 dichloroethane" is a name.
    fragments = re.findall(r"[^\s,;]+", rest) if re.fullmatch(r"[-+0-9\s,;]*", rest) else []
    if (len(fragments) % 2 and match[1] != "0") or (re.match(r"[1-9],[1-9] +[A-Za-z]", text.strip())):
        return []
    key = "multiplicity" if int(match[3]) else "unpaired"
    return [
        Stated("charge", Fraction(match[1]), source, not rest),
        Stated(key, Fraction(match[3]), source, not rest),
    ]


def _number(word: str) -> Fraction:
    if word.lower() in _MULTIPLETS:
        return Fraction(_MULTIPLETS.index(word.lower()) + 1)
    if word[-1] in "+-":  # as in "2+"
        word = word[-1] + word[:-1].lstrip("+-")
    return Fraction(word.removesuffix("/2")) / (2 if word.endswith("/2") else 1)


def _keyed(text: str, key: str, sign: str) -> list[str]:
    value = rf"{_VALUE}|(?i:{'|'.join(_MULTIPLETS)})"
    return re.findall(rf"(?<![^\s,;|(\[{{\"'#$!/-]){key}[\"']?{sign}[\"']?({value})(?![\w+]|\.[0-9])", text)


def statements(text: str, source: str, bare: bool = True) -> list[Stated]:
    """Every charge and spin in a line: by name or, if `bare`, as two leading numbers."""
    text = re.sub(r"(?i)properties\s*=\s*\S+", "", text.replace("\u2212", "-"))
    found = []
    for name, key in _KEYS.items():
        words = _keyed(text, key, r"\s*[=:]\s*")
        # Without a sign only a whole number will do: "Mulliken charge 0.3" says nothing of the molecule.
        words += [word for word in _keyed(text, key, r"\s+") if "." not in word and name != "unpaired"]
        words += _keyed(text, r"(?:unpaired|\$uhf|--uhf)", r"\s+") if name == "unpaired" else []
        found += [Stated(name, _number(word), source) for word in words]
    for name, letter in _LETTERS.items():
        has_charge = any(stated.key == "charge" for stated in found)
        needed = not has_charge if name == "charge" else all(stated.key == "charge" for stated in found)
        for word in _keyed(text, letter, r"\s*=\s*") if needed else ():
            if re.fullmatch(r"[+-]?[0-9](\.5|/2)?", word) and (has_charge or name != "multiplicity"):
                found.append(Stated(name, _number(word), source, certain=False))
    return found + (_pair(text, source) if bare else [])


def length_unit(text: str) -> str | None:
    """The unit of the coordinates. That of a value, as in "E = -1.1 a.u." or "R = 1.4 bohr", is not it."""
    for unit, names in _UNITS.items():
        name = rf"(?:{names})(?![\w/*^-])"
        if re.search(rf"(?i)\b{_UNIT_KEY}[\"']?(?:\s+(?:are|is|given|in|of))*[\s=:(\[{{\"']+{name}", text):
            return unit
    if re.fullmatch(r"\W*(?:in )?(?:(?i:a\.u|atomic units)|au|AU)\W*", text):
        return "bohr"
    for match in re.finditer(r"(?i)(?<![/*a-z])bohrs?(?![a-z/*^])", text):
        of_a_value = r"(?:[=:\s][+-]?[0-9]+\.[0-9]*|=\s*[0-9]+)[\s(]*$|(?i:niels\s*$)|\w[=:]\s*[\"']?$"
        if not re.search(of_a_value, " " + text[: match.start()]):
            return "bohr"
    return None


def hint(text: str, subject: str) -> str | None:
    """Words that seem to tell of the charge, the spin or a cell."""
    match = re.search(_HINTS[subject], re.sub(r"(?i)properties\s*=\s*\S+", "", text))
    return match[0].strip() if match else None


class Columns(NamedTuple):
    """Counted from 0."""

    element: int = 0
    x: int = 1
    width: int | None = None  # None: any columns may follow z
    totals: tuple[tuple[str, str, int], ...] = ()  # what a column adds up to, its name, and its place


def comment_entry(comment: str, key: str) -> str | None:
    """A value, bare or in quotes, braces or brackets."""
    value = r"""("[^"]*"|'[^']*'|\{[^}]*\}|\[[^=]*\]|\S+)"""
    match = re.search(rf"""(?i)(?<![^\s,;#])"?{key}"?\s*=\s*{value}""", comment)
    return match[1].strip("\"'{},;") if match else None


def declared_columns(comment: str, name: str) -> Columns | None:
    """Those that `Properties` declares, if the comment has that key."""
    declared = comment_entry(comment, "properties")
    if declared is None or ":" not in declared:
        return None
    if not re.fullmatch(r"(?i)(?:[^:]+:[SRIL]:[0-9]{1,4}:)+", declared.rstrip(":") + ":"):
        raise InputError(f"The Properties of {name} must be triples such as species:S:1:pos:R:3.")
    parts = declared.lower().split(":")
    first: dict[tuple[str, int], int] = {}
    width = 0
    for label, size in zip(parts[::3], map(int, parts[2::3])):
        first[label, size] = width
        width += size
    element = next((first[label, 1] for label in _ELEMENT if (label, 1) in first), None)
    x = next((first[label, 3] for label in _POSITION if (label, 3) in first), None)
    if element is None or x is None:
        raise InputError(f"The Properties of {name} must declare the columns species:S:1 and pos:R:3.")
    totals = tuple((key, label, first[label, 1]) for label, key in _TOTALS.items() if (label, 1) in first)
    return Columns(element, x, width, totals)
