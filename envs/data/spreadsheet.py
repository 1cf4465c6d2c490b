"""Rows from an Excel workbook. Cells become the text that the sheet shows, as they would in a CSV file."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lmrl import UserError
from lmrl.errors import first_line

from .options import ReadOptions, Row
from .table import table_rows

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell

_MAX_BYTES = 2**28
_MAX_CELLS = 10_000_000
_MAX_COLUMNS = 1000


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def spreadsheet_rows(path: Path, options: ReadOptions) -> Iterator[Row]:
    """The rows of the only sheet that has any, or of the sheet that `subset` or `split` names."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions that it passes over.
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > _MAX_BYTES:
                raise _beyond_limit(path, f"{_MAX_BYTES // 2**20} MiB when unpacked")
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                sheet = _chosen_sheet(path, book, options)
                records = list(_rows_of(path, sheet))
    except UserError:
        raise
    except Exception as error:  # A damaged workbook fails with errors of the zip, XML and cell parsers.
        raise UserError(f"{path} is not a readable Excel workbook: {first_line(error)}") from None
    return table_rows(str(path), "row", enumerate(records, 1), options)


def _rows_of(path: Path, sheet: Any) -> Iterator[list[Any]]:
    """Without the empty cells at their ends. One formatted cell can make a row 16,384 cells long."""
    spanned = 0
    for cells in sheet.iter_rows():
        spanned = spanned + len(cells) + 1
        if spanned > _MAX_CELLS:
            raise _beyond_limit(path, f"{_MAX_CELLS:,} cells, with the empty ones before a row's last")
        width = max((cell.column for cell in cells if cell.value is not None), default=0)
        if width > _MAX_COLUMNS:
            raise _beyond_limit(path, f"{_MAX_COLUMNS:,} columns")
        yield [_shown(cell) for cell in cells[:width]]


def _beyond_limit(path: Path, limit: str) -> UserError:
    return UserError(f"{path} is beyond a workbook's limit of {limit}. Delete unused columns, or save it as CSV.")


def _chosen_sheet(path: Path, book: "Workbook", options: ReadOptions) -> Any:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the rows short.
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in visible if any(map(any, _rows_of(path, sheet)))] or visible[:1]
    wanted = {name.casefold() for name in (options.subset, options.split) if name}
    chosen = [sheet for sheet in book.worksheets if sheet.title.casefold() in wanted] or filled
    if len(chosen) > 1:
        names = ", ".join(repr(sheet.title) for sheet in filled)
        raise UserError(f"{path} has the sheets {names}; choose one with `subset`.")
    return chosen[0]


def _shown(cell: "Cell") -> Any:
    """A date stays one, and so is no usable gold: Excel makes dates of entries such as `1/2`."""
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, datetime.time):
        return f"{value.hour}:{value:%M:%S}".removesuffix(":00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        is_code = isinstance(value, str) and "\n" in value.strip()
        if is_code or isinstance(value, datetime.date):
            return value
        return str(value).strip()
    number = Decimal(f"{value:.15g}" if isinstance(value, float) else value)  # Excel itself keeps 15 digits.
    if "%" in cell.number_format:
        return f"{(number * 100).normalize():f}%"
    return f"{number.normalize():f}"
