"""Panels as Word and Excel files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from multiproc.render.formats import one_line
from multiproc.render.panels import Panel


def _rule(cell: Any, side: str) -> None:
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    border = f'<w:tcBorders {nsdecls("w")}><w:{side} w:val="single" w:sz="6" w:color="000000"/></w:tcBorders>'
    cell._tc.get_or_add_tcPr().append(parse_xml(border))


def write_word(panels: Sequence[Panel], path: Path) -> None:
    from docx import Document
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    def write(cell: Any, text: str, right: bool = True) -> Any:
        paragraph = cell.paragraphs[0]
        paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if right else WD_ALIGN_PARAGRAPH.LEFT
        return paragraph.add_run(one_line(text))

    document = Document()
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size, normal.paragraph_format.space_after = "Times New Roman", Pt(9), Pt(0)
    for panel in panels:
        caption = document.add_paragraph()
        caption.add_run(one_line(panel.title)).bold = True
        caption.paragraph_format.space_before, caption.paragraph_format.keep_with_next = Pt(14), True
        n, top = len(panel.columns), 1 + bool(panel.spans)
        table = document.add_table(top + len(panel.rows), 1 + n)
        table.autofit, share = False, min(1.05, 5.25 / max(n, 1))
        for j, column in enumerate(table.columns):
            column.width = Inches(share if j else 6.5 - n * share)
        grid = [list(row.cells) for row in table.rows]
        for cells in grid:
            for j, cell in enumerate(cells):
                cell.width = Inches(share if j else 6.5 - n * share)
        for cell, name in zip(grid[top - 1][1:], panel.columns, strict=True):
            write(cell, name)
        for cells, row in zip(grid[top:], panel.rows, strict=True):
            label = write(cells[0] if row.cells else cells[0].merge(cells[-1]), row.label, right=False)
            label.bold, label.italic = row.style == "section", row.style == "heading"
            cells[0].paragraphs[0].paragraph_format.left_indent = Pt(10 * row.indented)
            for cell, each in zip(cells[1:], row.cells, strict=False):
                write(cell, each.text + each.stars, each.numeric).bold = row.style == "bold"
        for cells, side in {
            0: (grid[0], "top"),
            top: (grid[min(top, len(grid) - 1)], "top"),
            -1: (grid[-1], "bottom"),
        }.values():
            for cell in cells:
                _rule(cell, side)
        at = 1
        for name, width in panel.spans:
            write(grid[0][at].merge(grid[0][at + width - 1]), name)
            at += width
        for note in panel.notes:
            document.add_paragraph(one_line(note))
    document.save(str(path))


def write_excel(panels: Sequence[Panel], frame: pd.DataFrame, path: Path) -> None:
    """A sheet for each panel as it prints, and one with the unrounded numbers."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    def put(sheet: Any, row: int, column: int, value: Any) -> Any:
        cell = sheet.cell(
            row, column, one_line(value) if isinstance(value, str) else None if pd.isna(value) else value
        )
        if isinstance(value, str):
            cell.data_type, cell.quotePrefix = "s", True  # or a label that starts with = would be a formula
        return cell

    book = Workbook()
    book.remove(book.active)
    for number, panel in enumerate(panels, 1):
        sheet = book.create_sheet(
            re.sub(r"[\[\]:*?/\\']", " ", f"{number} {one_line(panel.title)}")[:31].strip()
        )
        put(sheet, 1, 1, panel.title).font = Font(bold=True)
        for j, name in enumerate(panel.flat_columns(), 2):
            put(sheet, 2, j, name).alignment = Alignment(horizontal="right", wrap_text=True)
            sheet.column_dimensions[get_column_letter(j)].width = 18
        for i, row in enumerate(panel.rows, 3):
            label = put(sheet, i, 1, row.label)
            label.font, label.alignment = (
                Font(bold=row.style == "section", italic=row.style == "heading"),
                Alignment(indent=row.indented),
            )
            for j, each in enumerate(row.cells, 2):
                cell = put(sheet, i, j, each.text + each.stars)
                cell.font, cell.alignment = (
                    Font(bold=row.style == "bold"),
                    Alignment(horizontal="right" if each.numeric else "left"),
                )
        for i, note in enumerate(panel.notes, len(panel.rows) + 4):
            put(sheet, i, 1, note)
        sheet.column_dimensions["A"].width = 50
    sheet = book.create_sheet("Numbers")
    for i, values in enumerate([list(frame.columns), *frame.astype(object).to_numpy()], 1):
        for j, value in enumerate(values, 1):
            put(sheet, i, j, value)
    book.save(path)
