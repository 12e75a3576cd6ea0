"""Results as text and as tables in Jupyter. Users' names stay text in both."""

from collections.abc import Mapping, Sequence
from html import escape

_CELL_STYLE = "text-align: left; vertical-align: top; padding-right: 1em"
_ALIGNED_STYLE = "margin: 0; padding: 0; background: none; font-size: 95%; white-space: pre-wrap"

# What a result says of itself: lines of text under a word for their topic. The terminal shows only the lines.
Topics = Mapping[str, Sequence[str]]


def as_text(topics: Topics) -> str:
    return "\n".join(line for lines in topics.values() for line in lines)


def _cell_of_lines(lines: Sequence[str]) -> str:
    """Return the lines as HTML. Indented ones are the rows of a small table, and keep their columns."""
    parts = []
    for line in lines:
        if line.startswith(" "):
            parts.append(f'<pre style="{_ALIGNED_STYLE}">{escape(line)}</pre>')
        else:
            parts.append(f"<div>{escape(line)}</div>")
    return "".join(parts)


def _table(rows: str) -> str:
    # The classes keep MathJax from taking a name with dollar signs for a formula.
    return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'


def as_html(topics: Topics) -> str:
    """Return a table with a row for each topic that has any lines."""
    rows = []
    for topic, lines in topics.items():
        if lines:
            heading = f'<th style="{_CELL_STYLE}">{escape(topic)}</th>'
            rows.append(f'<tr>{heading}<td style="{_CELL_STYLE}">{_cell_of_lines(lines)}</td></tr>')
    return _table("".join(rows))


def columns_as_lines(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the table as indented lines, with its columns aligned."""
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]


def columns_as_html(caption: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def row_of(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f'<{tag} style="{_CELL_STYLE}">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    body = "".join(row_of("td", row) for row in rows)
    caption_tag = f'<caption style="{_CELL_STYLE}; caption-side: top">{escape(caption)}</caption>'
    return _table(f"{caption_tag}<thead>{row_of('th', header)}</thead><tbody>{body}</tbody>")


class Summarised:
    """Gives a result its `summary` and its table in Jupyter, from its `_topics`."""

    def _topics(self) -> Topics:
        raise NotImplementedError

    def summary(self) -> str:
        """Return the result in a few lines of plain words, as the commands print it."""
        return as_text(self._topics())

    def _repr_html_(self) -> str:
        return as_html(self._topics())
