"""Write the public calls of a release: ``python write_signatures.py <commit>``, on that commit."""

import importlib
import inspect
import json
import sys
from pathlib import Path

MODULES = ["", ".datasets", ".diagnostics", ".maps", ".metrics", ".model_selection", ".plotting"]


def parameters_of(function):
    return [
        [one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def public_calls():
    """Each public function and class, and each public method that the package itself defines."""
    for module in (importlib.import_module("sklearn_typeg" + name) for name in MODULES):
        for name in module.__all__:
            public = getattr(module, name)
            yield f"{module.__name__}:{name}", public
            for method, function in inspect.getmembers(public, inspect.isroutine):
                ours = (getattr(function, "__module__", None) or "").startswith("sklearn_typeg")
                if inspect.isclass(public) and ours and not method.startswith("_"):
                    yield f"{module.__name__}:{name}.{method}", function


if __name__ == "__main__":
    lines = [f" {json.dumps(path)}: {json.dumps(parameters_of(x))}" for path, x in public_calls()]
    file = Path(__file__).with_name(f"signatures_{sys.argv[1]}.json")
    file.write_text("{\n" + ",\n".join(sorted(lines)) + "\n}\n", encoding="utf-8")
