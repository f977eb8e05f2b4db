"""Runs every script that has a quick mode, or the NAMES given, and prints one table.

What a script prints is shown only if it fails. For its own tables, or its full study, run
`python -m validation.NAME`.
"""

import contextlib
import importlib
import io
import pkgutil
import time
import traceback

import click
from rich.markup import escape

import validation
from validation.checks import conclude, show, verdict


def quick_scripts() -> dict[str, click.Command]:
    names = (each.name for each in pkgutil.iter_modules(validation.__path__))
    modules = {n: importlib.import_module(f"validation.{n}") for n in names if n != "__main__"}
    return {
        name: module.main
        for name, module in modules.items()
        if hasattr(module, "main") and any(each.name == "quick" for each in module.main.params)
    }


def run_quickly(script: click.Command) -> tuple[bool | None, str]:
    """Whether it passes, or None if it needs a package that is missing; and what it printed."""
    output = io.StringIO()
    try:
        with contextlib.redirect_stdout(output):
            script.main(["--quick"], standalone_mode=False)
    except ModuleNotFoundError as error:
        return None, f"needs {error.name}"
    except click.ClickException as error:
        return False, output.getvalue() + error.format_message()
    except click.Abort:
        raise
    except Exception:  # one broken script must not hide the verdicts of the others
        return False, output.getvalue() + traceback.format_exc()
    return True, output.getvalue()


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
def main(names: tuple[str, ...]) -> None:
    scripts, rows, passed = quick_scripts(), [], []
    if not set(names) <= set(scripts):
        raise click.BadParameter(f"Choose from {', '.join(scripts)}.", param_hint="NAMES")
    for name in names or scripts:
        click.echo(f"{name} …", err=True)
        begun = time.perf_counter()
        passes, output = run_quickly(scripts[name])
        if passes is False:
            click.echo(output)
        passed += [] if passes is None else [passes]
        subject = escape((scripts[name].help or "").partition("\n")[0])
        outcome = output if passes is None else verdict(passes)
        rows.append([name, subject, f"{time.perf_counter() - begun:.0f}", outcome])
    show("Quick checks", ["script", "subject", "seconds", ""], rows, n_texts=2)
    conclude(passed)


if __name__ == "__main__":
    main()
