"""A panel as terminal text, Markdown, HTML or LaTeX. Whatever a label holds, it comes out as text."""

import html
import re
import textwrap

from multiproc.render.panels import Cell, Panel, Row

TABLE_STYLE = """
.multiproc { overflow-x: auto; margin: 1.2em 0; }
.multiproc table { border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid; }
.multiproc caption { text-align: left; font-weight: bold; padding-bottom: .4em; caption-side: top; }
.multiproc th, .multiproc td { padding: .12em .6em; text-align: right; font-variant-numeric: tabular-nums; }
.multiproc td { white-space: nowrap; }
.multiproc thead { border-bottom: 1px solid; }
.multiproc thead th[colspan] { text-align: center; }
.multiproc tbody th { text-align: left; font-weight: normal; min-width: 12em; }
.multiproc .text { text-align: left; white-space: normal; }
.multiproc .section th { font-weight: bold; padding-top: .5em; }
.multiproc .heading th { font-style: italic; }
.multiproc .bold td { font-weight: bold; padding-bottom: .5em; }
.multiproc .indented th { padding-left: 1.8em; }
.multiproc .stars { display: inline-block; width: 1em; text-align: left; }
.multiproc p { font-size: .85em; margin: .3em 0; max-width: 52em; }
"""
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
}


