"""Build the documentation site from the committed notebooks, and check its links without using the network."""

import argparse
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
FRONT_PAGE = (
    '<!doctype html><meta http-equiv="refresh" content="0; url=docs/index.html"><a href="docs/index.html">Docs</a>\n'
)


class Page(HTMLParser):
    """The anchors of an HTML page, the addresses it links to, and those it loads."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors: set[str] = set()
        self.links: set[str] = set()
        self.loads: set[str] = set()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for name, value in attrs:
            if value and name == "id":
                self.anchors.add(value)
            elif value and name in ("href", "src"):
                (self.links if tag == "a" else self.loads).add(value)


def broken_links(site: Path) -> list[str]:
    """Every link to a missing file or anchor of `site`, and everything that a page loads from another host."""
    site = site.resolve()
    pages, faults = {path: Page(path) for path in sorted(site.rglob("*.html"))}, []
    for path, page in pages.items():
        for address in sorted(page.links | page.loads):
            parts, fault = urlsplit(address), None
            target = (path.parent / unquote(parts.path)).resolve() if parts.path else path
            if parts.scheme or parts.netloc:
                fault = "is loaded from another host" if address in page.loads and parts.scheme != "data" else None
            elif not (target.is_file() and target.is_relative_to(site)):
                fault = "is not a file of the site"
            elif parts.fragment and target in pages and unquote(parts.fragment) not in pages[target].anchors:
                fault = "names a missing anchor"
            if fault:
                faults.append(f"{path.relative_to(site).as_posix()}: {address} {fault}")
    return faults


def fetch_mathjax() -> Path:
    """The folder of MathJax's browser files. npm installs them under build/ whenever package.json changes."""
    folder, wanted = ROOT / "build" / "mathjax", (DOCS / "package.json").read_bytes()
    manifest, files = folder / "package.json", folder / "node_modules" / "mathjax" / "es5"
    if files.is_dir() and manifest.is_file() and manifest.read_bytes() == wanted:
        return files
    if not (npm := shutil.which("npm")):
        sys.exit("The site's mathematics needs MathJax, which npm fetches. Install Node.js and run this again.")
    folder.mkdir(parents=True, exist_ok=True)
    manifest.write_bytes(wanted)
    if subprocess.run(
        [npm, "install", "--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"], cwd=folder
    ).returncode:
        manifest.unlink()
        sys.exit("npm could not install MathJax; its message is above.")
    return files


def main() -> None:
    argparse.ArgumentParser(description=__doc__, epilog="The site is written to build/docs/html.").parse_args()
    mathjax, out = fetch_mathjax(), ROOT / "build" / "docs"
    shutil.rmtree(out, ignore_errors=True)  # an incremental build would not repeat its warnings
    site = out / "html"
    sphinx = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", "--conf-dir", DOCS]
    warned = subprocess.run([*sphinx, "--doctree-dir", out / "doctrees", ROOT, site]).returncode
    if not (site / "docs" / "index.html").is_file():
        sys.exit("Sphinx did not build the site; its message is above.")
    shutil.copytree(mathjax, site / "_static" / "mathjax")
    shutil.copy(mathjax.parent / "LICENSE", site / "_static" / "mathjax")
    (site / "index.html").write_text(FRONT_PAGE, encoding="utf-8")
    faults = broken_links(site)
    if warned or faults:
        sys.exit("\n".join([*faults, "The site has warnings or broken links, listed above."]))
    print(f"No warning and no broken link. Open {site / 'index.html'}")


if __name__ == "__main__":
    main()
