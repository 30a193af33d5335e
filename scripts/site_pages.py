"""Hooks by which `mkdocs build` adds the README, the docstrings and the notebooks to the site.

The notebooks are stored without outputs, so they are run. RUN_NOTEBOOKS=no leaves that out.
"""

import inspect
import os
import re
from pathlib import Path

import griffe
import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

import smss_jax as smss

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
TITLES = {
    "functions": "Entry points",
    "results": "Results and warnings",
    "models": "Components and priors",
    "kernels": "Kernels",
    "plots": "Plotting functions",
}
FOLDERS = {"api": "functions", "inputs": "functions", "_jax": "functions", "model": "models"}
FOLDERS |= {"kernels": "kernels", "plots": "plots"}
# Otherwise the reference would show `result.inclusion` and its like as methods.
griffe.stdlib_decorators["smss_jax._jax.cached.cached_property"] = {"cached", "property"}


def _reference():
    """Return the Markdown of each page of the reference, with every public name."""
    pages = {page: f"# {title}\n" for page, title in TITLES.items()}
    for module in (smss, smss.kernels, smss.plots):
        for each in (getattr(module, name) for name in module.__all__):
            if inspect.ismodule(each):
                continue
            page = FOLDERS.get(each.__module__.split(".")[1], "results")
            page = "functions" if page == "results" and not inspect.isclass(each) else page
            # Only results have members that are for users, and only they have no constructor.
            options = "merge_init_into_class: true, members: false"
            options = "inherited_members: true" if page == "results" else options
            pages[page] += f"\n::: {each.__module__}.{each.__name__}\n"
            pages[page] += f"    options: {{{options}}}\n"
    return pages


def _notebook(path):
    """Return a notebook's Markdown, and its pictures by their paths."""
    notebook = nbformat.read(path, as_version=4)
    if os.environ.get("RUN_NOTEBOOKS") != "no":
        NotebookClient(notebook, timeout=None).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # Progress bars go to standard error.
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
    text, found = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    return text.replace("](../docs/", "](../"), found["outputs"]


def on_config(config):
    config.nav.insert(1, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    readme = readme.replace("](notebooks)", f"](notebooks/{NOTEBOOKS[0].stem}.md)")
    made = {"index.md": readme.replace("[CONTRIBUTING.md](CONTRIBUTING.md)", "`CONTRIBUTING.md`")}
    made |= {f"api/{page}.md": text for page, text in _reference().items()}
    for path in NOTEBOOKS:
        made[f"notebooks/{path.stem}.md"], pictures = _notebook(path)
        made |= {f"notebooks/{name}": content for name, content in pictures.items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Turn formulas into MathML, which browsers set without a script."""

    def formula(match):
        if match["code"]:
            return match[0]
        if block := match["fenced"] or match["displayed"]:
            return f"<div>{convert(block, display='block')}</div>"
        return f"<span>{convert(match['inline'])}</span>"

    pattern = (
        r"```math\n(?P<fenced>(?s:.*?))```|(?P<code>```(?s:.*?)```|`[^`\n]*`)"
        r"|\$\$(?P<displayed>(?s:.*?))\$\$|\$(?P<inline>[^$\n]+)\$"
    )
    markdown = markdown.replace("](../README.md", "](index.md")
    markdown = markdown.replace("](../notebooks)", f"](notebooks/{NOTEBOOKS[0].stem}.md)")
    return re.sub(pattern, formula, markdown)
