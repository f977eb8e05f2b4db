"""Models from a user's Python file, given as `script.py:name`."""

import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from pyhf_pvalues._errors import InputError, PValueError, unknown_name
from pyhf_pvalues._model.model import Model

# No module of this name can be imported, so cloudpickle sends the script's functions whole.
_MODULE_NAME = "__model_script__"


def split_reference(source: str) -> tuple[Path, str] | None:
    """The path and the name in `script.py:name`, or None for anything else."""
    path, _, name = source.rpartition(":")
    if source.endswith((".py", ".py:")):
        raise InputError(f"Say which model in the script to use, as {source.rstrip(':')}:name.")
    return (Path(path).expanduser(), name) if path.endswith(".py") else None


class Script:
    """A file that has been run as an import would run it: its `__main__` block is left out."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{path}: There is no such script. Check the path.")
        self._path, self._folder = path, path.resolve().parent
        self._modules_before = set(sys.modules)
        sys.path.insert(0, str(self._folder))  # for good: a theory may import when it is called
        with self._blamed():
            self._names = runpy.run_path(str(path), run_name=_MODULE_NAME)

    def model(self, name: str) -> Model:
        """The model of this name, or the one that the function of this name returns."""
        wanted = "a pyhf_pvalues.Model. Make one with Model() or from_pyhf()."
        model: Model = self._object(name, Model, wanted)
        return model

    def signals(self, name: str) -> Mapping[str, Model]:
        """Likewise, a mapping of models."""
        models: Mapping[str, Model] = self._object(name, Mapping, "a mapping of names to models.")
        return models

    def _object(self, name: str, expected: type, wanted: str) -> Any:
        if name not in self._names:
            raise InputError(f"{self._path}: {unknown_name('model', name, self._candidates())}")
        found, verb = self._names[name], "is"
        if callable(found):
            with self._blamed():
                found, verb = found(), "returns"
        if not isinstance(found, expected):
            kind = f"{type(found).__module__}.{type(found).__name__}".removeprefix("builtins.")
            raise InputError(f"{self._path}: {name!r} {verb} a {kind}, not {wanted}")
        self._send_siblings_with(found)
        return found

    def _candidates(self) -> list[str]:
        return [
            name
            for name, value in self._names.items()
            if isinstance(value, Model) or getattr(value, "__module__", None) == _MODULE_NAME
        ]

    def _send_siblings_with(self, model: object) -> None:
        """Workers on other machines cannot import the modules beside the script."""
        siblings = list(self._siblings())
        for module in siblings:
            cloudpickle.register_pickle_by_value(module)
        try:
            if siblings:
                cloudpickle.dumps(model)
        except Exception:  # they hold a lock or a library, say, so workers have to import them
            for module in siblings:
                cloudpickle.unregister_pickle_by_value(module)

    def _siblings(self) -> Iterator[ModuleType]:
        for name in sys.modules.keys() - self._modules_before:
            file = getattr(sys.modules[name], "__file__", None)
            if file in (str(self._folder / f"{name}.py"), str(self._folder / name / "__init__.py")):
                yield sys.modules[name]

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Report whatever the script raises as bad input, with its line."""
        try:
            yield
        except SyntaxError as error:
            where = f"{error.filename}, line {error.lineno}" if error.filename else self._path
            raise InputError(f"{where}: SyntaxError: {error.msg}") from None
        except SystemExit as error:
            raise InputError(
                f"{self._line_of(error)}: The script exits. Put what it does as a program under "
                "`if __name__ == '__main__':`."
            ) from None
        except Exception as error:
            kind = "" if isinstance(error, PValueError) else f"{type(error).__name__}: "
            raise InputError(f"{self._line_of(error)}: {kind}{error}") from None

    def _line_of(self, error: BaseException) -> str:
        """The last line of the user's own files that was reached."""
        own = {str(self._path), *(module.__file__ for module in self._siblings())}
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if each.filename in own
        ]
        return f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else str(self._path)
