"""What all tables of a deck share: how a key is declared, read, and refused."""

import re
from inspect import Parameter, Signature, cleandoc
from typing import TYPE_CHECKING, Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from sympim_mpi.base.display import as_html
from sympim_mpi.base.errors import InputError, worded
from sympim_mpi.base.messages import nearest, shown, with_unit
from sympim_mpi.deck.key import REQUIRED, Key, keys_in_a_docstring
from sympim_mpi.deck.values import Checked, KeyProblem, Kind, Quantity, inside

if TYPE_CHECKING:
    from pydantic.fields import FieldInfo

    # From BaseModel itself, type checkers would derive constructors that refuse "50 cm" for a float.
    class _Model:
        model_fields: ClassVar[dict[str, FieldInfo]]
        model_fields_set: set[str]

        def __init__(self, /, **keys: Any) -> None: ...
        def model_copy(self, *, update: dict[str, Any] | None = None, deep: bool = False) -> Self: ...
        def model_dump(self, *, exclude_none: bool = False) -> dict[str, Any]: ...

else:

    class _ShowsItsKeys(type(BaseModel)):
        """What `help`, `inspect` and a notebook see of a table's class: its keys, and none of Pydantic."""

        @property
        def __signature__(cls) -> Signature:
            return _signature(cls)

        @__signature__.setter
        def __signature__(cls, _: object) -> None:
            """Pydantic sets one that has only **keys."""

        def __dir__(cls) -> list[str]:
            return [name for name in vars(cls) if not name.startswith(("_", "model_"))]

    class _Model(BaseModel, metaclass=_ShowsItsKeys):
        model_config = ConfigDict(defer_build=True)


_HEADERS: dict[type["Table"], str] = {}


