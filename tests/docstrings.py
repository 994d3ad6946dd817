"""What a public docstring must hold, and how its examples are run.

The API reference is built from these docstrings, which are in Google's style.
"""

import ast
import dataclasses
import doctest
import enum
import inspect
import re
import textwrap
from functools import cached_property

_PACKAGE = "serveralloc"


def exported_by(*modules):
    """The functions and classes in the modules' `__all__`, each under the first of its names."""
    found = {}
    for module in modules:
        for name in module.__all__:
            thing = getattr(module, name)
            if callable(thing) and thing not in found.values():
                found[f"{module.__name__}.{name}"] = thing
    return found


def faults_in(thing, *, is_exported=True):
    """What is wrong with the docstrings of a function, or of a class and its members.

    Users meet a class that is not exported only as a result. So it needs no example, and does not
    have to describe its constructor.
    """
    text = inspect.cleandoc(thing.__doc__ or "")
    # A dataclass or a named tuple with no docstring is given its signature as one.
    if not text or text.startswith(f"{thing.__name__}("):
        return ["it has no docstring"]
    if inspect.isclass(thing):
        faults = _class_faults(thing, text, is_exported)
        for name, member in _members(thing).items():
            faults += [f"{name}: {fault}" for fault in _member_faults(thing, name, member)]
    else:
        faults = _function_faults(thing, text)
    if is_exported:
        examples = doctest.DocTestParser().get_examples(_section(text, "Examples"))
        if not any(example.want for example in examples):
            faults.append("it has no `Examples:` that show a result")
    return faults


def failed_examples(thing):
    """Doctest's report on the examples of a function, or of a class and its members, that fail.

    Each docstring starts with no names, so its examples must have their own imports.
    """
    report, runner = [], doctest.DocTestRunner(verbose=False)
    members = _members(thing) if inspect.isclass(thing) else {}
    for name, owner in {thing.__name__: thing, **members}.items():
        text = inspect.cleandoc(owner.__doc__ or "")
        test = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
        runner.run(test, out=report.append)
    return "".join(report)


def _section(text, heading):
    found = re.search(rf"^(?:{heading}):\n((?: .*\n|\n)+)", text + "\n", re.M)
    return textwrap.dedent(found[1]).strip() if found else ""


def _entries(text, heading):
    """The names that a section describes. An entry such as `a, b: ...` gives the name "a, b"."""
    names = re.findall(r"^(\S[^:\n]*):\s+\S", _section(text, heading), re.M)
    return [name.lstrip("*") for name in names]


def _argument_faults(function, text):
    wanted = [x for x in inspect.signature(function).parameters if x not in ("self", "cls")]
    listed = _entries(text, "Args")
    return [f"`Args:` lacks {x}" for x in wanted if x not in listed] + [
        f"`Args:` has {x}, which is not an argument" for x in listed if x not in wanted
    ]


def _function_faults(function, text):
    faults = _argument_faults(function, text)
    has_result = inspect.signature(function).return_annotation not in (None, "None")
    source = ast.parse(textwrap.dedent(inspect.getsource(function)))
    *_, last = source.body[0].body
    always_raises = isinstance(last, ast.Raise) and not _has(source, ast.Return)
    if has_result and not always_raises and not _section(text, "Returns|Yields"):
        faults.append("it has no `Returns:`")
    if _has(source, ast.Raise) and not _section(text, "Raises"):
        faults.append("it has no `Raises:`")
    return faults


def _has(tree, kind):
    # A bare `raise` only passes on an error from elsewhere.
    return any(isinstance(x, kind) and getattr(x, "exc", True) for x in ast.walk(tree))


def _class_faults(kind, text, is_exported):
    if issubclass(kind, enum.Enum):
        return [
            f"it does not explain {x.name}" for x in kind if not re.search(rf"\b{x.name}\b", text)
        ]
    listed = _entries(text, "Attributes")
    faults = [
        f"`Attributes:` has {x}, which is not one name" for x in listed if not x.isidentifier()
    ]
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    else:
        fields = getattr(kind, "_fields", ())
    faults += [f"`Attributes:` lacks {x}" for x in fields if x not in listed and x[0] != "_"]
    if is_exported and not fields and _is_ours(kind.__init__):
        both = f"{text}\n\n{inspect.cleandoc(kind.__init__.__doc__ or '')}"
        faults += _argument_faults(kind.__init__, both)
    return faults


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith(_PACKAGE)


def _members(kind):
    """The public methods and properties that this package defines, inherited ones too."""
    found = {}
    for base in filter(_is_ours, reversed(kind.__mro__)):
        found |= {name: getattr(x, "__func__", x) for name, x in vars(base).items()}
    return {
        name: member
        for name, member in found.items()
        if name == "__call__" or not name.startswith("_")
        if isinstance(member, property | cached_property) or _is_our_function(member)
    }


def _is_our_function(member):
    return inspect.isfunction(inspect.unwrap(member)) and _is_ours(member)


def _member_faults(kind, name, member):
    """A member with no docstring has that of the one that it overrides."""
    for base in kind.__mro__:
        own = vars(base).get(name)
        if text := own and getattr(own, "__func__", own).__doc__:
            is_checked = _is_ours(base) and _is_our_function(member)
            return _function_faults(member, inspect.cleandoc(text)) if is_checked else []
    return ["it has no docstring"]
