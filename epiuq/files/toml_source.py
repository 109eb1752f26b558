"""Point at the line of a TOML file that an error is about."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from epiuq.errors import EpiuqError, shorten


@dataclass(frozen=True)
class Source:
    """A file's path and text; both are empty for what was declared in Python."""

    path: str = ""
    text: str = ""

    def line(self, section: str, key: str) -> int | None:
        name = re.escape(section)
        opening = re.search(rf"^[ \t]*(\[+[ \t]*{name}\b|{name}[ \t]*=)", self.text, re.MULTILINE)
        start = opening.start() if opening else 0
        found = opening
        if key:
            word = re.escape(key)
            pattern = rf"""^[^#\n]*?(["']{word}["']|(?<![\w"]){word}[ \t]*=|\.{word}\])"""
            found = re.compile(pattern, re.MULTILINE).search(self.text, start) or opening
        return self.text.count("\n", 0, found.start()) + 1 if found else None

    def place(self, section: str, key: str = "") -> str:
        line = self.line(section, key[:300])
        file = f"{self.path}, line {line}" if line else self.path
        entry = f"{section} '{shorten(key)}'" if key else section
        return ": ".join(part for part in (file, entry.strip()) if part)

    @contextmanager
    def at(self, section: str, key: str = "") -> Iterator[None]:
        try:
            yield
        except EpiuqError as error:
            place = self.place(section, key)
            raise EpiuqError(f"{place}: {error}" if place else str(error)) from None
