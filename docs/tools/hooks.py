"""MkDocs hooks, which make a site of pages that are written to be read in the repository."""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).resolve().parents[2]
# The files outside docs/, and their places in the site.
_PLACES = {
    "README.md": "index.md",
    "CHANGELOG.md": "reference/changelog.md",
    "config/README.md": "reference/config.md",
    "CONTRIBUTING.md": "contributing.md",
    "CITATION.cff": "CITATION.cff",
}
_SOURCES = {place: source for source, place in _PLACES.items()}
_LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)")
_SCRIPT = re.compile(r"^\[`(examples/\w+\.py)`\]\(.*\)$", re.M)
_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_TIGHT = re.compile(r"<mo([^>]*>&#x000(2F|7C);)")  # MathML spaces / and | as it does a plus sign
_PAGE_IN_DOCSTRING = re.compile(r"\bdocs/([\w/]+\.md)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, place in _PLACES.items():
        files.append(File.generated(config, place, abs_src_path=str(_ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Show each example's script in place of its link, and lead the other links to their places in the site."""
    here = page.file.src_uri
    folder = posixpath.dirname(_SOURCES.get(here, f"docs/{here}"))

    def link(found: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, found[1]))
        place = _PLACES.get(target, target.removeprefix("docs/"))
        return "](" + posixpath.relpath(place, posixpath.dirname(here) or ".")

    def script(found: re.Match[str]) -> str:
        lines = ["```python", *(_ROOT / found[1]).read_text().splitlines(), "```"]
        return f'??? example "{found[1]}"\n\n' + "\n".join(f"    {line}" for line in lines)

    return _LINK.sub(link, _SCRIPT.sub(script, markdown))


def on_page_content(content: str, page: Page, files: Files, **_: object) -> str:
    """Typeset the equations as MathML, which needs no script, and link the pages that docstrings name."""

    def math(found: re.Match[str]) -> str:
        typeset = convert(html.unescape(found[2]), display="inline" if found[1] == "span" else "block")
        if command := re.search(r"\\[a-zA-Z]+", typeset):
            raise ValueError(f"{page.file.src_uri}: {command[0]} cannot be typeset")
        typeset = _TIGHT.sub(r'<mo lspace="0" rspace="0"\1', typeset)
        return f'<{found[1]} class="math">{typeset}</{found[1]}>'

    def link(found: re.Match[str]) -> str:
        target = files.src_uris[found[1]]
        title = target.content_string.partition("\n")[0].removeprefix("# ")
        return f'<a href="{target.url_relative_to(page.file)}">{title}</a>'

    content = _MATH.sub(math, content)
    return _PAGE_IN_DOCSTRING.sub(link, content) if page.file.src_uri == "reference/python.md" else content
