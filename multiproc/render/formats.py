"""A panel as terminal text, Markdown or HTML. Whatever a label holds, it comes out as text."""

import html
import re
import textwrap

from multiproc.render.layout import Ruler, entries, one_line, with_labels_wrapped, wrap
from multiproc.render.panels import Cell, Panel, Row

TABLE_STYLE = """
.multiproc { overflow-x: auto; margin: 1.2em 0; }
.multiproc table { border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid; }
.multiproc table + table { margin-top: 1.2em; }
.multiproc caption { text-align: left; font-weight: bold; padding-bottom: .4em; caption-side: top; }
.multiproc caption, .multiproc p, .multiproc .long { overflow-wrap: anywhere; }
.multiproc th, .multiproc td { padding: .12em .6em; text-align: right; font-variant-numeric: tabular-nums; }
.multiproc td { white-space: nowrap; vertical-align: top; }
.multiproc thead { border-bottom: 1px solid; vertical-align: bottom; }
.multiproc thead th[colspan] { text-align: center; }
.multiproc tbody th { text-align: left; font-weight: normal; vertical-align: top; }
.multiproc .text { text-align: left; white-space: normal; }
.multiproc .section > * { padding-top: .5em; }
.multiproc .section th { font-weight: bold; }
.multiproc .heading th { font-style: italic; }
.multiproc .bold td { font-weight: bold; padding-bottom: .5em; }
.multiproc .indented th { padding-left: 1.8em; }
.multiproc .ruled { border-top: 1px solid; }
.multiproc .stars { display: inline-block; text-align: left; }
.multiproc .long { min-width: 8em; }
.multiproc p { font-size: .85em; margin: .3em 0; max-width: 52em; }
.multiproc .wide { font-size: 14px; }
@media (max-width: 1000px) {
  .multiproc .wide { font-size: 13px; }
  .multiproc .wide thead th { font-weight: normal; }
  .multiproc .wide td, .multiproc .wide thead th { padding: .12em .3em; }
}
"""
TERMINAL = 100  # columns, at most
# A window of 800 pixels, in the widest of the usual fonts: at the usual size, and at that of `.wide`.
_WINDOW, _WINDOW_WIDE = Ruler(64, 2), Ruler(91, 1)


def as_text(panel: Panel, width: int = TERMINAL) -> str:
    ruler = Ruler(width, 2, len)
    return "\n\n".join(_text_block(block, ruler) for block in ruler.blocks(panel))


def _text_block(panel: Panel, ruler: Ruler) -> str:
    widths, spare = list(map(int, ruler.columns(panel))), ruler.spare(panel)
    spare -= ruler.labels(panel)[1]
    for j, name in enumerate(panel.columns):  # where there is room, a heading need not wrap
        widths[j] += (more := int(max(0, min(min(len(name), 14) - widths[j], spare))))
        spare -= more
    spans = []
    for name, own in panel.groups() if panel.spans else ():
        width = sum(widths[j] + 2 for j in own) - 2
        widths[own[0]] += (more := int(max(0, min(len(name) - width, spare))))
        spare -= more
        spans.append((name, width + more))
    panel = with_labels_wrapped(panel, ruler)
    stars = [panel.stars(j) for j in range(len(widths))]
    sides = [str.ljust if panel.is_text(j) else str.rjust for j in range(len(widths))]
    left = max((len(row.label) + 2 * row.indented for row in panel.rows if row.cells), default=0)
    rule = "-" * (left + sum(widths) + 2 * len(widths))

    def line(label: str, cells: list[str]) -> str:
        fitted = (side(cell, width) for side, cell, width in zip(sides, cells, widths, strict=True))
        return "  ".join([label.ljust(left), *fitted]).rstrip()

    def stacked(names: list[tuple[str, int]]) -> list[tuple[str, ...]]:
        parts = [wrap(name, width) for name, width in names]
        depth = max(map(len, parts), default=0)
        return list(zip(*([""] * (depth - len(each)) + each for each in parts), strict=True))

    lines = [*wrap(panel.caption, ruler.room), rule]
    for names in stacked(spans):
        fitted = (name.rjust(width) for name, (_, width) in zip(names, spans, strict=True))
        lines.append("  ".join([" " * left, *fitted]).rstrip())
    lines += [line("", list(names)) for names in stacked(list(zip(panel.columns, widths, strict=True)))]
    lines.append(rule)
    for row in panel.rows:
        lines += [rule] if row.ruled else [""] * (row.style == "section" and any(c.text for c in row.cells))
        cells = [one_line(c.text) + c.trailing(n) for c, n in zip(panel.padded(row), stars, strict=True)]
        lines.append(line("  " * row.indented + row.label, cells))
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
    alignment = "|---|" + "".join("---|" if panel.is_text(j) else "--:|" for j in range(len(panel.columns)))
    table = "\n".join([header, alignment, *map(line, panel.rows)])
    return "\n\n".join([f"**{text(panel.title)}**", table, *map(text, panel.notes)])


def as_html(panel: Panel) -> str:
    wide = _WINDOW.spare(panel) < _WINDOW.labels(panel)[0]
    tables = "\n".join(_html_table(block, wide) for block in _WINDOW_WIDE.blocks(panel))
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in panel.notes)
    return f'<div class="multiproc">{tables}{notes}</div>'


def _html_table(panel: Panel, wide: bool) -> str:
    size = len(panel.columns)
    kinds, stars = ["text" * panel.is_text(j) for j in range(size)], list(map(panel.stars, range(size)))

    def tag(name: str, text: str, kind: str = "", more: str = "", after: str = "") -> str:
        kind += " long" * any(len(word) > 24 for word in text.split())
        return f"<{name}{more}" + f' class="{kind}"' * bool(kind) + f">{html.escape(text)}{after}</{name}>"

    def cell(j: int, each: Cell) -> str:
        room = len(each.trailing(stars[j]))
        after = f'<span class="stars" style="width: {room / 2}em">{each.stars}</span>' * bool(room)
        return tag("td", each.text.replace("-", "−") if each.numeric else each.text, kinds[j], after=after)

    def line(row: Row, label: str) -> str:
        cells = "".join(cell(j, each) for j, each in enumerate(panel.padded(row))) if row.cells else ""
        style = row.style + " indented" * row.indented + " ruled" * row.ruled
        return f'<tr class="{style}">{label}{cells}</tr>'

    lines = []
    for first, *rest in entries(panel.rows):
        reach = ' scope="row"' + f' rowspan="{1 + len(rest)}"' * bool(rest)
        label = tag("th", first.label, more=reach if first.cells else f' colspan="{size + 1}"')
        lines += [line(first, label), *(line(row, "") for row in rest)]
    spans = "".join(tag("th", name, more=f' colspan="{width}"') for name, width in panel.spans)
    names = "".join(map(tag, ["th"] * size, panel.columns, kinds))
    head = (f"<tr><td></td>{spans}</tr>" if spans else "") + f"<tr><td></td>{names}</tr>"
    opening, body = '<table class="wide">' if wide else "<table>", "\n".join(lines)
    return (
        f"{opening}{tag('caption', panel.caption)}\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody></table>"
    )
