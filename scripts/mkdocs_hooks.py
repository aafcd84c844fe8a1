"""For `make docs`: the README is the manual's first page, and each notebook is run and becomes a page."""

import re
import tempfile
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File
from nbclient import execute
from nbconvert import MarkdownExporter
from traitlets.config import Config


class NotebookPage(File):
    """Markdown under a notebook's own name, so that a link to it works in the clone and in the manual."""

    def is_documentation_page(self) -> bool:
        return True


def executed(path: Path) -> tuple[str, dict[str, bytes]]:
    """A notebook with its outputs as Markdown, and its pictures by name. An error in a cell is raised."""
    notebook = nbformat.read(path, as_version=4)
    kernel = Config(KernelManager={"transport_encryption": "auto"})
    with tempfile.TemporaryDirectory() as folder:
        execute(notebook, cwd=folder, config=kernel, timeout=900)  # seconds for a cell, which may compile
    names = {"unique_key": path.stem, "output_files_dir": "figures"}
    text, resources = MarkdownExporter().from_notebook_node(notebook, names)
    text = re.sub(r"\S+\.py:\d+: (?=\w*Warning)", "", text)  # a warning stays, without the builder's path
    return text, resources["outputs"]


def on_files(files: Any, config: Any) -> Any:
    readme = (Path(config.config_file_path).parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for source in [file for file in files if file.src_uri.endswith(".ipynb")]:
        text, pictures = executed(Path(source.abs_src_path))
        files.remove(source)
        files.append(NotebookPage.generated(config, source.src_uri, content=text))
        for name, picture in pictures.items():
            files.append(File.generated(config, name, content=picture))
    return files
