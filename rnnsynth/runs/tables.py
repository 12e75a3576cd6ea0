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


def _unbroken(text: str) -> str:
    """Return the text as HTML in which no number is parted at the end of a line."""
    parts = [html.escape(part) for part in _NUMBER.split(text)]
    parts[1::2] = [f'<span class="number">{number}</span>' for number in parts[1::2]]
    return "".join(parts)


def _html_cell(text: str) -> str:
    if len(text) > _PROSE_SIGNS:
        return f'<td class="prose">{_unbroken(text)}</td>'
    return f"<td>{html.escape(text)}</td>"


@dataclass(frozen=True)
class PageTable:
    title: str
    head: Sequence[str]
    body: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Without the notes."""
        widths = [max(map(len, column)) for column in zip(self.head, *self.body)]
        lines = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in (self.head, *self.body))
        return "\n".join([f"{self.title}:", *(f"  {line}" for line in lines)])

    def as_markdown(self) -> str:
        def escaped(cell: str) -> str:
            return re.sub(r"([\\`*|<>\[\]&$])", r"\\\1", " ".join(cell.split()))

        lines = (f"| {' | '.join(map(escaped, line))} |" for line in (self.head, ["---"] * len(self.head), *self.body))
        return "\n\n".join([f"## {self.title}", "\n".join(lines), *self.notes])

    def as_html(self) -> str:
        head = "".join(f"<th>{html.escape(cell)}</th>" for cell in self.head)
        rows = [f"<tr>{''.join(map(_html_cell, line))}</tr>" for line in self.body]
        notes = [f"<p>{_unbroken(note)}</p>" for note in self.notes]
        table = ['<div class="frame"><table>', f"<tr>{head}</tr>", *rows, "</table></div>"]
        return "\n".join([f"<h2>{html.escape(self.title)}</h2>", *table, *notes])


def markdown_page(tables: Sequence[PageTable]) -> str:
    return "\n\n".join(table.as_markdown() for table in tables) + "\n"


def html_page(tables: Sequence[PageTable]) -> str:
    head = f'<!doctype html><meta charset="utf-8"><title>Summary</title><style>{_STYLE}</style>'
    return "\n".join([head, *(table.as_html() for table in tables)]) + "\n"
