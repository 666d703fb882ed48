"""Changes single values in YAML text, and leaves every other character as it is.

A library that loads and dumps the file would lay it out anew, and would turn a card such as 12E45 into a
number. So the parser only says where each value stands, and the result is parsed again to prove that
nothing else has changed.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import yaml
from yaml import MappingNode, Node, SequenceNode

from stationd.errors import SettingsError

Key = tuple[str, ...]
Changes = Mapping[Key, object]  # None removes a key.
_NEEDS_NO_QUOTES = re.compile(
    r"-?(0|[1-9]\d*)(\.\d+)?|(?!(?i:null|true|false|yes|no|on|off)$)[A-Za-z/][\w./-]*"
)
_COMMENT = re.compile(r"(?:^|\s)(#[^\r\n]*)", re.MULTILINE)


def as_written(text: str) -> Any:
    """The file's tree, with each value as its text. An empty value is None."""
    return _tree(_root(text))


def _root(text: str) -> Node:
    root: Node | None = yaml.compose(text, yaml.SafeLoader)
    assert root
    return root


def _tree(node: Node) -> Any:
    if isinstance(node, MappingNode):
        return {key.value: _tree(value) for key, value in node.value}
    if isinstance(node, SequenceNode):
        return [_tree(each) for each in node.value]
    return None if node.tag.endswith(":null") else node.value


def _one_line(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_one_line(key)}: {_one_line(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_one_line, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    if _NEEDS_NO_QUOTES.fullmatch(text := str(value)):
        return text
    return yaml.dump(text, default_style='"', allow_unicode=True, width=math.inf).strip()


def _nested(key: Key, value: object) -> object:
    return {key[0]: _nested(key[1:], value)} if key else value


def _is_block(node: Node) -> bool:
    return isinstance(node, MappingNode | SequenceNode) and not node.flow_style


def _end(node: Node) -> int:
    """The parser's own end of a block lies behind the comments that follow it."""
    if _is_block(node):
        # A value that is an alias has its anchor's place, so its key's place counts too.
        return max(map(_end, node.value[-1] if isinstance(node, MappingNode) else node.value[-1:]))
    return node.end_mark.index


def _line_end(text: str, index: int) -> int:
    return next((found.start() for found in re.compile(r"\r?\n").finditer(text, index)), len(text))


def _comments(text: str, name: Node, value: Node) -> list[str]:
    """Those within an entry that is about to go. A # inside a quoted value is no comment."""
    start, end = name.start_mark.index, _line_end(text, _end(value))
    scalars = [each for each in yaml.scan(text) if isinstance(each, yaml.ScalarToken)]
    return [
        found[1]
        for found in _COMMENT.finditer(text, start, end)
        if not any(each.start_mark.index <= found.start(1) < each.end_mark.index for each in scalars)
    ]


def _replaced(text: str, name: Node, old: Node, value: object, newline: str) -> str:
    if not _is_block(old):
        start, end = old.start_mark.index, old.end_mark.index
        return text[:start] + " " * (start == end) + _one_line(value) + text[end:]
    indent = newline + " " * (name.start_mark.column + 2)
    kept = "".join(indent + each for each in _comments(text, name, old))
    return f"{text[: name.end_mark.index]}: {_one_line(value)}{kept}{text[_line_end(text, _end(old)) :]}"


def _added(text: str, parent: Node, key: Key, value: object, newline: str) -> str:
    if not _is_block(parent):
        entry = _one_line(_nested(key, value))[1:-1]
        at = _end(parent.value[-1][1]) if parent.value else parent.start_mark.index + 1
        return text[:at] + ", " * bool(parent.value) + entry + text[at:]
    at, column = _line_end(text, _end(parent)), parent.value[0][0].start_mark.column
    if column == 0:  # A new section goes below the comments that close the last one.
        at = len(text.rstrip("\r\n"))
    lines = "".join(
        f"{newline}{' ' * (column + 2 * depth)}{_one_line(name)}:" for depth, name in enumerate(key)
    )
    return f"{text[:at]}{lines} {_one_line(value)}{text[at:]}"


def _removed(text: str, parent: Node, index: int, newline: str) -> str:
    name, value = parent.value[index]
    if not _is_block(parent):
        if index + 1 < len(parent.value):
            return text[: name.start_mark.index] + text[parent.value[index + 1][0].start_mark.index :]
        return text[: _end(parent.value[index - 1][1])] + text[_end(value) :]
    start, end = name.start_mark.index - name.start_mark.column, _line_end(text, _end(value))
    kept = "".join(f"{' ' * name.start_mark.column}{each}{newline}" for each in _comments(text, name, value))
    return text[:start] + kept + text[end:].removeprefix("\r").removeprefix("\n")


def _spliced(text: str, key: Key, value: object) -> str:
    node, newline = _root(text), "\r\n" if "\r\n" in text else "\n"
    for depth, part in enumerate(key, 1):
        names = [name.value for name, _ in node.value]
        if part not in names:
            return _added(text, node, key[depth - 1 :], value, newline)
        name, child = node.value[names.index(part)]
        if depth == len(key) and value is None:
            return _removed(text, node, names.index(part), newline)
        if depth == len(key) or not isinstance(child, MappingNode):
            return _replaced(text, name, child, _nested(key[depth:], value), newline)
        node = child
    raise ValueError("the key is empty")


def value_at(tree: Any, key: Key) -> Any:
    for part in key:
        tree = tree.get(part) if isinstance(tree, dict) else None
    return tree


def _with(tree: Any, key: Key, value: object) -> Any:
    tree = dict(tree) if isinstance(tree, dict) else {}
    if key[1:]:
        tree[key[0]] = _with(tree.get(key[0]), key[1:], value)
    elif value is None:
        del tree[key[0]]
    else:
        tree[key[0]] = as_written(_one_line(value))
    return tree


def edited(text: str, changes: Changes) -> str:
    """The text must be a valid settings file. A section goes with its last key."""
    for key, value in changes.items():
        tree = as_written(text)
        if value is None and value_at(tree, key) is None:
            continue
        while value is None and key[1:] and len(value_at(tree, key[:-1])) == 1:
            key = key[:-1]
        try:
            is_right = as_written(text := _spliced(text, key, value)) == _with(tree, key, value)
        except yaml.YAMLError:
            is_right = False
        if not is_right:
            raise SettingsError(
                f"the settings file writes {'.'.join(key)} in a way, such as with an anchor, that can only "
                "be changed by hand"
            )
    return text
