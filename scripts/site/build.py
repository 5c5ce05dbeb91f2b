"""Build the manual into site/, from the same Markdown that a git host shows."""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).resolve().parents[2]
#: The ``docs_dir`` of mkdocs.yml.
PAGES = ROOT / "build" / "pages"
#: The files that the site takes from the top of the checkout. It puts them beside those of docs/.
FROM_THE_TOP = ("README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE")
#: What the extension arithmatex makes of $...$ and of $$...$$.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def gather_pages() -> None:
    """Copy all pages into one folder, and shorten the links between the top and docs/."""
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    for name in FROM_THE_TOP:
        shutil.copy(ROOT / name, PAGES)
    for page in PAGES.glob("*.md"):
        page.write_text(re.sub(r"\]\((docs|\.\.)/", "](", page.read_text()))


def as_mathml(match: re.Match[str]) -> str:
    """Turn an equation into MathML, which browsers draw with no script and no download."""
    tag, latex = match[1], html.unescape(match[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    if "\\" in mathml:  # the converter copies what it does not know
        sys.exit(f"This equation has a command that cannot be drawn: {latex}")
    return f'<{tag} class="equation">{mathml}</{tag}>'


if __name__ == "__main__":
    gather_pages()
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    if subprocess.run(command, cwd=ROOT).returncode:
        sys.exit("The manual was not built.")
    for page in (ROOT / "site").glob("*.html"):
        page.write_text(EQUATION.sub(as_mathml, page.read_text()))
