"""What the site adds to the Markdown pages: its menu, and the references of names and commands."""

import inspect
import re
import shutil
from collections import Counter
from importlib import import_module

import click

import pyhf_pvalues as pv
from pyhf_pvalues._cli.commands import main
from pyhf_pvalues._report.result import Result

SHARED_BY = 6  # commands: an option that so many take is explained once
INTRODUCTIONS = {
    "Functions": "`**options` are the [options](#options) of all toy tests.",
    "Kinds of result": "All but `Fit` also have the fields of `ToyResult`, and `GlobalPValue` has "
    "those of `PValue`. The [conventions](#results) explain their names.",
}


def menu(readme):
    """A part for each row of the README's table of pages."""
    rows = re.findall(r"^\| ([^|]+) \|(.*)\|$", readme.partition("\n## Docs\n")[2], re.MULTILINE)
    for caption, cell in rows:
        if pages := re.findall(r"\]\((\S+)\.md\)", cell):
            yield "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```"])


def python_reference(_page):
    public = [f"pyhf_pvalues.{name}" for name in pv.__all__]
    models = [each for each in public if is_a(each, pv.Model, pv.Parameter, pv.Input)]
    results = [each for each in public if is_a(each, Result)]
    functions = [each for each in public if inspect.isfunction(named(each))]
    sections = {
        "Functions": functions,
        "Models and inputs": [*models, "pyhf_pvalues._formats.signals.Signals"],
        "Kinds of result": [
            "pyhf_pvalues._report.result.ToyResult",
            *results,
            "pyhf_pvalues._inference.model_independent.SignalRegion",
            "pyhf_pvalues._sampling.estimator.Toys",
        ],
        "Diagnostics and errors": sorted({*public} - {*models, *results, *functions}),
    }
    for module in (pv.plot, pv.infer):
        sections[f"`{module.__name__}`"] = [f"{module.__name__}.{each}" for each in module.__all__]
    for title, paths in sections.items():
        yield f"## {title}\n\n{INTRODUCTIONS.get(title, '')}"
        yield "\n".join(["```{eval-rst}", *map(directive, paths), "```"])


def named(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def is_a(path, *kinds):
    return inspect.isclass(found := named(path)) and issubclass(found, kinds)


def directive(path):
    """Users make no results themselves, so those show their fields and not their arguments."""
    if not inspect.isclass(named(path)):
        return f".. autofunction:: {path}\n"
    if is_a(path, Result, tuple) or "._" in path:
        more = "inherited-members:" if path.endswith(".ToyResult") else "exclude-members: to_dict"
        return f".. autoclass:: {path}()\n   :members:\n   :undoc-members:\n   :{more}\n"
    return f".. autoclass:: {path}\n   :members:\n"


def amend_docstring(_app, kind, _name, target, _options, lines):
    if kind in ("attribute", "property") and lines:
        lines[0] = f": {lines[0]}"  # napoleon takes all before the first colon for a type
    elif kind == "function":
        returned = getattr(inspect.signature(target).return_annotation, "__name__", "Any")
        if returned != "Any":
            lines[0] += f" Returns :py:class:`.{returned}`."


def command_reference(_page):
    root = click.Context(main, info_name="pyhf-pvalues")
    contexts = {name: click.Context(each, root, name) for name, each in main.commands.items()}
    options = {name: options_of(at) for name, at in contexts.items()}
    counts = Counter(record for records in options.values() for record in records)
    shared = [record for record, count in counts.items() if count >= SHARED_BY]
    yield "## Shared options"
    yield option_table(shared)
    yield "## Commands"
    for name, at in contexts.items():
        yield f"### {name}"
        yield f"```text\n{at.command_path} {' '.join(at.command.collect_usage_pieces(at))}\n```"
        for paragraph in inspect.cleandoc(at.command.help).split("\n\n"):
            is_verbatim = paragraph.startswith("\b")
            yield f"```text{paragraph[1:]}\n```" if is_verbatim else escaped(paragraph)
        yield option_table([record for record in options[name] if record not in shared])
        flags = [re.search(r"--[\w-]+", each[0])[0] for each in options[name] if each in shared]
        yield f"[Shared options](#shared-options): {', '.join(f'`{each}`' for each in flags)}."


def options_of(context):
    """The flags and the help of each."""
    options = (each for each in context.command.params if isinstance(each, click.Option))
    return [each.get_help_record(context) for each in options if not each.hidden]


def option_table(records):
    cells = [(flags.replace("|", r"\|"), escaped(text)) for flags, text in records]
    rows = [f"| `{flags}` | {text} |" for flags, text in cells]
    return "\n".join(["| Option | Meaning |", "|---|---|", *rows]) if rows else ""


def escaped(text):
    """Help is plain text. Its flags become code, so that their hyphens do not turn into dashes."""
    return re.sub(r"--[\w-]+", r"`\g<0>`", re.sub(r"[\\`*_\[\]<>|$]", r"\\\g<0>", text))


ADDITIONS = {
    "README": menu,
    "docs/python": python_reference,
    "docs/command-line": command_reference,
}


def add_to_page(_app, name, source):
    if name in ADDITIONS:
        source[0] = "\n\n".join([source[0], *ADDITIONS[name](source[0])])


def write_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_to_page)
    app.connect("autodoc-process-docstring", amend_docstring, priority=400)  # before napoleon
    app.connect("build-finished", write_index)
