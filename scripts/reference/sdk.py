"""The SDK's page: every name in `sandlot.__all__`, and every type that those lead to.

Its code blocks are marked `py`, because the tests run the manual's blocks that are marked `python`.
"""

import re
from pathlib import Path

import griffe

import sandlot.sdk
from sandlot.sdk import exports

from .markdown import Page, escape, link
from .sdk_source import Annotation, Definition, Source, entries, sections

_INTRODUCTION = """
Start with [`Sandbox`](#sandbox) to create and use one sandbox, and with [`Client`](#client) for everything
else. Import them, the errors and the most common types from `sandlot`.

Each method is shown once, in its blocking form. With `AsyncSandbox` and `AsyncClient`, await the same method,
and read a stream with `async with` and `async for`. In type annotations, a handle takes `Sync` or `Async` as
its parameter: `Command[Sync]`.
"""
_ASYNC_ENTRY_POINTS = ["AsyncSandbox", "AsyncClient"]
_ENTRY_POINTS = ["Sandbox", "Client", *_ASYNC_ENTRY_POINTS]
_CONSTRUCTED_BY_CALLERS = {"Client"}
_MAX_SIGNATURE_WIDTH = 88
_GROUPS = {
    "Entry points": "",
    "Sandbox resources": "These are attributes of a sandbox, such as `sandbox.files`.",
    "Client resources": "These are attributes of a client, such as `client.templates`.",
    "Handles and streams": "Methods return these objects. Do not construct them yourself.",
    "Options": "These are `TypedDict` classes. Pass their keys as keyword arguments, or in a plain dict.",
    "Results": "These objects are read-only.",
    "Errors": "",
    "Type aliases": "",
}


def render(directory: Path = Path(sandlot.sdk.__file__).parent) -> Page:
    return _Renderer(Source("sandlot.sdk", directory)).render()


