"""MkDocs hooks. The pages link to one another as plain files do, so the site takes in what they link to."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")  # a link to a file outside docs/
TEST_MARKS = re.compile(r"^```hvi (error|unsolved)\b", re.MULTILINE)  # for tests/test_docs.py


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    home = readme.replace("](docs/", "](").replace("](LICENSE)", "](../LICENSE)")
    files.append(File.generated(config, "index.md", content=home))
    linked = {path for page in files.documentation_pages() for path in OUTSIDE.findall(page.content_string)}
    for path in sorted(linked - {"README.md"}):
        files.append(File.generated(config, _in_site(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, **_):
    return TEST_MARKS.sub("```hvi", OUTSIDE.sub(lambda link: f"]({_in_site(link[1])}", markdown))


def _in_site(path):
    """A source file ends in .txt there, so that a browser shows it."""
    return "index.md" if path == "README.md" else f"source/{path}.txt"
