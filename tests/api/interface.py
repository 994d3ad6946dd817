"""The promised interface as plain data, and what a later one may not do to it.

At each release, pin the installed package, with the extra `jax`:

    python tests/api/interface.py tests/api/released.json
"""

import ast
import enum
import inspect
import json
import sys
import tempfile
from contextlib import chdir
from importlib import import_module
from pathlib import Path
from typing import get_args, get_type_hints

import gymnasium as gym
from click.testing import CliRunner

import serveralloc as sa
from serveralloc.cli import main

MODULES = ["", ".mdp", ".envs", ".baselines", ".agents", ".leaderboard", ".figures", ".cli"]
REQUIRED = "<required>"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
QUICK_AGENT = "--agent q-learning --scenario dual --steps 2000"
RUNS = [
    "solve",
    "compare",
    "evaluate OffWhenIdle",
    f"train {QUICK_AGENT}",
    f"sweep {QUICK_AGENT} --seeds 1",
    "leaderboard --scenario dual",
    "leaderboard --scenario dual --overall",
    "leaderboard --scenario dual --runs",
    "figures single",
    "replay log.csv --service-time 1 --setup-time 2 --no-plot",
    "tune log.csv --service-time 1 --setup-time 2 --trials 10 --autoscaler keda --no-plot",
]


def public_names():
    """Each public name, and each member of a public class, with its parameters or values."""
    found = {}
    for suffix in MODULES:
        found |= names_in(import_module(f"serveralloc{suffix}"))
    for path, kind in returned_classes().items():
        found |= _members(path, kind)
    agents = import_module("serveralloc.agents").AGENTS
    for name, agent in agents.items():
        found[f"serveralloc.agents.AGENTS[{name}]"] = {"values": dict.fromkeys(agent.settings)}
    for env_id in gym.registry:
        if env_id.startswith("ServerAlloc"):
            found[env_id] = {"values": {"time limit": gym.spec(env_id).max_episode_steps}}
    return found


def names_in(module):
    """What one package exports, with the members of its classes."""
    found = {module.__name__: {}}
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        found[path] = _described(thing)
        found |= _members(path, thing) if inspect.isclass(thing) else {}
    return found


def returned_classes():
    """The classes that users meet as results, by the way to one, since no module exports them."""
    tuning = get_type_hints(sa.tune)["return"]
    (row,) = get_args(get_type_hints(tuning)["rows"])
    changes = get_type_hints(row)["changes"]
    return {
        "tune()": tuning,
        "tune().floor": get_type_hints(tuning)["floor"],
        "tune().rows[]": row,
        "tune().rows[].changes": changes,
        "tune().rows[].changes.objective": get_type_hints(changes)["objective"],
        "read_trace().facts": get_args(get_type_hints(sa.Trace)["facts"])[0],
        "solve(BurstySite()).policy": get_args(get_type_hints(sa.mdp.Solution)["policy"])[1],
        "AGENTS[]": type(sa.agents.AGENTS["ppo"]),
    }


