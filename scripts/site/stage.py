"""Quarto's pre-render step: add the README and docs/ to the notebooks that nbdev has copied, and list them all.

The sources link to each other by their paths in the checkout, so that they read well on GitHub. The site's root is
nbs/, so the copies get other addresses.
"""

import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import yaml
from reference import expand

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"```.*?```|`[^`\n]*`|(?<=\]\()(?P<address>[^)\s]+)(?=\))", re.DOTALL)
TITLES = {
    "control": "The controller",
    "compat": "pytorch_mppi's interface",
    "cli": "The command line",
    "isaac": "Isaac Gym",
    "mujoco": "MuJoCo",
    "ir": "The intermediate representation",
    "native": "The native command",
    "released": "Released names",
}


def place(source: Path, root: Path) -> Path:
    """Where a file of the checkout lies in the site."""
    if source == root / "README.md":
        return Path("overview.md")
    return source.relative_to(root / "nbs" if source.is_relative_to(root / "nbs") else root)


def relink(text: str, source: Path, root: Path, site: Path) -> str:
    """The Markdown `text` of `source` with the site's addresses. A file that it links to is copied there."""

    def address(match: re.Match[str]) -> str:
        parts = urlsplit(match["address"] or "")
        if parts.scheme or parts.netloc or not parts.path or parts.path.startswith("/"):
            return match[0]
        target = (source.parent / unquote(parts.path)).resolve()
        if not (target.is_file() and target.is_relative_to(root)):
            return match[0]  # the link check lists it
        copy = site / place(target, root)
        if target.suffix != ".ipynb" and target not in pages(root):
            write(copy, target.read_bytes())
        return parts._replace(path="/" + place(target, root).as_posix()).geturl()

    return LINK.sub(address, text)


def pages(root: Path) -> list[Path]:
    """The Markdown pages."""
    return [root / "README.md", *sorted(root.glob("docs/*.md"))]


def write(path: Path, content: bytes) -> None:
    """Leave a file alone if it is up to date, since a preview renders again whatever was written."""
    if not path.exists() or path.read_bytes() != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def stage_notebook(source: Path, root: Path, site: Path) -> None:
    """Give nbdev's copy of a notebook the site's addresses, mark its exported cells, and drop the empty ones."""
    copy = site / place(source, root)
    original, notebook = (json.loads(path.read_bytes()) for path in (source, copy))
    exported = {cell.get("id") for cell in original["cells"] if re.match(r"#\s?\| export", "".join(cell["source"]))}
    for cell in notebook["cells"]:
        text = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            text = relink(text, source, root, site)
        elif cell.get("id") in exported - {None} and "#| classes:" not in text:
            text = "#| classes: exported\n" + text
        for data in (output["data"] for output in cell.get("outputs", []) if "data" in output):
            data.pop("application/vnd.jupyter.widget-view+json", None)
            if "text/html" in data:  # as HTML, it would make Quarto load jQuery from another host
                data["text/markdown"] = ["```{=html}\n" + "".join(data.pop("text/html")) + "\n```\n"]
        cell["source"] = text.splitlines(keepends=True)
    notebook["cells"] = [cell for cell in notebook["cells"] if cell["source"]]
    write(copy, json.dumps(notebook).encode())


def section(folder: Path, root: Path) -> dict[str, Any]:
    """The sidebar's entry for a folder of notebooks, in the order of their names."""
    name = folder.name.lstrip("0123456789_")
    contents = [
        section(path, root) if path.is_dir() else place(path, root).as_posix()
        for path in sorted(folder.glob("[!._]*"))
        if path.suffix == ".ipynb" or any(path.glob("*.ipynb"))
    ]
    return {"section": TITLES.get(name, name.capitalize()), "contents": contents}


def stage(root: Path, site: Path) -> None:
    """Complete the Quarto project in `site`."""
    for source in pages(root):
        title, _, text = expand(source.read_text(encoding="utf-8")).partition("\n")
        front = yaml.safe_dump({"title": "Overview" if source.parent == root else title.removeprefix("# ")})
        write(site / place(source, root), f"---\n{front}---\n{relink(text, source, root, site)}".encode())
    for source in root.glob("nbs/**/*.ipynb"):
        if (site / place(source, root)).exists():
            stage_notebook(source, root, site)
    overview, *manual = (place(source, root).as_posix() for source in pages(root))
    rest = [entry for entry in section(root / "nbs", root)["contents"] if entry != "index.ipynb"]
    rest.sort(key=lambda entry: 2 if isinstance(entry, str) else entry["section"] != "Guides")
    contents = ["index.ipynb", overview, {"section": "Manual", "contents": manual}, *rest]
    write(site / "sidebar.yml", yaml.safe_dump({"website": {"sidebar": {"contents": contents}}}).encode())


if __name__ == "__main__":
    stage(ROOT, Path.cwd())
