"""Excel workbooks and Parquet files as the lines of a CSV, so that one reader serves every layout in every format."""

import csv
import io
import re
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from datetime import date, time
from typing import IO, Any
from urllib.parse import unquote

from streamst.archives.errors import decoding, require_extra
from streamst.archives.files.find import ZIP_MAGIC, AnyPath
from streamst.archives.frames import flat_table
from streamst.archives.scratch import blocks_of, check_unpacked, open_zip
from streamst.errors import InputError, option

# A sheet is held in memory whole, with 32 bytes for each cell up to its last row and column.
MOST_WORKBOOK_BYTES = 1 << 30
MOST_SHEET_CELLS = 50_000_000
_CELLS_AT_ONCE = 200_000
_FILLED_CELL = re.compile(rb"""\sr=["']([A-Za-z]{1,7})([0-9]{1,10})["'][^<>]{0,200}(?<!/)>""")
_PARTITION = re.compile(r"(\w+)=(.+)")


def sheet_lines(path: AnyPath, select: Mapping[str, str] | None) -> tuple[str, Iterator[str]]:
    """The name of the sheet that is selected, or of the only one with data, and a line for each of its rows."""
    require_extra("an Excel workbook", "excel", "python_calamine")
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with _calamine(), path.open("rb") as file:
        _check_extent(file)
        book = CalamineWorkbook.from_filelike(file)
        names = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        name = _chosen_sheet(book, names, select)
        return name, _as_lines(book.get_sheet_by_name(name))


@contextmanager
def _calamine() -> Iterator[None]:
    """Report a damaged workbook. A panic in Rust is no Exception."""
    try:
        with decoding():
            yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise InputError("is a damaged workbook; save it again, or save its sheet as CSV") from error


def _chosen_sheet(book: Any, names: list[str], select: Mapping[str, str] | None) -> str:
    if asked := next((value for key, value in (select or {}).items() if key.lower() == "sheet"), None):
        if matches := [name for name in names if name.strip().lower() == asked.strip().lower()]:
            return matches[0]
        raise InputError(f"there is no sheet={asked}; choose among {', '.join(names)}")
    held = names if len(names) == 1 else [name for name in names if _holds_data(book.get_sheet_by_name(name))]
    if not held:
        raise InputError("is a workbook with no numbers on any sheet; give one that holds data")
    if len(held) > 1:
        cure = f"choose one, as with {option('select', {'sheet': held[0]})}"
        cure = "save the one that is meant as a file of its own" if select is None else cure
        raise InputError(f"is a workbook with data on several sheets ({', '.join(held)}); {cure}")
    return held[0]


def _holds_data(sheet: Any) -> bool:
    """Whether any cell is a number or a date, even one that is kept as text."""
    cells = (cell for row in _rows(sheet) for cell in row)
    return any(not isinstance(cell, str) or re.fullmatch(r"-?\d[\d.,/-]*", cell.strip()) for cell in cells)


def _check_extent(file: IO[bytes]) -> None:
    """Refuse an .xlsx that would not fit in memory. Reading its parts also proves the sizes that they declare."""
    if file.read(len(ZIP_MAGIC)) == ZIP_MAGIC:
        with open_zip(file) as bundle:
            if sum(each.file_size for each in bundle.infolist()) > MOST_WORKBOOK_BYTES:
                raise InputError(
                    f"unpacks past the limit of {MOST_WORKBOOK_BYTES >> 30} GiB for a workbook; save its sheet as CSV"
                )
            for member in bundle.infolist():
                with bundle.open(member) as part:
                    if _cells_spanned(part) > MOST_SHEET_CELLS:
                        raise InputError(
                            f"a sheet spans more than the limit of {MOST_SHEET_CELLS:,} cells; "
                            "clear any stray cell far from the table, or save the sheet as CSV"
                        )
    file.seek(0)


def _cells_spanned(part: IO[bytes]) -> int:
    rows, columns, tail = 0, 0, b""
    for block in blocks_of(part):
        found = _FILLED_CELL.findall(tail + block)
        rows = max([rows, *map(int, {digits for _, digits in found})])
        columns = max([columns, *map(_column_number, {letters for letters, _ in found})])
        tail = block[-256:]
    return rows * columns


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters.upper())))


def _rows(sheet: Any) -> Iterator[list[Any]]:
    with _calamine():
        yield from sheet.iter_rows() if sheet.start is not None else ()


def _as_lines(sheet: Any) -> Iterator[str]:
    for row in _rows(sheet):
        csv.writer(line := io.StringIO(), lineterminator="\n").writerow(map(_text, row))
        yield line.getvalue()


def _text(cell: Any) -> str:
    """A cell as it would be typed. Excel keeps every number as a float, be it a year or an id."""
    if isinstance(cell, date | time):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, int | float):
        return repr(float(cell)).removesuffix(".0")
    return " ".join(str(cell).split())


def parquet_lines(path: AnyPath) -> Generator[str, None, None]:
    """The header, and a line for each row. Folders named as `station=A` give the columns of a partitioned table."""
    require_extra("Parquet", "parquet", "pyarrow")
    import pyarrow as pa

    partitions = {found[1]: found[2] for part in str(path).split("/")[:-1] if (found := _PARTITION.fullmatch(part))}
    header = None
    with decoding(), path.open("rb") as file:
        for batch in _batches(file):
            table = flat_table(pa.Table.from_batches([batch]).to_pandas(integer_object_nulls=True), dated=True)
            table = table.assign(**{key: unquote(value) for key, value in partitions.items() if key not in table})
            if header not in (None, list(table.columns)):
                raise InputError("has dates for its columns, and too many rows; save it with a row for each date")
            yield from io.StringIO(table.to_csv(index=False, header=header is None, lineterminator="\n"))
            header = list(table.columns)


def _batches(file: IO[bytes]) -> Iterator[Any]:
    """Some rows at a time. Text stays in its dictionary until its size is known, as one long word may fill each row."""
    import pyarrow.parquet as pq

    packed, about = file.seek(0, io.SEEK_END), pq.read_metadata(file)
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    check_unpacked(sum(max(each.total_byte_size, 8 * each.num_rows * each.num_columns) for each in groups), packed)
    columns = [about.schema.column(index) for index in range(about.num_columns)]
    words = [each.path for each in columns if each.physical_type == "BYTE_ARRAY"]
    rows, unpacked = max(1, _CELLS_AT_ONCE // max(1, len(columns))), 0
    for batch in pq.ParquetFile(file, read_dictionary=words).iter_batches(rows, use_threads=False):
        batch.validate(full=True)
        check_unpacked(unpacked := unpacked + sum(map(_spelled_out_size, batch.columns)), packed)
        yield batch


def _spelled_out_size(column: Any) -> int:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    return pc.sum(pc.take(pc.binary_length(column.dictionary), column.indices)).as_py() or 0