def one_line(text: str) -> str:
    """Without line breaks or control characters, which no format here can hold in a cell."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", text)


def _is_text(panel: Panel, column: int) -> bool:
    return any(not row.cells[column].numeric for row in panel.rows if column < len(row.cells))


def _has_stars(panel: Panel, column: int) -> bool:
    return any(row.cells[column].stars for row in panel.rows if column < len(row.cells))


def as_text(panel: Panel) -> str:
    starred = [2 * _has_stars(panel, j) for j in range(len(panel.columns))]
    body = [
        [one_line(c.text) + c.stars.ljust(n) for c, n in zip(panel.padded(row), starred, strict=True)]
        for row in panel.rows
    ]
    widths = [
        max([len(cells[j]) for cells in body] + [*map(len, name.split()), min(len(name), 14)])
        for j, name in enumerate(panel.columns)
    ]
    at, spanning = 0, []
    for name, span in panel.spans:
        widths[at] += max(0, len(name) - sum(widths[at : at + span]) - 2 * (span - 1))
        spanning.append(one_line(name).rjust(sum(widths[at : at + span]) + 2 * (span - 1)))
        at += span
    labels = ["  " * row.indented + one_line(row.label) for row in panel.rows]
    left = max((len(label) for label, row in zip(labels, panel.rows, strict=True) if row.cells), default=0)

    def line(label: str, cells: list[str]) -> str:
        fitted = (
            c.ljust(w) if _is_text(panel, j) else c.rjust(w)
            for j, (c, w) in enumerate(zip(cells, widths, strict=True))
        )
        return "  ".join([label.ljust(left), *fitted]).rstrip()

    wrapped = [
        textwrap.wrap(one_line(name), max(width, 1))
        for name, width in zip(panel.columns, widths, strict=True)
    ]
    depth = max(map(len, wrapped), default=0)
    header = [line("", [([""] * depth + parts)[i - depth] for parts in wrapped]) for i in range(depth)]
    rule = "-" * (left + sum(widths) + 2 * len(widths))
    lines = [
        one_line(panel.title),
        rule,
        *(["  ".join([" " * left, *spanning])] if spanning else []),
        *header,
        rule,
    ]
    lines += [line(label, cells) for label, cells in zip(labels, body, strict=True)]
    return "\n".join(
        [*lines, rule, *(textwrap.fill(one_line(note), max(len(rule), 80)) for note in panel.notes)]
    )


def as_markdown(panel: Panel) -> str:
    def text(raw: str) -> str:
        return re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", html.escape(one_line(raw), quote=False))

    def line(row: Row) -> str:
        mark = {"section": "**", "heading": "*"}.get(row.style, "") if row.label.strip() else ""
        cells = [text(cell.text + cell.stars) for cell in panel.padded(row)]
        cells = [f"**{cell}**" if cell and row.style == "bold" else cell for cell in cells]
        return (
            "| "
            + " | ".join(["&emsp;" * row.indented + mark + text(row.label.strip()) + mark, *cells])
            + " |"
        )

    header = "| | " + " | ".join(map(text, panel.flat_columns())) + " |"
    alignment = "|---|" + "".join("---|" if _is_text(panel, j) else "--:|" for j in range(len(panel.columns)))
    table = "\n".join([header, alignment, *map(line, panel.rows)])
    return "\n\n".join([f"**{text(panel.title)}**", table, *map(text, panel.notes)])


def as_html(panel: Panel) -> str:
    escape = html.escape
    kinds = [' class="text"' if _is_text(panel, j) else "" for j in range(len(panel.columns))]
    starred = [_has_stars(panel, j) for j in range(len(panel.columns))]

    def cell(j: int, each: Cell) -> str:
        stars = f'<span class="stars">{each.stars}</span>' if starred[j] else ""
        return (
            f"<td{kinds[j]}>{escape(each.text.replace('-', '−') if each.numeric else each.text)}{stars}</td>"
        )

    def line(row: Row) -> str:
        style = row.style + " indented" * row.indented
        if not row.cells:
            return f'<tr class="{style}"><th colspan="{len(kinds) + 1}">{escape(row.label)}</th></tr>'
        cells = "".join(cell(j, each) for j, each in enumerate(panel.padded(row)))
        return f'<tr class="{style}"><th scope="row">{escape(row.label)}</th>{cells}</tr>'

    spans = "".join(f'<th colspan="{width}">{escape(name)}</th>' for name, width in panel.spans)
    names = "".join(f"<th{kind}>{escape(name)}</th>" for kind, name in zip(kinds, panel.columns, strict=True))
    head = (f"<tr><td></td>{spans}</tr>" if spans else "") + f"<tr><td></td>{names}</tr>"
    body, notes = "\n".join(map(line, panel.rows)), "".join(f"<p>{escape(note)}</p>" for note in panel.notes)
    return (
        f'<div class="multiproc"><table><caption>{escape(panel.title)}</caption>\n<thead>{head}</thead>\n'
        f"<tbody>\n{body}\n</tbody></table>{notes}</div>"
    )


def as_latex(panel: Panel) -> str:
    """A `table` environment that needs the booktabs package."""

    def text(raw: str) -> str:
        return "".join(_LATEX.get(character, character) for character in one_line(raw))

    def cell(each: Cell, bold: bool) -> str:
        body = re.sub(r"(?<![\w-])-(?=\d)", "$-$", text(each.text)) if each.numeric else text(each.text)
        return (rf"\textbf{{{body}}}" if bold and body else body) + (
            rf"\rlap{{$^{{{each.stars}}}$}}" if each.stars else ""
        )

    def line(row: Row) -> str:
        if not row.cells:
            face = "textbf" if row.style == "section" else "textit"
            return rf"\multicolumn{{{len(panel.columns) + 1}}}{{l}}{{\{face}{{{text(row.label)}}}}} \\"
        cells = [cell(each, row.style == "bold") for each in panel.padded(row)]
        return (
            " & ".join([r"\quad " * row.indented + stacked(row.label, "l", 14 if wide else 99), *cells])
            + r" \\"
        )

    def stacked(name: str, side: str, width: int) -> str:
        parts = textwrap.wrap(one_line(name), width, break_long_words=False)
        if len(parts) < 2:
            return text(name)
        return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}" + r"\\".join(map(text, parts)) + r"\end{tabular}"

    wide = (
        sum(
            max((len(panel.padded(row)[j].text) for row in panel.rows), default=0)
            for j in range(len(panel.columns))
        )
        > 55
    )
    kinds = "".join("l" if _is_text(panel, j) else "r" for j in range(len(panel.columns)))
    lines = [
        r"\begin{table}[htbp]",
        rf"\caption{{{text(panel.title)}}}\smallskip",
        r"\centering" + (r"\scriptsize" if wide else r"\footnotesize"),
    ]
    lines += [r"\setlength{\tabcolsep}{3pt}"] * wide + [rf"\begin{{tabular}}{{l{kinds}}}", r"\toprule"]
    if panel.spans:
        lines.append(
            " & ".join(["", *(rf"\multicolumn{{{n}}}{{c}}{{{text(name)}}}" for name, n in panel.spans)])
            + r" \\"
        )
    lines += [" & ".join(["", *(stacked(name, "r", 14) for name in panel.columns)]) + r" \\", r"\midrule"]
    lines += [*map(line, panel.rows), r"\bottomrule", r"\end{tabular}"]
    lines += [rf"\par\smallskip\parbox{{\linewidth}}{{{text(note)}}}" for note in panel.notes]
    return "\n".join([*lines, r"\end{table}"])
