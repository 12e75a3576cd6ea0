"""Tables of text for the terminal, and in Markdown, HTML and reStructuredText.

A user's text stays text in Markdown and HTML. Only the verdict, which has none, goes into the report's page.
"""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

_STYLE = (
    "body{font:14px sans-serif;margin:2em}table{border-collapse:collapse}"
    "td,th{padding:.2em .8em;text-align:left;border-bottom:1px solid #ddd}"
)


@dataclass(frozen=True)
class Table:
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

    def as_rst(self) -> str:
        cells = (
            f"   {'*' if at == 0 else ' '} - {cell}" for line in (self.head, *self.body) for at, cell in enumerate(line)
        )
        return "\n\n".join([f"**{self.title}**", ".. list-table::\n   :header-rows: 1", "\n".join(cells), *self.notes])

    def as_html(self) -> str:
        lines = (
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line) + "</tr>"
            for tag, line in (("th", self.head), *(("td", line) for line in self.body))
        )
        notes = (f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "\n".join([f"<h2>{html.escape(self.title)}</h2>", "<table>", *lines, "</table>", *notes])


def markdown_page(tables: Sequence[Table]) -> str:
    return "\n\n".join(table.as_markdown() for table in tables) + "\n"


def html_page(tables: Sequence[Table]) -> str:
    head = f'<!doctype html><meta charset="utf-8"><title>Summary</title><style>{_STYLE}</style>'
    return "\n".join([head, *(table.as_html() for table in tables)]) + "\n"
