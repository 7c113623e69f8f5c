"""Introspection of the public names that a class or function offers."""

import inspect
import re


def list_members(item):
    """Return the parameters of `item` and, for a class, its members and their parameters."""
    if not (callable(item) and item.__module__.startswith("qcodesign")):
        return set()
    classes = [base for base in getattr(item, "__mro__", ()) if "qcodesign" in base.__module__]
    names, functions = set(), [] if getattr(item, "_is_protocol", False) else [item]
    for base in classes:
        names |= {*vars(base), *inspect.get_annotations(base)}
        names |= set(re.findall(r"\bself\.(\w+)", inspect.getsource(base)))
        members = [getattr(base, name) for name in vars(base) if not name.startswith("_")]
        functions += [*filter(inspect.isfunction, members), *filter(inspect.ismethod, members)]
    for function in functions:
        names |= set(inspect.signature(function).parameters)
    return {name for name in names if not name.startswith("_")} - {"self"}
