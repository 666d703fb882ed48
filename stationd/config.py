"""Reads the settings file.

YAML's own guesses (12:00 as 720, NO as false) never apply: each scalar is read as the type that its
key is declared with. Working on the node tree also keeps every line number for the errors.
"""

import difflib
import math
import os
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import yaml
from msgspec import inspect as types
from msgspec.structs import replace

from stationd.errors import InputError, SettingsError, WrongSetting
from stationd.prices.units import check_unit
from stationd.settings import Settings
from stationd.settings.base import Conflict

MAX_BYTES = 1 << 20
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
S = TypeVar("S", bound=Settings)


def load(path: Path) -> Settings:
    return load_as(Settings, path)


def load_as(kind: type[S], path: Path) -> S:
    """Reads a file as `kind`, which may be a subclass of Settings with further sections."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"{path}: cannot read the settings: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise SettingsError(f"{path}: over 1 MiB, so this is no settings file")
    return _parse(kind, data, path)


def parse(text: str | bytes, path: Path = Path("settings")) -> Settings:
    return _parse(Settings, text, path)


def _parse(kind: type[S], text: str | bytes, path: Path) -> S:
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "indent with spaces, not tabs" if "\\t" in str(error.problem) else "check indents and quotes"
        raise SettingsError(f"{path}:{line}: not valid YAML ({error.problem}); {hint}") from None
    except yaml.YAMLError:
        raise SettingsError(f"{path}: not readable as text; save it as UTF-8") from None
    except RecursionError:
        raise SettingsError(f"{path}: nested too deeply to be a settings file") from None
    if root is None:
        raise SettingsError(f"{path}: is empty; start from an example in config/")
    reader = _Reader(path)
    settings: S = reader.read(root, types.type_info(kind), "")
    if settings.payment and "kiosk.guests" not in reader.lines:
        # Only guests pay by card, so a `payment` section lets guests in by default.
        settings = replace(settings, kiosk=replace(settings.kiosk, guests=True))
    if settings.tariff.unit:
        try:
            check_unit(settings.tariff.unit, settings.station.currency)
        except InputError as error:
            raise reader.error("tariff.unit", f"cannot be used: {error}") from None
    return settings


def is_true(text: str) -> bool:
    """Reads any of the file's spellings of true and false, such as `yes` or `off`."""
    return _TRUTH[text.lower()]


def _bare(kind: types.Type) -> types.Type:
    """Returns the type without the description that is attached to it."""
    return kind.type if isinstance(kind, types.Metadata) else kind


def _choices(kind: types.Type) -> tuple[types.Type, ...]:
    """Returns the members of a union, or else the type alone."""
    return kind.types if isinstance(kind, types.UnionType) else (kind,)


def _describe(kind: types.Type) -> str:
    """Says which values a type allows, in words that can follow "it must be" in an error."""
    match kind:
        case types.Metadata(extra_json_schema={"description": description}):
            return str(description)
        case types.UnionType():
            return ", or ".join(_describe(choice) for choice in kind.types)
        case types.LiteralType():
            return " or ".join(map(str, kind.values))
        case types.StructType():
            return "the keys " + ", ".join(field.encode_name for field in kind.fields)
        case types.DictType():
            return f"a table with {_describe(kind.key_type)} as each key"
        case types.VarTupleType():
            return "a list"
    return "true or false" if isinstance(kind, types.BoolType) else "null"


def _scalar(text: str, kind: types.Type) -> Any:
    """Converts `text` to the type `kind`. Raises ValueError, KeyError or ValidationError if it cannot."""
    match kind:
        case types.BoolType():
            return _TRUTH[text.lower()]
        case types.LiteralType():
            return {str(value).lower(): value for value in kind.values}[text.lower()]
        case types.StrType():
            limits = msgspec.Meta(
                pattern=kind.pattern, min_length=kind.min_length, max_length=kind.max_length
            )
            return msgspec.convert(text, Annotated[str, limits])
        case types.IntType() | types.FloatType() if math.isfinite(float(text)):
            number = int if isinstance(kind, types.IntType) else float
            bounds: dict[str, Any] = {"gt": kind.gt, "ge": kind.ge, "le": kind.le}
            return msgspec.convert(number(text), Annotated[number, msgspec.Meta(**bounds)])
    raise ValueError(text)


def _is_null(node: yaml.Node) -> bool:
    return node.tag.endswith(":null")


