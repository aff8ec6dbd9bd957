"""Panels as Word and Excel files."""

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from multiproc.render.layout import Ruler, entries, one_line
from multiproc.render.panels import Panel, Row

_DIGIT = 90  # in twentieths of a point, in 9-point Times
_ROWS = 48  # that fit a page, with a caption and notes
_PAGE = Ruler(104, 3)  # 6.5 inches; the gap is a cell's margins, and a little for a wider font


def _word_cell(text: str, width: float, cell: str = "", paragraph: str = "", face: str = "") -> str:
    """With these further properties of the cell, its paragraph and its text."""
    return (
        f'<w:tc><w:tcPr><w:tcW w:w="{round(_DIGIT * width)}" w:type="dxa"/>{cell}</w:tcPr>'
        f"<w:p><w:pPr>{paragraph}</w:pPr><w:r><w:rPr>{face}</w:rPr>"
        f'<w:t xml:space="preserve">{escape(one_line(text))}</w:t></w:r></w:p></w:tc>'
    )


def _word_rows(panel: Panel, left: float, widths: list[float]) -> list[str]:
    """As WordprocessingML, which is far quicker to write whole than to build a cell at a time."""
    # A table is kept on one page, unless it is too long: that would leave its caption on a page alone.
    keep, bottom = "<w:keepNext/>" * (len(panel.rows) <= _ROWS), '<w:vAlign w:val="bottom"/>'
    sides = [f'<w:jc w:val="{"left" if panel.is_text(j) else "right"}"/>' for j in range(len(widths))]
    stars = list(map(panel.stars, range(len(widths))))

    def rules(top: bool, below: bool) -> str:
        lines = (
            f'<w:{s} w:val="single" w:sz="6" w:color="000000"/>' for s in ["top"] * top + ["bottom"] * below
        )
        return f"<w:tcBorders>{''.join(lines)}</w:tcBorders>" * (top or below)

    def header(cells: list[tuple[str, list[int], str]], rule: str) -> str:
        made = (
            _word_cell(
                name,
                sum(widths[j] for j in own),
                f'<w:gridSpan w:val="{len(own)}"/>{rule}{bottom}',
                keep + side,
            )
            for name, own, side in cells
        )
        return (
            f"<w:tr><w:trPr><w:tblHeader/></w:trPr>{_word_cell('', left, rule, keep)}{''.join(made)}</w:tr>"
        )

    def line(row: Row, merge: str) -> str:
        rule = rules(row.ruled, row is panel.rows[-1])
        face = {"section": "<w:b/>", "heading": "<w:i/>"}.get(row.style, "")
        paragraph = keep + '<w:spacing w:before="60"/>' * (row.spaced or row.style == "section")
        if not row.cells:
            across = f'<w:gridSpan w:val="{1 + len(widths)}"/>{rule}'
            return f"<w:tr>{_word_cell(row.label, left + sum(widths), across, paragraph, face)}</w:tr>"
        cells = [
            _word_cell(
                row.label, left, merge + rule, paragraph + '<w:ind w:left="200"/>' * row.indented, face
            )
        ]
        for each, width, side, most in zip(panel.padded(row), widths, sides, stars, strict=True):
            hanging = f'<w:ind w:right="{_DIGIT * each.trailing(most).count(" ")}"/>'
            bold = "<w:b/>" * (row.style == "bold")
            cells.append(_word_cell(each.text + each.stars, width, rule, paragraph + hanging + side, bold))
        return f"<w:tr>{''.join(cells)}</w:tr>"

    spans = [(name, own, '<w:jc w:val="center"/>') for name, own in panel.groups()]
    names = [(name, [j], sides[j]) for j, name in enumerate(panel.columns)]
    rows = [header(spans, rules(True, False))] * bool(panel.spans)
    rows.append(header(names, rules(not panel.spans, True)))
    for first, *rest in entries(panel.rows):
        rows.append(line(first, '<w:vMerge w:val="restart"/>' * bool(rest)))
        rows += [line(row, "<w:vMerge/>") for row in rest]
    return rows


