"""Names that a model accepts, in forms that disks and file formats accept too."""

import re

_STAND_INS = {"/": "÷", " ": "␣"}
_RESERVED = re.compile(r"(?:con|prn|aux|nul|com[1-9]|lpt[1-9])", re.IGNORECASE)


def with_portable_labels(name: str, is_coordinate: bool) -> str:
    start, bracket, labels = name.partition("[")
    for character in _STAND_INS if is_coordinate else "/":
        labels = labels.replace(character, _STAND_INS[character])
    return start + bracket + labels


def with_own_labels(name: str) -> str:
    """This is the inverse of ``with_portable_labels``."""
    for character, stand_in in _STAND_INS.items():
        name = name.replace(stand_in, character)
    return name


def is_reserved_name(name: str) -> bool:
    """Windows keeps these for devices, whatever their suffix."""
    return bool(_RESERVED.fullmatch(name))
