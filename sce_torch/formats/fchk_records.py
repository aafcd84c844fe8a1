"""The labelled entries of a formatted checkpoint file. A label may come many times, once for each step."""

import re
from collections.abc import Iterator

from sce_torch.arrays import Array
from sce_torch.errors import InputError
from sce_torch.formats.numbers import numbers

_HEADER = re.compile(
    r"(?m)^[ \t]?([A-Za-z][^\n]{0,60}?)[ \t]+([IRCLH])[ \t]+(?:N=[ \t]*(\d{1,12})|([-+.\d]\S*|[TF]))[ \t]*$"
)


class Records:
    """Entries by label, in any case. The last entry labelled `anchor` marks the step that is read."""

    def __init__(self, text: str, name: str, anchor: str) -> None:
        self.name = name
        self._text = text
        self._headers = list(_HEADER.finditer(text))
        self._labels = [" ".join(header[1].lower().split()) for header in self._headers]
        *_, previous, self._anchor = -1, -1, *self._places(anchor)
        if self._anchor < 0:
            self._anchor = len(self._labels)
        # The labels of this step. Whatever follows the orbitals of an earlier step belongs to those.
        self.current = self._labels[self._anchor if previous >= 0 else 0 :]
        self.job = "".join(text[:1000].split("\n")[1:2]).upper()  # its type, method and basis set

    def _places(self, label: str) -> list[int]:
        return [k for k, known in enumerate(self._labels) if known == label.lower()]

    def __contains__(self, label: str) -> bool:
        return label.lower() in self._labels

    def _values(self, place: int) -> Array:
        header = self._headers[place]
        following = self._headers[place + 1 : place + 2]
        where = f"'{header[1]}' in {self.name}"
        if header[3] is None:
            return numbers(header[4], where)
        body = self._text[header.end() : following[0].start() if following else None]
        values = numbers(re.split(r"\n[A-Za-z]", body, maxsplit=1)[0], where)
        if len(values) != int(header[3]):
            raise InputError(f"{where} is truncated or damaged: {len(values)} of {header[3]} numbers follow.")
        return values

    def _required(self, label: str) -> list[int]:
        if not (places := self._places(label)):
            raise InputError(f"{self.name} is truncated or holds no wavefunction: it lacks '{label}'.")
        return places

    def nearest(self, label: str) -> Iterator[Array]:
        """The label's entries: those before the anchor, backwards, and then those after it."""
        places = sorted(self._required(label), key=lambda k: (k > self._anchor, abs(k - self._anchor)))
        return map(self._values, places)

    def before(self, label: str) -> Array:
        """The last entry before the anchor, or else the first after it."""
        return next(self.nearest(label))

    def last(self, label: str) -> Array:
        return self._values(self._required(label)[-1])

    def remark(self) -> str:
        """A warning if the file ends within an entry, else ""."""
        try:
            if self._headers[-1][2] in "IR":
                self._values(len(self._headers) - 1)
        except InputError:
            return f"{self.name} is truncated: a correlated density at its end would be lost."
        return ""
