"""Reads the SDK's public classes from its source, with Griffe.

The source is parsed, not imported, so annotations stay as written and attribute docstrings are available.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import griffe

from sandlot.sdk.sync_and_async import sync_or_async

Definition = griffe.Class | griffe.Attribute  # a class or a type alias
Annotation = str | griffe.Expr | None


@dataclass(frozen=True)
class Field:
    """A model's field, a TypedDict's key, an attribute or a property."""

    name: str
    owner: griffe.Class
    annotation: Annotation
    description: str


def sections(item: griffe.Object, kind: str) -> list[Any]:
    """Return the values of a docstring's sections of one kind, such as "text" or "parameters"."""
    parsed = (
        item.docstring.parse(
            "google", warnings=False, returns_named_value=False, returns_multiple_items=False
        )
        if item.docstring
        else []
    )
    return [section.value for section in parsed if section.kind.value == kind]


def entries(item: griffe.Object, kind: str) -> list[Any]:
    """Return the entries of sections such as `Args:` and `Raises:`."""
    return [entry for section in sections(item, kind) for entry in section]


class Source:
    def __init__(self, package: str, directory: Path) -> None:
        self._objects: dict[str, Any] = {}
        for file in sorted(directory.rglob("*.py")):
            name = ".".join([package, *file.relative_to(directory).with_suffix("").parts])
            module = griffe.visit(name.removesuffix(".__init__"), file, file.read_text(encoding="utf-8"))
            self._objects |= {f"{module.name}.{key}": member for key, member in module.members.items()}

    def find(self, path: str) -> Any:
        """Return the object at a dotted path, following imports. Return None if it is outside the package."""
        found = self._objects.get(path)
        return self.find(found.target_path) if isinstance(found, griffe.Alias) else found

    def referenced(self, annotation: Annotation) -> list[Definition]:
        """Return the package's classes and type aliases that an annotation names."""
        if not isinstance(annotation, griffe.Expr):
            return []
        names = [part for part in annotation.iterate(flat=True) if isinstance(part, griffe.ExprName)]
        found = [self.find(name.canonical_path) for name in names]
        return [
            it
            for it in found
            if isinstance(it, griffe.Class)
            or (isinstance(it, griffe.Attribute) and not str(it.value).startswith(("TypeVar(", "ParamSpec(")))
        ]

    def lineage(self, cls: griffe.Class) -> list[griffe.Class]:
        """Return the class's bases in the package, most distant first, and then the class itself."""
        bases = [self.find(base.canonical_path) for base in cls.bases if isinstance(base, griffe.Expr)]
        return [*(it for base in bases if base for it in self.lineage(base)), cls]

    def inherits(self, cls: griffe.Class, name: str) -> bool:
        return any(str(base) == name for each in self.lineage(cls) for base in each.bases)

    def methods(self, cls: griffe.Class) -> dict[str, griffe.Function]:
        """Return the public methods, inherited ones included. Those of the class itself come first."""
        found: dict[str, griffe.Function] = {}
        for owner in reversed(self.lineage(cls)):
            for name, member in owner.members.items():
                if not name.startswith("_") and (function := _as_function(owner, member)):
                    found.setdefault(name, function)
        return found

    def constructor(self, cls: griffe.Class) -> griffe.Function:
        return next(it.functions["__init__"] for it in self.lineage(cls)[::-1] if "__init__" in it.members)

    def fields(self, cls: griffe.Class) -> list[Field]:
        found: dict[str, Field] = {}
        lineage = self.lineage(cls)
        listed = {entry.name: entry.description for it in lineage for entry in entries(it, "attributes")}
        for owner in lineage:
            for name, member in owner.members.items():
                if name.startswith("_") or name == "model_config" or _as_function(owner, member):
                    continue
                if isinstance(member, griffe.Attribute):
                    inherited = found[name].description if name in found else ""
                    description = _own_description(member) or listed.get(name) or inherited
                    found[name] = Field(name, owner, self._annotation(owner, member), description)
        return list(found.values())

    def _annotation(self, owner: griffe.Class, member: griffe.Attribute) -> Annotation:
        """Return the declared type, or else infer it from an assignment in `__init__`."""
        if member.annotation or "__init__" not in owner.members:
            return member.annotation
        parameters, value = owner.functions["__init__"].parameters, member.value
        if isinstance(value, griffe.ExprCall) and self.referenced(value.function):  # self.files = Files(...)
            return value.function
        if str(value) in parameters:  # self.info = info
            return parameters[str(value)].annotation
        if member.name in parameters:  # self.code = code or "error"
            return str(parameters[member.name].annotation).removesuffix(" | None")
        name, _, attribute = str(value).partition(".")
        if name in parameters:  # self.id = info.id
            for cls in self.referenced(parameters[name].annotation):
                for field in self.fields(cls) if isinstance(cls, griffe.Class) else ():
                    if field.name == attribute:
                        return field.annotation
        return "int" if str(value).isdecimal() else None

    def reachable(self, roots: list[Definition]) -> list[Definition]:
        """Return the roots, and every class and alias that their public members name."""
        found = list(roots)
        for item in found:
            for annotation in self._annotations(item):
                found += [it for it in dict.fromkeys(self.referenced(annotation)) if it not in found]
        return found

    def _annotations(self, item: Definition) -> Iterator[Annotation]:
        if isinstance(item, griffe.Attribute):
            yield item.value
            return
        yield from (field.annotation for field in self.fields(item))
        for method in self.methods(item).values():
            yield from (parameter.annotation for parameter in method.parameters)
            yield method.returns


def _as_function(owner: griffe.Class, member: Any) -> griffe.Function | None:
    """Return the function behind a method, also for one such as `delete = sync_or_async(_delete)`."""
    if isinstance(member, griffe.Function):
        return member
    value = getattr(member, "value", None)
    if isinstance(value, griffe.ExprCall) and str(value.function) == sync_or_async.__name__:
        return owner.functions[str(value.arguments[0])]
    return None


def _own_description(member: griffe.Attribute) -> str:
    """Return the attribute's docstring, or the description in its `Field(...)`."""
    if member.docstring:
        return "\n\n".join(sections(member, "text"))
    for expression in filter(None, [member.value, member.annotation]):
        for node in ast.walk(ast.parse(str(expression))):
            if isinstance(node, ast.keyword) and node.arg == "description":
                return str(ast.literal_eval(node.value))
    return ""
