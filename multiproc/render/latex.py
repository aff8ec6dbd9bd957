"""Panels as LaTeX tables that need only booktabs, and fit the page of a plain article."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from multiproc.render.layout import Ruler, continued, one_line, typeset, with_labels_wrapped, wrap
from multiproc.render.panels import Cell, Panel, Row

# That page is 345 by 550 points. By font: its ruler, the points beside a cell, and the lines of a page.
_SIZES = {"footnotesize": (Ruler(79, 2.4), 5, 50), "scriptsize": (Ruler(85, 1), 2, 60)}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"$^{digit}$" for digit, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "×": r"$\times$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "–": "--",
    "−": "$-$",
}


def _text(raw: str) -> str:
    return "".join(_LATEX.get(character, character) for character in one_line(raw))


def _cell(cell: Cell, stars: int, bold: bool) -> str:
    body = re.sub(r"(?<![\w-])-(?=\d)", "$-$", _text(cell.text)) if cell.numeric else _text(cell.text)
    body = rf"\textbf{{{body}}}" if bold and body else body
    if not body or not (room := len(cell.trailing(stars))):
        return body
    return rf"{body}\makebox[{room / 2}em][l]{{" + f"$^{{{cell.stars}}}$" * bool(cell.stars) + "}"


def _stacked(name: str, width: float, side: str) -> str:
    parts = wrap(name, width, typeset)
    if len(parts) < 2:
        return _text(name)
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}" + r"\\".join(map(_text, parts)) + r"\end{tabular}"


def _pages(panel: Panel, ruler: Ruler, lines: int) -> list[Panel]:
    """A float cannot break, so a long table is cut, before a row that is not indented if there is one."""
    notes = sum(len(wrap(note, ruler.room, typeset)) + 0.4 for note in panel.notes)
    rows, parts = list(panel.rows), []
    while len(rows) > max(lines - 2 - notes, 12):
        most = min(lines - 2, (len(rows) + 1) // 2 + 4)
        starts = (i for i in range(most, most // 2, -1) if rows[i].label and not rows[i].indented)
        cut = next((i for i in starts if rows[i - 1].cells), most)
        parts.append(replace(panel, rows=rows[:cut]))
        rows = rows[cut:]
    return continued([*parts, replace(panel, rows=rows)])


def _table(panel: Panel, size: str, key: str) -> str:
    ruler, space, _ = _SIZES[size]
    count, widths = len(panel.columns), ruler.columns(panel)
    stars = list(map(panel.stars, range(count)))
    spare = max(ruler.spare(panel) - ruler.labels(panel)[1], 0) / max(count, 1)
    air = min(int(spare / 0.6), 5 - space)  # a point on both sides of a cell is 0.6 of a small digit
    space, spare = space + air, spare - 0.6 * air

    def line(row: Row) -> str:
        face = {"section": r"\textbf", "heading": r"\textit"}.get(row.style)
        label = rf"{face}{{{_text(row.label)}}}" if face else _text(row.label)
        above = (
            "\\midrule\n" if row.ruled else "\\addlinespace[2pt]\n" * (row.spaced or row.style == "section")
        )
        if not row.cells:
            return above + rf"\multicolumn{{{count + 1}}}{{@{{}}l@{{}}}}{{{label}}} \\"
        cells = [
            _cell(each, n, row.style == "bold") for each, n in zip(panel.padded(row), stars, strict=True)
        ]
        return above + " & ".join([r"\quad " * row.indented + label, *cells]) + r" \\"

    sides = ["l" if panel.is_text(j) else "r" for j in range(count)]
    caption = rf"\caption{{{_text(panel.caption)}}}"
    lines = [
        r"\begin{table}[htbp]",
        r"\addtocounter{table}{-1}" + caption if panel.continues else caption + rf"\label{{tab:{key}}}",
        rf"\smallskip\centering\{size}\setlength{{\tabcolsep}}{{{space}pt}}",
        rf"\begin{{tabular}}{{@{{}}l{''.join(sides)}@{{}}}}",
        r"\toprule",
    ]
    if panel.spans:
        spans = (
            rf"\multicolumn{{{len(own)}}}{{c}}{{{_stacked(name, sum(widths[j] + spare for j in own), 'c')}}}"
            for name, own in panel.groups()
        )
        lines.append(" & ".join(["", *spans]) + r" \\")
        lines += [rf"\cmidrule(l){{{own[0] + 2}-{own[-1] + 2}}}" for name, own in panel.groups() if name]
    names = map(_stacked, panel.columns, (width + spare for width in widths), sides)
    lines += [" & ".join(["", *names]) + r" \\", r"\midrule", *map(line, panel.rows)]
    lines += [r"\bottomrule", r"\end{tabular}"]
    lines += [rf"\par\smallskip\parbox{{\linewidth}}{{\raggedright {_text(note)}}}" for note in panel.notes]
    return "\n".join([*lines, r"\end{table}"])


def as_latex(panels: Sequence[Panel]) -> str:
    """`table` environments. Each panel has the label `tab:KEY`, with a number if that is taken."""
    tables, seen = [], Counter[str]()
    for panel in panels:
        key = re.sub(r"[^\w]+", "-", panel.key or panel.title.lower(), flags=re.ASCII).strip("-") or "table"
        seen[key] += 1
        usual = _SIZES["footnotesize"][0]
        least, whole = usual.labels(panel)
        size = "footnotesize" if usual.spare(panel) >= max(least, min(whole, 30)) else "scriptsize"
        ruler, _, lines = _SIZES[size]
        tables += [
            _table(page, size, key + f"-{seen[key]}" * (seen[key] > 1))
            for block in ruler.blocks(panel)
            for page in _pages(with_labels_wrapped(block, ruler), ruler, lines)
        ]
    return "\n\n".join(tables)
