"""`--import`: running a user's module, so that it registers its methods."""

import runpy
import sys
from importlib import import_module
from pathlib import Path


def import_methods(name: str) -> None:
    """A file is not kept as a module. So Ray sends its classes themselves, and no node needs the file."""
    path = Path(name if name.endswith(".py") else f"{name}.py")
    sys.path.append(str(path.parent.absolute()))  # last, so that nothing there shadows a library
    try:
        if path.is_file() or name.endswith(".py"):
            runpy.run_path(str(path), run_name=f"imported_{path.stem}")
        else:
            import_module(name)
    except Exception as error:  # it may raise anything
        raise ValueError(f"--import {name} failed: {type(error).__name__}: {error}") from error
