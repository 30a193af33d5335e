"""Small files for the tests of the file reader, and a way to read them."""

import io
import re
import struct
import zipfile

import openpyxl
import xlwt

from smss_jax.inputs.files import FileFormat, read_file


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def numbered(dates, header="date,y"):
    """A table whose values are the positions of its rows, so that each row can be traced."""
    return lines(header, *(f"{date},{k}" for k, date in enumerate(dates)))


def dated(dates, name="date"):
    return lines(f"{name}\ty", *(f"{date}\t{k % 3 + 5}" for k, date in enumerate(dates)))


def saved(folder, content):
    path = folder / "table"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(folder, content, date=None, where=(), **flags):
    return read_file(saved(folder, content), FileFormat(**flags), date, where=dict(where))


def series(table, name=None):
    return table.numbers(table.value_column(name))


def notes(table):
    return " ".join(table.notes)


def xlsx(rows, from_1904=False):
    book, file = openpyxl.Workbook(), io.BytesIO()
    if from_1904:
        book.epoch = openpyxl.utils.datetime.MAC_EPOCH
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def xls(rows, from_1904=False):
    book, file = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = from_1904
    sheet = book.add_sheet("data")
    for k, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(k, j, xlwt.Formula(value[1:]) if str(value)[0] == "=" else value)
    book.save(file)
    return file.getvalue()


def rezipped(data, change):
    """An .xlsx file after `change(name, content)` has rewritten each of its parts."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return file.getvalue()


def xlsx_with_results(rows, results, computed):
    """As XlsxWriter saves formulas or, if `computed`, as Excel does."""
    results = iter(results)

    def change(name, xml):
        if computed:
            xml = re.sub(rb"<calcPr[^>]*>", b'<calcPr calcId="191029"/>', xml)
        return re.sub(rb"<v ?/>|<v></v>", lambda _: b"<v>%g</v>" % next(results), xml)

    return rezipped(xlsx(rows), change)


def xls_with_results(rows, results, computed):
    """As a library saves formulas or, if `computed`, as Excel does. None is empty text."""
    data, empty = xls(rows), struct.pack("<Q", 0xFFFF000000000003)
    first, *rest = data.split(empty)
    packed = (empty if each is None else struct.pack("<d", each) for each in results)
    data = first + b"".join(value + part for value, part in zip(packed, rest, strict=True))
    # The record RecalcId takes the place of Backup, which nothing reads, so no offset moves.
    return data.replace(b"\x40\x00\x02\x00", b"\xc1\x01\x02\x00", 1) if computed else data
