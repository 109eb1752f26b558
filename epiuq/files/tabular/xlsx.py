"""The cells of an xlsx workbook, sheet by sheet."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar
from xml.etree import ElementTree

from epiuq.errors import EpiuqError, one_of, shorten, warn

MAX_UNZIPPED_BYTES = 100_000_000
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"
_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_MAX_MERGED = 100_000  # cells
Result = TypeVar("Result")
Rows = Iterable[tuple[int, Sequence[object]]]


def _parts(data: bytes) -> dict[str, bytes]:
    """Return the files inside, with the namespaces of Excel's strict format changed to the usual
    ones.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(each.file_size for each in archive.infolist()) > MAX_UNZIPPED_BYTES:
            limit = MAX_UNZIPPED_BYTES // 10**6
            raise EpiuqError(f"unpacks to over {limit} MB. Save the sheet as CSV.")
        return {name: _STRICT.sub(_USUAL, archive.read(name)) for name in archive.namelist()}


def _take_merges(parts: dict[str, bytes]) -> dict[str, list[str]]:
    """Return the merged ranges of each sheet, by its title. openpyxl's streaming reader omits
    them.
    """

    def elements(name: str, tag: str) -> list[dict[str, str]]:
        found = ElementTree.fromstring(parts.get(name, b"<none/>")).iterfind(f".//{{*}}{tag}")
        return [{key.rpartition("}")[2]: text for key, text in each.items()} for each in found]

    targets = {e["Id"]: e["Target"] for e in elements("xl/_rels/workbook.xml.rels", "Relationship")}
    merges = {}
    for sheet in elements("xl/workbook.xml", "sheet"):
        text = parts.get("xl/" + targets[sheet["id"]].removeprefix("/xl/"), b"")
        merges[sheet["name"]] = [
            each.decode() for each in re.findall(rb'mergeCell ref="([A-Z0-9:]+)"', text)
        ]
    return merges


def _unmerged(rows: Iterable[Sequence[object]], ranges: Sequence[str]) -> Rows:
    """A label that spans several cells is given to each. A number is not, or it would add up."""
    from openpyxl.utils import range_boundaries

    starting = defaultdict(list)
    for each in ranges:
        left, top, right, bottom = range_boundaries(each)
        if (right - left + 1) * (bottom - top + 1) <= _MAX_MERGED:
            starting[top].append((left - 1, right, bottom))
    spans: list[tuple[int, int, int, object]] = []
    for line, given in enumerate(rows, 1):
        row = list(given)
        for left, right, bottom in starting[line]:
            label = row[left] if left < len(row) else None
            is_title = right > left + 1 and sum(cell is not None for cell in row) == 1
            if isinstance(label, str | datetime.date) and not is_title:
                spans.append((left, right, bottom, label))
        spans = [span for span in spans if span[2] >= line]
        for left, right, _, label in spans:
            row += [None] * (right - len(row))
            row[left:right] = [label] * (right - left)
        yield line, row


def read_sheets(
    data: bytes, sheet: str | None, gather: Callable[[Rows], Result]
) -> dict[str, Result]:
    """Return ``gather`` of the rows of that sheet, or of each visible one."""
    import openpyxl

    try:
        parts = _parts(data)
        with zipfile.ZipFile(usual := io.BytesIO(), "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, part)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(usual, read_only=True, data_only=True)
            merges = _take_merges(parts)
            pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            found = {}
            for page in pages if sheet is None else [book[one_of("sheet", sheet, book.sheetnames)]]:
                page.reset_dimensions()
                rows = page.iter_rows(values_only=True)
                found[page.title] = gather(_unmerged(rows, merges.get(page.title, [])))
    except EpiuqError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise EpiuqError(
            f"is not a readable xlsx workbook ({shorten(error)}). Save it as xlsx or CSV."
        ) from None
    if any(_UNCALCULATED.search(part) for name, part in parts.items() if "worksheets" in name):
        warn(
            "some formulas have no stored value, so they read as missing. Open the workbook in a "
            "spreadsheet program, and save it again."
        )
    return found
