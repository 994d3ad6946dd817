"""MkDocs hooks that bring in what lies outside docs/: the source, the examples and two pages."""

import configparser
import posixpath
import re
import shutil
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
# mkdocs.yml names this folder too.
SOURCE = ROOT / "build" / "docs-source"

ROOT_PAGES = ["CHANGELOG.md", "CONTRIBUTING.md"]
LANGUAGES = {".py": "python", ".sh": "sh"}
EXAMPLES = sorted(
    x.relative_to(ROOT).as_posix() for x in (ROOT / "examples").rglob("*") if x.suffix in LANGUAGES
)
# For each file outside docs/ that a page may link to, the page of the site that stands for it.
PAGE_OF = {"README.md": "index.md"} | {x: x for x in ROOT_PAGES} | {x: f"{x}.md" for x in EXAMPLES}

RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


# This must run before mkdocstrings starts, which ignores a folder that does not exist yet.
@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    """Copy the source folders into one package, as an install does, for mkdocstrings to read."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    shutil.rmtree(SOURCE, ignore_errors=True)
    for line in setup["options"]["package_dir"].strip().splitlines():
        package, folder = line.split(" = ")
        ignore = shutil.ignore_patterns("__pycache__", "*.json.gz")
        shutil.copytree(ROOT / folder, SOURCE.joinpath(*package.split(".")), ignore=ignore)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages at the repository's root, and a page that shows each example's code."""
    for name in ROOT_PAGES:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    for name in EXAMPLES:
        path = ROOT / name
        text = f"# {name}\n\n```{LANGUAGES[path.suffix]}\n{path.read_text('utf-8')}```\n"
        files.append(File.generated(config, PAGE_OF[name], content=text))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Turn links that are written for the repository into links within the site."""
    if page.file.src_uri.startswith("examples/"):
        return markdown
    folder = posixpath.dirname(page.file.src_uri)
    in_repository = "" if page.file.src_uri in ROOT_PAGES else posixpath.join("docs", folder)

    def in_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(in_repository, link[0]))
        if target in PAGE_OF or target.startswith("docs/"):
            return posixpath.relpath(PAGE_OF.get(target, target.removeprefix("docs/")), folder)
        # MkDocs reports this link as broken.
        return link[0]

    return RELATIVE_LINK.sub(in_site, markdown)