def _members(path, kind):
    """What the class or its instances hold, less the names with a leading underscore."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("serveralloc"):
            names |= {*vars(base), *inspect.get_annotations(base), *_assigned_in(base)}
    return {
        f"{path}.{name}": _described(getattr(kind, name, None))
        for name in sorted(names)
        if name == "__call__" or not name.startswith("_")
    }


def _assigned_in(kind):
    return {
        node.attr
        for node in ast.walk(ast.parse(inspect.getsource(kind)))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and getattr(node.value, "id", None) == "self"
    }


def _described(thing):
    if isinstance(thing, enum.EnumType):
        return {"values": {member.name: member.value for member in thing}}
    if hasattr(thing, "keys") and not inspect.isclass(thing):
        systems = {name: repr(x) for name, x in thing.items() if hasattr(x, "setup_time")}
        return {"values": dict.fromkeys(thing) | systems}
    is_warning = inspect.isclass(thing) and issubclass(thing, Warning)
    if not (inspect.isclass(thing) or inspect.isroutine(thing)) or is_warning:
        return {}
    return {"parameters": parameters_of(thing)}


def parameters_of(function):
    """[name, kind, default] for each parameter, in order."""
    return [
        [x.name, x.kind.name, REQUIRED if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def commands():
    """Each command's flags, by every spelling, and its arguments by position."""
    found = {}
    for name, command in main.commands.items():
        position = 0
        for parameter in command.params:
            facts = parameter.to_info_dict()
            spellings = facts["opts"] + facts["secondary_opts"]
            if facts["param_type_name"] == "argument":
                position += 1
                spellings = [f"argument {position}"]
            for spelling in spellings:
                found[f"{name} {spelling}"] = {
                    "required": facts["required"],
                    "default": repr(facts["default"]),
                    "is_flag": facts.get("is_flag", False),
                    "repeats": facts["multiple"] or facts["nargs"] == -1,
                    "choices": list(facts["type"].get("choices", [])) or None,
                }
    return found


def json_keys(words):
    """The keys that a command prints, such as "[].gap" or ".regret[].state"."""
    Path("log.csv").write_text("time\n" + "".join(f"{i**1.1:.3f}\n" for i in range(60)))
    result = CliRunner().invoke(main, [*words.split(), "--format", "json"], catch_exceptions=False)
    return sorted(_paths(json.loads(result.stdout), ""))


def _paths(value, prefix):
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in _paths(item, f"{prefix}.{key}")}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return set.intersection(*(_paths(item, f"{prefix}[]") for item in value))
    return {prefix}


def broken_names(released, current):
    """What a program written against `released` would miss in `current`."""
    breaks = [f"{name} is gone" for name in released if name not in current]
    for name in released.keys() & current.keys():
        old, new = released[name], current[name]
        for key, value in old.get("values", {}).items():
            if new.get("values", {}).get(key, REQUIRED) != value:
                breaks.append(f"{name} lost or changed {key}")
        if "parameters" in old:
            changes = _broken_parameters(old["parameters"], new.get("parameters", []))
            breaks += [f"{name}: {change}" for change in changes]
    return breaks


def _broken_parameters(old, new):
    old_order, new_order = ([x[0] for x in side if x[1] in POSITIONAL] for side in (old, new))
    if new_order[: len(old_order)] != old_order:
        yield f"the order was {old_order}, and is {new_order}"
    now = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        new_kind, new_default = now.pop(name, (None, None))
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is gone, or is passed in another way"
        elif default not in (REQUIRED, new_default):
            yield f"the default of {name} was {default}, and is {new_default}"
    for name, (kind, default) in now.items():
        if default == REQUIRED and not kind.startswith("VAR_"):
            yield f"the new parameter {name} has no default"


def broken_flags(released, current):
    """What a script written against the `released` commands would miss in `current`."""
    breaks = [
        f"{flag} is gone or changed"
        for flag, old in released.items()
        if flag not in current or not _still_takes(old, current[flag])
    ]
    old_commands = {flag.split()[0] for flag in released}
    return breaks + [
        f"{flag} is new and required"
        for flag, new in current.items()
        if flag not in released and flag.split()[0] in old_commands and new["required"]
    ]


def _still_takes(old, new):
    takes_choices = not new["choices"] or set(old["choices"] or [None]) <= set(new["choices"])
    return (
        takes_choices
        and old["is_flag"] == new["is_flag"]
        and (old["required"] or (not new["required"] and old["default"] == new["default"]))
        and (new["repeats"] or not old["repeats"])
    )


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        parts = {
            "names": public_names(),
            "jax_names": names_in(import_module("serveralloc.envs.jax")),
            "commands": commands(),
            "json_keys": {words: json_keys(words) for words in RUNS},
        }
    sections = [
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n}"
        for part, rows in parts.items()
    ]
    target.write_text("{\n" + ",\n".join(sections) + "\n}\n")
