"""Reads the forms that Stripe's clients send, in which `a[b][0]=c` is nested."""

import re
from typing import Any
from urllib.parse import parse_qsl

Document = dict[str, Any]


def read_form(text: str) -> Document:
    """Gives the form as nested dicts and lists. All values stay strings."""
    root: Document = {}
    for name, value in parse_qsl(text, keep_blank_values=True):
        *path, last = re.findall(r"^[^[]+|(?<=\[)[^]]*", name)
        node = root
        for key in path:
            node = node.setdefault(key, {})
        node[last or str(len(node))] = value
    return {key: _with_lists(value) for key, value in root.items()}


def _with_lists(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    if all(key.isdigit() for key in node):
        return [_with_lists(node[key]) for key in sorted(node, key=int)]
    return {key: _with_lists(value) for key, value in node.items()}