class _Renderer:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._page = Page("Python SDK", "the docstrings in src/sandlot/sdk")
        names = dict.fromkeys([*_ENTRY_POINTS, *exports.__all__])
        self._exported = {name: source.find(f"{exports.__name__}.{name}") for name in names}
        async_classes = [it for name, it in self._exported.items() if name in _ASYNC_ENTRY_POINTS]
        found = (
            source.reachable([it for it in self._exported.values() if it not in async_classes])
            + async_classes
        )
        # Two modules may define the same alias.
        self._items = list({(it.name, str(getattr(it, "value", it.path))): it for it in found}.values())
        # How callers get each resource, as in {"Files": "sandbox.files"}.
        self._accessors: dict[str, str] = {}
        for root in "Sandbox", "Client":
            self._find_accessors(self._exported[root], root.lower())

    def _find_accessors(self, owner: griffe.Class, path: str) -> None:
        for field in self._source.fields(owner):
            for cls in self._source.referenced(field.annotation):
                if (
                    isinstance(cls, griffe.Class)
                    and self._source.methods(cls)
                    and cls.name not in self._accessors
                ):
                    self._accessors[cls.name] = f"{path}.{field.name}"
                    self._find_accessors(cls, self._accessors[cls.name])

    def render(self) -> Page:
        page = self._page
        page.add(_INTRODUCTION)
        groups = {title: [it for it in self._items if self._group(it) == title] for title in _GROUPS}
        for title, items in groups.items():
            if title != "Entry points":
                items.sort(key=lambda it: (it.name != "SandlotError", it.name))
            page.heading(2, title)
            page.add(_GROUPS[title])
            page.add(", ".join(link(f"`{it.name}`", it.name) for it in items))
            for item in items:
                page.heading(3, f"`{item.name}`")
                if isinstance(item, griffe.Class):
                    self._add_class(item)
                else:
                    self._add_docstring(item.name, item)
                    page.add(f"Alias of {self._format_type(item.value)}.")
        return page

    def _group(self, item: Definition) -> str:
        if not isinstance(item, griffe.Class):
            return "Type aliases"
        if item.name in _ENTRY_POINTS:
            return "Entry points"
        if accessor := self._accessors.get(item.name):
            return f"{accessor.partition('.')[0].title()} resources"
        if self._source.inherits(item, "Exception"):
            return "Errors"
        if self._source.inherits(item, "TypedDict"):
            return "Options"
        if self._source.inherits(item, "BaseModel") or "dataclass" in item.labels:
            return "Results"
        return "Handles and streams"

    def _add_class(self, cls: griffe.Class) -> None:
        page, source = self._page, self._source
        self._add_docstring(cls.name, cls)
        if accessor := self._accessors.get(cls.name):
            page.add(f"Available as `{accessor}`.")
        if cls.name in _ASYNC_ENTRY_POINTS:
            blocking = self._exported[cls.name.removeprefix("Async")]
            if source.methods(cls).keys() != source.methods(blocking).keys():
                page.problems.append(f"{cls.name} and {blocking.name} have different methods")
            page.add(f"For its attributes and methods, see {link(f'`{blocking.name}`', blocking.name)}.")
            return
        if cls.name in _CONSTRUCTED_BY_CALLERS:
            constructor = source.constructor(cls)
            page.code("py", _format_signature(cls.name, constructor, ""))
            page.add(escape("\n\n".join(sections(constructor, "text"))))
            self._add_parameters(cls.name, constructor, *source.lineage(cls))

        fields = source.fields(cls)
        if self._group(cls) == "Errors" and (bases := source.lineage(cls)[:-1]):
            code = cls.attributes["code"].value if "code" in cls.members else None
            page.add(
                f"Subclass of {link(f'`{bases[-1].name}`', bases[-1].name)}."
                + (f" Its default `code` is `{str(code)[1:-1]}`." if code else "")
            )
            fields = [it for it in fields if it.owner is cls and it.name != "code"]
        page.table(
            ["Key" if self._group(cls) == "Options" else "Attribute", "Type", "Description"],
            [
                (
                    f"`{it.name}`",
                    self._format_type(it.annotation),
                    page.describe(f"{it.owner.name}.{it.name}", it.description),
                )
                for it in fields
            ],
        )
        methods = source.methods(cls)
        if len(methods) > 2:
            links = [link(f"`{name}`", f"{cls.name}.{name}") for name in methods]
            page.add(f"Methods: {', '.join(links)}.")
        for name, method in methods.items():
            self._add_method(cls, name, method)

    def _add_method(self, cls: griffe.Class, name: str, method: griffe.Function) -> None:
        page, title = self._page, f"{cls.name}.{name}"
        page.heading(4, f"`{title}`")
        returns = _format_annotation(method.returns).replace("Self", cls.name)
        receiver = cls.name if "classmethod" in method.labels else self._accessors.get(cls.name)
        receiver = receiver or re.sub(r"(?<=.)(?=[A-Z])", "_", cls.name).lower()
        page.code("py", _format_signature(f"{receiver}.{name}", method, returns))
        self._add_docstring(title, method)
        self._add_parameters(title, method)

        described = " ".join(it.description for kind in ("returns", "yields") for it in entries(method, kind))
        if described or self._source.referenced(method.returns):
            shown = self._format_type(method.returns).replace("Self", cls.name)
            page.add(f"**Returns** {shown}{': ' + escape(described) if described else '.'}")
        if "async" not in method.labels and self._is_plain_in_async_code(cls, name):
            page.add("In async code, call this method without `await`.")
        for entry in entries(method, "raises"):
            error = str(entry.annotation)
            shown = link(f"`{error}`", error) if error in self._exported else f"`{error}`"
            page.add(f"**Raises** {shown}: {escape(entry.description)}")

    def _is_plain_in_async_code(self, cls: griffe.Class, name: str) -> bool:
        """`AsyncSandbox` has awaitable versions of the methods that `Sandbox` itself defines."""
        return self._group(cls) != "Results" and not (cls.name in _ENTRY_POINTS and name in cls.members)

    def _add_docstring(self, subject: str, item: griffe.Object) -> None:
        self._page.add(self._page.describe(subject, "\n\n".join(sections(item, "text"))))
        for admonition in sections(item, "admonition"):  # such as "Example:" or "Note:"
            label, text = admonition.kind.capitalize(), admonition.contents
            if label.startswith("Example") and "```" not in text:
                self._page.code("py", text)
            else:
                self._page.add(f"**{label}:**\n\n{escape(text)}")
        for _, text in entries(item, "examples"):
            self._page.add(text if "```" in text else f"```py\n{text}\n```")

    def _add_parameters(self, subject: str, function: griffe.Function, *classes: griffe.Class) -> None:
        described = {
            entry.name.lstrip("*"): entry.description
            for item in (*classes, function)
            for entry in entries(item, "parameters")
        }
        rows = []
        for parameter in _parameters(function):
            description = described.pop(parameter.name, "")
            if str(parameter.annotation).startswith("Unpack["):
                description = description or "Any of its keys, as keyword arguments."
            shown = self._page.describe(f"{subject}({parameter.name})", description)
            rows.append(
                (f"`{_prefix(parameter)}{parameter.name}`", self._format_type(parameter.annotation), shown)
            )
        self._page.table(["Parameter", "Type", "Description"], rows)
        if not any(it.kind is griffe.ParameterKind.var_keyword for it in function.parameters):
            self._page.problems += [f"{subject} describes {it}, which is not a parameter" for it in described]

    def _format_type(self, annotation: Annotation) -> str:
        """Write a union as "A or B", and link each part to the type that it names."""
        if isinstance(annotation, griffe.ExprBinOp):
            return f"{self._format_type(annotation.left)} or {self._format_type(annotation.right)}"
        if isinstance(annotation, griffe.ExprSubscript):
            if str(annotation.left) in ("Unpack", "NotRequired"):
                return self._format_type(annotation.slice)
            if str(annotation.left) == "Required":
                return f"{self._format_type(annotation.slice)} (required)"
        if not (text := _format_annotation(annotation)):
            return ""
        named = self._source.referenced(annotation)
        return link(f"`{text}`", named[-1].name) if named else f"`{text}`"


def _format_annotation(annotation: Annotation) -> str:
    """Drop the type parameter that selects blocking or async calls."""
    return re.sub(r"\[M\]|(?<=\[)M, ", "", str(annotation or "")).replace("'", '"')


def _parameters(function: griffe.Function) -> list[griffe.Parameter]:
    return [it for it in function.parameters if it.name not in ("self", "cls")]


def _prefix(parameter: griffe.Parameter) -> str:
    kinds = griffe.ParameterKind
    return (
        "*" if parameter.kind is kinds.var_positional else "**" if parameter.kind is kinds.var_keyword else ""
    )


def _format_signature(name: str, function: griffe.Function, returns: str) -> str:
    """The types are left to the table below the signature."""
    parts: list[str] = []
    for parameter in _parameters(function):
        if parameter.kind is griffe.ParameterKind.keyword_only and not any(it[0] == "*" for it in parts):
            parts.append("*")
        has_default = parameter.default is not None and not _prefix(parameter)
        default = f"={_format_annotation(parameter.default)}" if has_default else ""
        parts.append(f"{_prefix(parameter)}{parameter.name}{default}")
    suffix = f" -> {returns}" if returns else ""
    if len(line := f"{name}({', '.join(parts)}){suffix}") <= _MAX_SIGNATURE_WIDTH:
        return line
    return "".join([f"{name}(\n", *(f"    {part},\n" for part in parts), f"){suffix}"])
