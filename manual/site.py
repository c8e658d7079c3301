"""MkDocs hooks: the README as the first page, the reference from the docstrings, and typeset equations."""

import ast
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
_MODULES = dict(
    js="jaxseason", plot="jaxseason.plot", forcing="jaxseason.forcing", catalogue="jaxseason.catalogue"
)
_METHODS = dict(Model=["replace"])
_EQUATIONS = re.compile(r"^```math\n(.*?)^```$", re.M | re.S)
_CODE = re.compile(r"\[([^\]]+)\]\((?:LICENSE|CITATION\.cff|\.\./[^)]+)\)")  # links that leave the site


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / "README.md").read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=readme))
    for page, module in _MODULES.items():
        files.append(File.generated(config, f"api/{page}.md", content=_reference(module)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return _EQUATIONS.sub(lambda match: _mathml(match[1]), _CODE.sub(r"\1", markdown))


def _mathml(latex: str) -> str:
    """Browsers typeset MathML themselves, with no script and no network."""
    rows = latex.replace("{aligned}", "{split}")  # the converter's name for it
    rows = rows.replace("'", r"\text{′}")  # as a superscript it is tiny in most fonts
    return f'<div class="equations">{convert(rows, display="block")}</div>'


def _reference(module: str) -> str:
    prefix = module.replace("jaxseason", "js")
    entries = [
        f"::: {home}.{name}\n    options:\n      heading: {prefix}.{name}\n      toc_label: {name}\n"
        f"      members: {_METHODS.get(name, 'false')}\n"
        for name, home in sorted(_public_names(module).items(), key=lambda item: item[0].lower())
    ]
    return "\n".join([f"# {prefix}\n", *entries])


def _public_names(module: str) -> dict[str, str]:
    """Name → the module that defines it. The source is read, since importing JAX would slow the build."""
    path = ROOT.joinpath(*module.split("."))
    if (stub := path / "__init__.pyi").exists():
        imports = re.findall(r"^from (\.\S+) import (\w+)", stub.read_text("utf-8"), re.M)
        return {name: module + home for home, name in imports}
    source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text("utf-8")
    return dict.fromkeys(
        ast.literal_eval(re.findall(r"^__all__ = (\[.*?\])", source, re.M | re.S)[0]), module
    )
