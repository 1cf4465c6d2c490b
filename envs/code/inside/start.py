"""The first code that runs in a sandbox: it gives up its rights, sets its limits, and takes its role."""

import __future__

import importlib
import json
import os
import resource
import sys


def main() -> None:
    """The arguments are the role as `module:function`, the settings as JSON, and any file descriptors."""
    role, settings_text, *descriptors = sys.argv[1:]
    module, _, function = role.partition(":")
    take_role = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    settings = json.loads(settings_text)
    sys.path[:] = [*sys.path[1:], *settings["path"]]  # The first entry has served only to import this package.
    sys.argv[:] = ["solution.py"]
    sys.set_int_max_str_digits(0)
    sys.setrecursionlimit(20_000)
    if settings["user"]:  # The limit on processes does not hold for root.
        os.setgroups([])
        os.setgid(settings["user"])
        os.setuid(settings["user"])
    for name, limit in settings["limits"].items():
        resource.setrlimit(getattr(resource, name), (limit, limit))
    take_role(settings, *map(int, descriptors))


def new_module(name: str) -> dict:
    """Returns an empty module's namespace, with the `exit` and `quit` that Python's start-up would have added."""
    module = sys.modules[name] = type(sys)(name)
    vars(module).update(exit=sys.exit, quit=sys.exit, __file__=f"{name}.py")
    return vars(module)


def run_prelude(statements: list[str], namespace: dict) -> None:
    """Runs the code that a row gives to its program and its tests. A missing package fails only those that use it."""
    for statement in statements:
        try:  # noqa: SIM105 (contextlib would slow down every start)
            exec(statement, namespace)
        except ImportError:
            pass


def run_head(code: str, namespace: dict) -> None:
    """Runs the code that a problem has begun. Its annotations may name what only the program will define."""
    exec(compile(code, "solution.py", "exec", __future__.annotations.compiler_flag), namespace)
