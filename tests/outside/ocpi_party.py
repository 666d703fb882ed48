"""A receiving party built on extrawest-ocpi. It writes what it holds to a file. Usage: PORT FILE"""

import json
import os
import sys
from pathlib import Path

os.environ |= {"OCPI_HOST": f"127.0.0.1:{sys.argv[1]}", "PROTOCOL": "http"}

import uvicorn
from py_ocpi import get_application
from py_ocpi.core.authentication.authenticator import Authenticator
from py_ocpi.core.enums import ModuleID, RoleEnum
from py_ocpi.modules.versions.enums import VersionNumber

held = {"locations": {}, "tariffs": {}}


def save():
    (draft := Path(sys.argv[2] + ".new")).write_text(json.dumps(held, default=str))
    draft.rename(sys.argv[2])


class Tokens(Authenticator):
    @classmethod
    async def get_valid_token_c(cls):
        return ["secret"]

    @classmethod
    async def get_valid_token_a(cls):
        return []


class Objects:
    @staticmethod
    async def get(module, _role, name, *_, **__):
        return held[module.value].get(name.lower())

    @staticmethod
    async def create(module, _role, data, *_, **__):
        held[module.value][data["id"].lower()] = data
        save()
        return data

    update = create

    @staticmethod
    async def delete(module, _role, name, *_, **__):
        del held[module.value][name.lower()]
        save()


save()
modules = [ModuleID.locations, ModuleID.tariffs]
app = get_application([VersionNumber.v_2_2_1], [RoleEnum.emsp], Objects, modules, Tokens)
uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]))
