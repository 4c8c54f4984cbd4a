"""A writer of the least that Excel takes for a workbook."""

import zipfile
from datetime import date

_MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
_LINK = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_LINKS = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{}</Relationships>'


def write_workbook(path, **sheets):
    """Each sheet is its rows of cells, or a dict of cells by their places, such as B2."""
    numbered = list(enumerate(sheets, 1))
    listed = "".join(f'<sheet name="{name}" sheetId="{n}" r:id="s{n}"/>' for n, name in numbered)
    links = (f'<Relationship Id="s{n}" Type="{_LINK}/worksheet" Target="worksheets/{n}.xml"/>' for n, _ in numbered)
    root = f'<Relationship Id="b" Type="{_LINK}/officeDocument" Target="xl/workbook.xml"/>'
    formats = '<cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs>'
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("_rels/.rels", _LINKS.format(root))
        book.writestr("xl/workbook.xml", f'<workbook {_MAIN} xmlns:r="{_LINK}"><sheets>{listed}</sheets></workbook>')
        book.writestr("xl/_rels/workbook.xml.rels", _LINKS.format("".join(links)))
        book.writestr("xl/styles.xml", f"<styleSheet {_MAIN}>{formats}</styleSheet>")
        for n, name in numbered:
            book.writestr(f"xl/worksheets/{n}.xml", _sheet(sheets[name]))
    return path


def _sheet(rows):
    if isinstance(rows, dict):
        body = [_cell(place, value) for place, value in rows.items()]
    else:
        body = ["".join(_cell(f"{chr(65 + at)}{n}", v) for at, v in enumerate(row)) for n, row in enumerate(rows, 1)]
    return f"<worksheet {_MAIN}><sheetData>{''.join(f'<row>{row}</row>' for row in body)}</sheetData></worksheet>"


def _cell(place, value):
    if isinstance(value, date):
        return f'<c r="{place}" s="1"><v>{(value - date(1899, 12, 30)).days}</v></c>'
    if isinstance(value, str):
        return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
    return "" if value is None else f'<c r="{place}"><v>{value}</v></c>'