class _Reader:
    """Turns YAML nodes into settings, and notes the line of each dotted key for the errors."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines: dict[str, int] = {"": 1}

    def error(self, key: str, problem: str) -> SettingsError:
        """Builds an error at the key's line. A missing key gets the line of the section that lacks it."""
        nearest = key
        while nearest not in self.lines:
            nearest = nearest.rpartition(".")[0]
        return WrongSetting(f"{self.path}:{self.lines[nearest]}", key, problem)

    def read(self, node: yaml.Node, kind: types.Type, key: str) -> Any:
        """Returns the node's value as the first of the key's allowed types that fits it."""
        if _is_null(node) and any(isinstance(choice, types.NoneType) for choice in _choices(kind)):
            return None
        for choice in _choices(kind):
            bare = _bare(choice)
            if isinstance(bare, types.StructType) and (isinstance(node, yaml.MappingNode) or _is_null(node)):
                return self.section(node, bare, key)
            if isinstance(bare, types.DictType) and isinstance(node, yaml.MappingNode):
                return self.table(node, bare, key)
            if isinstance(bare, types.VarTupleType) and isinstance(node, yaml.SequenceNode):
                return tuple(self.item(item, bare.item_type, key, n) for n, item in enumerate(node.value, 1))
            if isinstance(node, yaml.ScalarNode) and not _is_null(node):
                try:
                    value = _scalar(node.value, bare)
                except (ValueError, KeyError, msgspec.ValidationError):
                    continue
                is_path = isinstance(choice, types.Metadata) and choice.extra
                return self.resolve(value) if is_path else value
        found = f"'{node.value[:60]}'" if isinstance(node, yaml.ScalarNode) else "a list or table"
        raise self.error(key, f"is {'empty' if _is_null(node) else found}; it must be {_describe(kind)}")

    def resolve(self, value: str) -> str:
        """Expands `~` and variables in a path. A relative path starts from the settings file's folder."""
        return str(self.path.absolute().parent / os.path.expanduser(os.path.expandvars(value)))  # noqa: PTH111

    def item(self, node: yaml.Node, kind: types.Type, key: str, number: int) -> Any:
        self.lines[f"{key}.{number}"] = node.start_mark.line + 1
        return self.read(node, kind, f"{key}.{number}")

    def entries(self, node: yaml.Node, parent: str) -> list[tuple[str, yaml.Node, yaml.Node]]:
        """Returns a mapping's entries as (dotted key, key node, value node), and refuses a repeated key."""
        entries = []
        for name, value in [] if _is_null(node) else node.value:
            text = name.value if isinstance(name, yaml.ScalarNode) else "?"
            key = f"{parent}.{text}" if parent else text or "?"
            first, self.lines[key] = self.lines.get(key), name.start_mark.line + 1
            if first is not None:
                raise self.error(key, f"is given twice, first on line {first}; remove one")
            entries.append((key, name, value))
        return entries

    def table(self, node: yaml.Node, kind: types.DictType, parent: str) -> dict[Any, Any]:
        """Reads a mapping whose keys the owner chooses, such as times of day."""
        table = {}
        for key, name, value in self.entries(node, parent):
            if (read := self.read(name, kind.key_type, key)) in table:
                raise self.error(key, "is given twice, in two spellings; remove one")
            table[read] = self.read(value, kind.value_type, key)
        return table

    def section(self, node: yaml.Node, kind: types.StructType, parent: str) -> Any:
        """Reads a mapping with fixed keys into its Struct, and refuses unknown or missing keys."""
        fields = {field.encode_name: field for field in kind.fields}
        prefix = f"{parent}." if parent else ""
        values = {}
        for key, _, value in self.entries(node, parent):
            name = key.removeprefix(prefix)
            if key == "world" and name not in fields:
                raise self.error(key, "is only for simulations; give such a file to replay's --world")
            if name not in fields:
                raise self.error(key, f"is no setting; did you mean {_nearest(name, prefix, list(fields))}?")
            values[fields[name].name] = self.read(value, fields[name].type, key)
        for name, field in fields.items():
            if field.required and field.name not in values:
                raise self.error(prefix + name, f"is missing; add it, with {_describe(field.type)}")
        try:
            return kind.cls(**values)
        except Conflict as conflict:
            raise self.error(prefix + conflict.key, str(conflict)) from None


def known_keys(kind: types.Type | None = None, prefix: str = "") -> list[str]:
    """Lists every dotted key, sections included. A `*` stands for any key of a table or list."""
    keys = []
    for choice in map(_bare, _choices(kind or types.type_info(Settings))):
        match choice:
            case types.StructType():
                for field in choice.fields:
                    keys.append(prefix + field.encode_name)
                    keys += known_keys(field.type, f"{prefix}{field.encode_name}.")
            case types.DictType(value_type=inner) | types.VarTupleType(item_type=inner):
                keys += known_keys(inner, prefix + "*.")
    return keys


def _nearest(name: str, prefix: str, siblings: list[str]) -> str:
    """Returns the dotted key that was probably meant.

    A right name in the wrong section is as common as a misspelt one, so both are looked for.
    """
    close = difflib.get_close_matches(name.lower(), siblings, 1, cutoff=0.7)
    elsewhere = [key for key in known_keys() if key.rpartition(".")[2] == name]
    if elsewhere and not close:
        return elsewhere[0]
    return prefix + difflib.get_close_matches(name.lower(), siblings, 1, cutoff=0)[0]


def read_secret(path: str) -> str:
    try:
        return Path(path).read_bytes().decode().removesuffix("\n").removesuffix("\r")
    except OSError as error:
        raise SettingsError(f"cannot read the password file {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise SettingsError(f"the password file {path} is not UTF-8 text") from None
