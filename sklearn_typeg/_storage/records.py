"""Codecs that store objects as dicts of plain data, under keys that outlast the code's names."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Protocol


class Codec(Protocol):
    """Writes a value as plain data, and reads it back."""

    def write(self, value: Any) -> Any: ...

    def read(self, plain: Any) -> Any: ...


class Record:
    """The codec of one class, which stores an object as a dict. None stays None.

    `plain` lists, with spaces between them, the keys whose values are stored as they are, and
    `nested` gives a codec for each other key. A key is read from and into the field of its name, or
    the field that `renamed` gives for it. A key that a state lacks is left to the field's default,
    which must be the earlier behaviour.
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
    """The codec of several classes, told apart by the stored key "kind".

    A state without that key is read as the first kind.
    """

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
    """The codec of a list or a tuple whose items share one `codec`. None stays None."""

    codec: Codec
    container: type = list

    def write(self, values: Any) -> list[Any] | None:
        return None if values is None else [self.codec.write(value) for value in values]

    def read(self, plain: list[Any] | None) -> Any:
        return None if plain is None else self.container(map(self.codec.read, plain))


@dataclass(frozen=True)
class Named:
    """The codec of a dict whose values share one `codec`."""

    codec: Codec

    def write(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.codec.write(value) for name, value in values.items()}

    def read(self, plain: dict[str, Any]) -> dict[str, Any]:
        return {name: self.codec.read(value) for name, value in plain.items()}


class Declared:
    """The codec of nested dataclasses and tuples.

    Each dataclass is stored as its kind, under "class", and its fields by name. A class in `named`
    declares its kind as `name` and needs no `Record`, so a new term or family needs no entry here.
    """

    def __init__(self, named: Iterable[Any], **others: Record) -> None:
        self._records = others | {
            cls.name: Record(cls, " ".join(field.name for field in fields(cls))) for cls in named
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
