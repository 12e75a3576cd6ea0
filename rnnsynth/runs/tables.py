"""Tables of text for the terminal, and in Markdown and HTML. A user's text stays text in both."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

_STYLE = """
body { font: 14px/1.4 sans-serif; margin: 1.5em; color: #1a1a1a; background: white }
h2 { font-size: 1.15em; margin: 1.6em 0 .5em }
h2:first-child { margin-top: 0 }
p { max-width: 62em; color: #444 }
.frame { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2em .8em .2em 0; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd }
th { vertical-align: bottom; border-bottom: 1px solid #888 }
td, .number { white-space: nowrap }
td.prose { white-space: normal; min-width: 12em; max-width: 62em }
"""
_NUMBER = re.compile(r"(-?\d[\d.]*e[-+]?\d+|-\d[\d.]*)")  # those within which a browser could break a line
_PROSE_SIGNS = 40  # a cell that is longer may wrap
_MARKDOWN_SIGN = re.compile(r"([\\`*|<>\[\]&$])")


def _unbroken(text: str) -> str:
    """Return the text as HTML in which no number is parted at the end of a line."""
    parts = [html.escape(part) for part in _NUMBER.split(text)]
    numbers = parts[1::2]  # `split` puts each between the texts around it
    parts[1::2] = [f'<span class="number">{number}</span>' for number in numbers]
    return "".join(parts)


def _html_cell(text: str) -> str:
    if len(text) > _PROSE_SIGNS:
        return f'<td class="prose">{_unbroken(text)}</td>'
    return f"<td>{html.escape(text)}</td>"


def _html_row(cells: Sequence[str]) -> str:
    return f"<tr>{''.join(map(_html_cell, cells))}</tr>"


def _markdown_cell(text: str) -> str:
    on_one_line = " ".join(text.split())
    return _MARKDOWN_SIGN.sub(r"\\\1", on_one_line)


def _markdown_row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(map(_markdown_cell, cells))} |"


@dataclass(frozen=True)
class PageTable:
    """A table with its title, and with notes that stand below it."""

    title: str
    head: Sequence[str]
    body: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Return the table for a terminal, with aligned columns and without the notes."""
        rows = [self.head, *self.body]
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [f"{self.title}:"]
        for cells in rows:
            padded = [cell.ljust(width) for cell, width in zip(cells, widths)]
            lines.append("  " + "  ".join(padded).rstrip())
        return "\n".join(lines)

    def as_markdown(self) -> str:
        rule = ["---"] * len(self.head)
        lines = [_markdown_row(cells) for cells in (self.head, rule, *self.body)]
        return "\n\n".join([f"## {self.title}", "\n".join(lines), *self.notes])

    def as_html(self) -> str:
        head = "".join(f"<th>{html.escape(cell)}</th>" for cell in self.head)
        rows = [_html_row(cells) for cells in self.body]
        notes = [f"<p>{_unbroken(note)}</p>" for note in self.notes]
        table = ['<div class="frame"><table>', f"<tr>{head}</tr>", *rows, "</table></div>"]
        return "\n".join([f"<h2>{html.escape(self.title)}</h2>", *table, *notes])


def markdown_page(tables: Sequence[PageTable]) -> str:
    return "\n\n".join(table.as_markdown() for table in tables) + "\n"


def html_page(tables: Sequence[PageTable]) -> str:
    head = f'<!doctype html><meta charset="utf-8"><title>Summary</title><style>{_STYLE}</style>'
    return "\n".join([head, *(table.as_html() for table in tables)]) + "\n"
