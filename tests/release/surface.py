"""The public names, arguments and flags of whichever hivjax is imported, as plain data."""

import dataclasses
import inspect

import typer

import hivjax as hj
from hivjax.cli.app import app

_CALLED_BY_SYNTAX = ("__call__", "__getitem__", "__iter__", "__len__")


def describe():
    """One entry for each name (`Model`, `Model.replace`) and each command (`hivjax run`)."""
    things = {name: getattr(hj, name) for name in hj.__all__}
    for package, names in (("economics", None), ("fitting", None), ("models", dir(hj.models))):
        module = things[package]
        things |= {f"{package}.{name}": getattr(module, name) for name in names or module.__all__}
    things["compare()"] = inspect.signature(hj.compare).return_annotation  # users get it, and never name it
    found = {}
    for name, thing in things.items():
        made_by_users = callable(thing) and not name.endswith("()") and not _is_error(thing)
        found[name] = {"arguments": _arguments(thing)} if made_by_users else {}
        if _is_error(thing):
            found[name] = {"bases": [base.__name__ for base in thing.__mro__[1:]]}
        elif inspect.isclass(thing):
            found |= {f"{name}.{member}": entry for member, entry in _members(thing)}
    top = typer.main.get_command(app)
    commands = {"hivjax": top} | {f"hivjax {name}": each for name, each in top.commands.items()}
    return found | {name: {"flags": dict(_flags(command))} for name, command in commands.items()}


def _is_error(thing):
    return inspect.isclass(thing) and issubclass(thing, Exception)


def _members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name in sorted({*fields, *dir(kind)}):
        if not name.startswith("_") or name in _CALLED_BY_SYNTAX:
            member = getattr(kind, name, None)
            is_method = inspect.isfunction(member) and name not in fields
            yield name, {"arguments": _arguments(member)} if is_method else {}


def _arguments(function):
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        found[each.name] = {"kind": each.kind.name.lower()}
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            found[each.name]["position"] = position
        if each.default is not each.empty:
            found[each.name]["default"] = repr(each.default)
    return found


def _flags(command):
    for position, each in enumerate(command.params):
        entry = {"required": each.required, "default": None if each.default is None else str(each.default)}
        entry |= {
            "repeats": each.multiple or each.nargs == -1,
            "takes_value": not getattr(each, "is_flag", 0),
        }
        for name in each.opts if each.param_type_name == "option" else [f"argument {position}"]:
            yield name, entry
