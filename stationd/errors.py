"""Faults that a person can mend. The command line prints their text, and no traceback."""

import importlib.util

import msgspec

# Decoding bad JSON can raise these. Before msgspec 0.21, DecodeError was no ValueError.
BAD_JSON = (msgspec.DecodeError, ValueError, RecursionError)


class StationError(Exception):
    exit_code = 1


class SettingsError(StationError):
    """The command line or the settings are wrong."""

    exit_code = 2


class WrongSetting(SettingsError):
    """One setting is wrong. The error keeps its dotted key, so that a form can mark the field."""

    def __init__(self, where: str, key: str, problem: str) -> None:
        super().__init__(f"{where}: {key or 'the file'} {problem}")
        self.key, self.problem = key, problem


class InputError(StationError):
    """A file or message that cannot be read."""


def require_extra(extra: str, module: str) -> None:
    """Raises an error that says which extra to install, unless `module` can be imported."""
    if importlib.util.find_spec(module) is None:
        raise StationError(
            f"this needs the '{extra}' extra ({module} is missing): "
            f"run  pip install '.[{extra}]'  in the stationd checkout"
        )
