"""Checks requests and replies against Stripe's OpenAPI spec, which the caller supplies."""

import gzip
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from jsonschema import Draft7Validator
from jsonschema.exceptions import best_match

from sim_harness.payments.api import Reply, Request
from sim_harness.payments.forms import Document, read_form
from stationd.errors import SettingsError

_FORM = "application/x-www-form-urlencoded"


def _strict(node: Any) -> Any:
    """Converts OpenAPI to JSON Schema: `nullable` allows null, and no unlisted property is allowed."""
    if isinstance(node, list):
        return [_strict(each) for each in node]
    if not isinstance(node, dict):
        return node
    strict = {key: _strict(value) for key, value in node.items()}
    if node.get("type") == "object" and "properties" in node:
        strict.setdefault("additionalProperties", False)
    return {"anyOf": [{"type": "null"}, strict]} if node.get("nullable") is True else strict


def _typed(value: Any, schema: Document) -> Any:
    """Converts a form's strings to numbers and booleans where the schema asks for those."""
    for choice in schema.get("anyOf", [schema]):
        match value, choice.get("type"):
            case dict(), "object":
                return {
                    key: _typed(each, choice.get("properties", {}).get(key, {}))
                    for key, each in value.items()
                }
            case list(), "array":
                return [_typed(each, choice["items"]) for each in value]
            case str(), "integer" if re.fullmatch(r"-?\d+", value):
                return int(value)
            case "true" | "false", "boolean":
                return value == "true"
    return value


class Spec:
    def __init__(self, document: Document) -> None:
        self._paths = {
            path: each for path, each in document["paths"].items() if re.match("/v1/(che|pay|ref)", path)
        }
        self._components, self._version = _strict(document["components"]), document["info"]["version"]
        self._passed: set[str] = set()

    def problems(self, request: Request, reply: Reply) -> list[str]:
        """Lists where traffic breaks the spec.

        For speed, traffic that differs only in digits is checked once.
        """
        shape = re.sub(
            r"\d+|%23[\w.-]+", "0", f"{request.method, request.path, request.form} {reply.document}"
        )
        if (shape := f"{reply.status} {request.headers.get('stripe-version')} {shape}") in self._passed:
            return []
        problems = [f"{request.method} {request.path}: {each}" for each in self._problems(request, reply)]
        self._passed.update([] if problems else [shape])
        return problems

    def _problems(self, request: Request, reply: Reply) -> list[str]:
        fitting = (path for path in self._paths if re.fullmatch(re.sub("{.*?}", "[^/]+", path), request.path))
        if not (operation := self._paths.get(next(fitting, ""), {}).get(request.method)):
            return ["the spec has no such route"]
        if request.method == "post":
            asked = operation["requestBody"]["content"][_FORM]["schema"]
        else:
            named = {
                each["name"]: each["schema"] for each in operation["parameters"] if each["in"] == "query"
            }
            asked = {"type": "object", "properties": named}
        given = operation["responses"]["200" if reply.status == 200 else "default"]["content"][
            "application/json"
        ]
        problems = (
            [] if request.headers.get("stripe-version") == self._version else ["it names another version"]
        )
        for schema, document in (
            (asked, _typed(read_form(request.form), asked)),
            (given["schema"], reply.document),
        ):
            validator = Draft7Validator(_strict(schema) | {"components": self._components})
            if error := best_match(validator.iter_errors(document)):
                problems.append(f"{error.json_path}: {error.message[:200]}")
        return problems


@cache
def read_spec(path: Path) -> Spec:
    try:
        data = path.read_bytes()
        return Spec(json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data))
    except (OSError, ValueError, LookupError, TypeError, EOFError) as error:
        raise SettingsError(f"{path} cannot be read as Stripe's OpenAPI spec: {error}") from None
