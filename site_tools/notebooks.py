"""A MkDocs hook that makes a page of each notebook, with the outputs that it has saved."""

import base64
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

FOLDER = Path(__file__).parent.parent / "notebooks"


def blocks(path: Path, pictures: dict[str, bytes]) -> Iterator[str]:
    """The page's paragraphs. The pictures that they show are added to `pictures`."""
    title, *cells = nbformat.read(path, as_version=4).cells
    yield title.source
    yield f"[Download this notebook]({path.name}){{ download }} to run it in Jupyter or Colab."
    for cell in cells:
        if "setup" in cell.metadata.get("tags", []):
            continue
        yield cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures)}.png"
                pictures[name] = base64.b64decode(data["image/png"])
                yield f"![The plot that this cell draws]({name})"
            elif "text/markdown" in data:
                yield data["text/markdown"]
            else:
                yield f"```{{ .text .output }}\n{(output.get('text') or data['text/plain']).rstrip()}\n```"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(FOLDER.glob("*.ipynb")):
        pictures: dict[str, bytes] = {}
        page = "\n\n".join(blocks(path, pictures))
        for name, content in {f"{path.stem}.md": page, path.name: path.read_bytes(), **pictures}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files