def _add_word_table(document: Any, panel: Panel) -> None:
    """Each column is as wide as its numbers. Any room that is left goes to the labels, then to all."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls
    from docx.shared import Twips

    (least, whole), spare = _PAGE.labels(panel), _PAGE.spare(panel)
    left = max(min(1.05 * whole + _PAGE.gap, spare), least)
    more = min(max(spare - left, 0) / max(len(panel.columns), 1), 6)
    widths = [width + _PAGE.gap + more for width in _PAGE.columns(panel)]
    table = document.add_table(0, 1 + len(widths))
    table.autofit = False
    for column, width in zip(table.columns, [left, *widths], strict=True):
        column.width = Twips(round(_DIGIT * width))
    table._tbl.extend(parse_xml(f"<w:tbl {nsdecls('w')}>{''.join(_word_rows(panel, left, widths))}</w:tbl>"))


def write_word(panels: Sequence[Panel], path: Path) -> None:
    from docx import Document
    from docx.shared import Inches, Pt

    document = Document()
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size, normal.paragraph_format.space_after = "Times New Roman", Pt(9), Pt(0)
    normal.paragraph_format.line_spacing = 1
    inside = replace(_PAGE, room=_PAGE.room - _PAGE.gap)  # the labels have margins too
    for block in (block for panel in panels for block in inside.blocks(panel)):
        caption = document.add_paragraph()
        caption.add_run(one_line(block.caption)).bold = True
        caption.paragraph_format.space_before, caption.paragraph_format.keep_with_next = Pt(14), True
        _add_word_table(document, block)
        for note in block.notes:
            document.add_paragraph(one_line(note)).paragraph_format.space_before = Pt(3)
    document.save(str(path))


def write_excel(panels: Sequence[Panel], frame: pd.DataFrame, path: Path) -> None:
    """A sheet for each panel as it prints, and one with the unrounded numbers."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    styles: dict[tuple[Any, ...], Any] = {}  # openpyxl is slow to look one up

    def put(sheet: Any, row: int, column: int, value: Any, face: str = "", **alignment: Any) -> None:
        text = isinstance(value, str)
        cell = sheet.cell(row, column, one_line(value) if text else None if pd.isna(value) else value)
        if not text:
            return
        cell.data_type = "s"  # or a label that starts with = would be a formula
        if (key := (face, *alignment.items())) not in styles:
            cell.font = Font(
                name="Calibri", size=11, bold=face in ("bold", "section"), italic=face == "heading"
            )
            cell.alignment, cell.quotePrefix = Alignment(**alignment), True
            styles[key] = cell._style
        cell._style = copy(styles[key])

    book = Workbook()
    book.remove(book.active)
    for number, panel in enumerate(panels, 1):
        sheet = book.create_sheet(
            re.sub(r"[\[\]:*?/\\']", " ", f"{number} {one_line(panel.title)}")[:31].strip()
        )
        put(sheet, 1, 1, panel.title, "bold")
        for j, name in enumerate(panel.flat_columns(), 2):
            put(sheet, 2, j, name, horizontal="right", wrap_text=True)
            longest = max((len(each.text + each.stars) for each in panel.column(j - 2)), default=0)
            sheet.column_dimensions[get_column_letter(j)].width = min(max(longest + 2, 18), 80)
        for i, row in enumerate(panel.rows, 3):
            put(sheet, i, 1, row.label, row.style.replace("bold", ""), indent=row.indented)
            for j, each in enumerate(row.cells, 2):
                side = "right" if each.numeric else "left"
                put(sheet, i, j, each.text + each.stars, "bold" * (row.style == "bold"), horizontal=side)
        for i, note in enumerate(panel.notes, len(panel.rows) + 4):
            put(sheet, i, 1, note)
        sheet.column_dimensions["A"].width = min(max([48, *(len(row.label) for row in panel.rows)]) + 2, 100)
    sheet = book.create_sheet("Numbers")
    for i, values in enumerate([list(frame.columns), *frame.astype(object).to_numpy()], 1):
        for j, value in enumerate(values, 1):
            put(sheet, i, j, value)
    book.save(path)