class Table(_Model):
    """A table of a deck. It is checked when it is made, and cannot be changed."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    _keys: ClassVar[dict[str, Key]]
    _exclusive: ClassVar[tuple[tuple[str, ...], ...]] = ()

    @classmethod
    def __pydantic_init_subclass__(cls, **_: Any) -> None:
        fields = cls.model_fields.items()
        cls._keys = {name: item for name, field in fields for item in field.metadata if isinstance(item, Key)}
        if cls._keys:
            cls.__doc__ = f"{cleandoc(cls.__doc__ or '')}\n\n{keys_in_a_docstring(cls._keys, _inner_names(cls))}"

    def __init__(self, /, **keys: Any) -> None:
        with worded(with_classes):
            self._fill(keys)

    def model_copy(self, *, update: dict[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy whose keys are not checked against each other. `Deck.replace` checks everything."""
        update = dict(update or {})
        with worded(with_classes):
            self._refuse_unknown(update)
            for name, value in update.items():
                kind = self._keys[name].kind
                if isinstance(value, str) and isinstance(kind, Quantity):
                    try:
                        update[name] = kind.read(value)
                    except InputError as error:
                        raise inside((name,), error) from None
        return super().model_copy(update=update, deep=deep)

    def _refuse_unknown(self, keys: dict[str, Any]) -> None:
        for name in keys:
            if name not in self._keys:
                raise KeyProblem((name,), unknown_key(type(self), name))

    def _fill(self, keys: dict[str, Any]) -> None:
        # Pydantic makes inner tables through their constructors too, so a problem gathers its path on the way out.
        self._refuse_unknown(keys)
        try:
            super().__init__(**{name: value for name, value in keys.items() if value is not None})
        except ValidationError as error:
            raise _first_problem(type(self), error) from None
        for group in self._exclusive:
            given = [name for name in group if self._given(name)]
            if len(given) > 1:
                raise KeyProblem((given[1],), f"cannot be given together with {given[0]}; keep one of them")
        self._check()

    @field_validator("*", mode="before")
    @classmethod
    def _read(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls._keys[str(info.field_name)].kind
        return value if kind is None else kind.read(value)

    def _check(self) -> None:
        """Refuse keys that are sound by themselves, but not together."""

    def _given(self, name: str) -> bool:
        return bool(getattr(self, name) != self._keys[name].default)

    def __repr_args__(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in self._keys if self._given(name)]

    def _repr_html_(self) -> str:
        """For a notebook: the keys that are given, with their units."""
        return as_html(_readable(self, None))

    def _check_variant(self, variant: str, called: str) -> None:
        """Refuse the keys that this form of beam or shape of cavity would ignore, and ask for its own."""
        for name, declared in self._keys.items():
            if declared.only and variant not in declared.only and self._given(name):
                users = " or ".join(declared.only)
                raise KeyProblem((name,), f"does not apply to {called}, only to {users}; remove it")
        for name, declared in self._keys.items():
            if variant in declared.needed and not self._given(name):
                raise missing_key(type(self), name, f"{called} needs it")


def _readable(value: Any, kind: Kind | None) -> Any:
    if isinstance(value, Table):
        return {name: _readable(inner, value._keys[name].kind) for name, inner in value.__repr_args__()}
    if isinstance(value, dict):
        return {name: _readable(inner, None) for name, inner in value.items()}
    if isinstance(value, tuple):
        return [_readable(inner, getattr(kind, "item", None)) for inner in value]
    if isinstance(value, float) and isinstance(kind, Quantity) and kind.unit:
        takes_prefix = kind.unit[0].isalpha() and kind.unit != "deg"
        return with_unit(value, kind.unit, 12) if takes_prefix else f"{value:.12g} {kind.unit}"
    return value


def as_typed(value: Any) -> Any:
    """Tables as the dictionaries and lists that would make them again, with only the keys that were given."""
    if isinstance(value, Table):
        return {name: _as_checked(getattr(value, name)) for name in value._keys if name in value.model_fields_set}
    if isinstance(value, dict):
        return {name: as_typed(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [as_typed(inner) for inner in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _as_checked(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_as_checked(inner) for inner in value]
    return Checked(value) if isinstance(value, float) else as_typed(value)


def _inner_names(table: type[Table]) -> dict[str, str]:
    return {name: inner.__name__ for name in table._keys if (inner := inner_table(table, name))}


def _signature(table: type[Table]) -> Signature:
    inner_names = _inner_names(table)
    parameters = []
    for name, declared in table._keys.items():
        required = declared.default is REQUIRED
        annotation = declared.accepted_type(inner_names.get(name)) + ("" if required else " | None")
        default = Parameter.empty if required else declared.default
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation))
    return Signature(parameters)


def key_of(table: type[Table], name: str) -> Key:
    return table._keys[name]


def inner_table(table: type[Table], name: str) -> type[Table] | None:
    """The class of the table, or of each of the tables, that a key holds."""
    annotation = table.model_fields[name].annotation
    classes = (item for item in (annotation, *get_args(annotation)) if isinstance(item, type))
    return next((item for item in classes if issubclass(item, Table)), None)


def rivals(table: type[Table], name: str) -> list[str]:
    """The keys that cannot stand beside this one."""
    return [other for group in table._exclusive if name in group for other in group if other != name]


def headers() -> dict[type[Table], str]:
    """Every table of a deck, with the line that opens it; of several such lines, the first."""
    return _HEADERS


def note_headers(root: type[Table]) -> None:
    """Learn where each table stands below the deck's root, so that a message about any of them can say so."""

    def walk(table: type[Table], prefix: str) -> None:
        for name in table.model_fields:
            if inner := inner_table(table, name):
                _HEADERS.setdefault(inner, f"[[{prefix}{name}]]" if key_of(table, name).many else f"[{prefix}{name}]")
                walk(inner, f"{prefix}{name}.")

    _HEADERS[root] = "the top of the deck, before any table"
    walk(root, "")


def with_classes(message: str) -> str:
    """A message for a Python user, who writes Mode(...) where a deck has [[cavity.mode]]."""
    classes = {header: f"{table.__name__}(...)" for table, header in _HEADERS.items()}

    def in_python(match: re.Match[str]) -> str:
        header = match["header"]
        name = match["name"]
        is_key = any(name in table.model_fields for table in _HEADERS)
        return classes.get(header, f"{name}=..." if is_key else match[0])

    header = r"(?<![\w\]/\"])(?P<header>\[\[?(?:[a-z_]+\.)*(?P<name>[a-z_]{3,})\]\]?)(?: tables?\b)?"
    message = re.sub(r"\bopen (that table|each|it) with", r"make \1 with", message)
    return re.sub(header, in_python, message.replace(", in double brackets", ""))


def unknown_key(table: type[Table], name: str) -> str:
    """What to say of a key that a table does not have."""
    keys = table.model_fields
    hints = []
    longer = [known for known in keys if name.lower() in known.split("_")]
    guess = " or ".join(longer[:3]) or nearest(name, keys)
    homes = [other for other in headers() if name in other.model_fields]
    if name == "lines":
        hints.append("open that table with [lines]")
    elif homes and (inner := inner_table(homes[0], name)):
        hints.append(f"open that table with {headers()[inner]}")
    elif homes:
        hints.append("it belongs under " + " or ".join(headers()[home] for home in homes))
    if guess:
        hints.append(f"did you mean {guess}?")
    return "unknown key here; " + (", or ".join(hints) or "the keys are " + ", ".join(keys))


def missing_key(table: type[Table], name: str, reason: str = "add it") -> KeyProblem:
    if inner := inner_table(table, name):
        return KeyProblem((name,), f"missing; add a {headers()[inner]} table")
    return KeyProblem((name,), f"missing; {reason} ({key_of(table, name).brief})")


def _first_problem(table: type[Table], error: ValidationError) -> KeyProblem:
    first = error.errors()[0]
    path = first["loc"]
    name = str(first["loc"][0])
    if first["type"] == "value_error":
        return inside(path, first["ctx"]["error"])
    if first["type"] == "missing":
        return missing_key(table, name)
    if inner := inner_table(table, name):
        if key_of(table, name).many:
            advice = f"must be a list of tables; open each with {headers()[inner]}, in double brackets"
        else:
            header = re.sub(r"\w+(?=\]$)", name, headers()[inner])  # several keys may hold this kind of table
            advice = f"must be one table, not {shown(first['input'])}; open it with {header}"
        return KeyProblem(path, advice)
    return KeyProblem(path, first["msg"])
