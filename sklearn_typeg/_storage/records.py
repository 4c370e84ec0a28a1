"""Objects as dicts of plain data, under keys that do not change when the code does."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Protocol


class Codec(Protocol):
    def write(self, value: Any) -> Any: ...

    def read(self, plain: Any) -> Any: ...


class Record:
    """One class, by the keys that are stored of it. None stays None.

    `plain` lists, with spaces between them, the keys whose values are stored as they are. A key
    is read from and into the field of its name, or the one that `renamed` gives for it. A key
    that a state lacks is left to the field's default, which must be the earlier behaviour.
    """

    def __init__(
        self, cls: type, plain: str, /, renamed: dict[str, str] | None = None, **nested: Codec
    ) -> None:
        self.cls, self._nested = cls, nested
        self._fields = {key: key for key in [*plain.split(), *nested]} | (renamed or {})

    def write(self, value: Any) -> dict[str, Any] | None:
        if value is None:
            return None
        plain = {key: getattr(value, field) for key, field in self._fields.items()}
        return plain | {key: codec.write(plain[key]) for key, codec in self._nested.items()}

    def read(self, plain: dict[str, Any] | None) -> Any:
        if plain is None:
            return None
        plain = plain | {key: x.read(plain[key]) for key, x in self._nested.items() if key in plain}
        return self.cls(**{x: plain[key] for key, x in self._fields.items() if key in plain})


class OneOf:
    """Any of several classes, told apart by the stored key "kind". The first is the default."""

    def __init__(self, **kinds: Record) -> None:
        self._kinds = kinds

    def write(self, value: Any) -> dict[str, Any] | None:
        if value is None:
            return None
        (kind,) = (kind for kind, record in self._kinds.items() if record.cls is type(value))
        return {"kind": kind} | (self._kinds[kind].write(value) or {})

    def read(self, plain: dict[str, Any] | None) -> Any:
        if plain is None:
            return None
        return self._kinds[plain.get("kind", next(iter(self._kinds)))].read(plain)


@dataclass(frozen=True)
class Each:
    """A list, or a tuple, of one kind of thing; or None."""

    codec: Codec
    container: type = list

    def write(self, values: Any) -> list[Any] | None:
        return None if values is None else [self.codec.write(value) for value in values]

    def read(self, plain: list[Any] | None) -> Any:
        return None if plain is None else self.container(map(self.codec.read, plain))


@dataclass(frozen=True)
class Named:
    """A dict of one kind of thing."""

    codec: Codec

    def write(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.codec.write(value) for name, value in values.items()}

    def read(self, plain: dict[str, Any]) -> dict[str, Any]:
        return {name: self.codec.read(value) for name, value in plain.items()}


class Declared:
    """Dataclasses within one another and within tuples, each under its kind and its fields' names.

    A class that declares its `name` needs no entry of its own, so a new term or family has none.
    """

    def __init__(self, named: Iterable[Any], **others: Record) -> None:
        self._records = others | {
            cls.name: Record(cls, " ".join(one.name for one in fields(cls))) for cls in named
        }
        self._kinds = {record.cls: kind for kind, record in self._records.items()}

    def write(self, value: Any) -> Any:
        if (kind := self._kinds.get(type(value))) is not None:
            plain = self._records[kind].write(value) or {}
            return {"class": kind} | {key: self.write(x) for key, x in plain.items()}
        return tuple(map(self.write, value)) if type(value) is tuple else value

    def read(self, plain: Any) -> Any:
        if isinstance(plain, dict) and "class" in plain:
            values = {key: self.read(x) for key, x in plain.items() if key != "class"}
            return self._records[plain["class"]].read(values)
        return tuple(map(self.read, plain)) if type(plain) is tuple else plain
