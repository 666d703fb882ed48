import http.cookiejar
import re
import urllib.error
import urllib.request
from urllib.parse import urlencode

import pytest

from sim_harness.hosts.mosquitto import free_port, is_listening
from stationd.console.login import Login
from tests.support import Process, until

PASSWORD = "a long enough password"


class Visitor:
    """A client with cookies of its own, and no browser."""

    def __init__(self, url):
        cookies = urllib.request.HTTPCookieProcessor(http.cookiejar.CookieJar())
        self.url, self._opener = url, urllib.request.build_opener(cookies, urllib.request.ProxyHandler({}))

    def get(self, path, form=None, **headers):
        data = None if form is None else urlencode(form).encode()
        named = {key.replace("_", "-"): each for key, each in headers.items()}
        try:
            response = self._opener.open(urllib.request.Request(self.url + path, data, named))
        except urllib.error.HTTPError as error:
            response = error
        with response:
            self.status, self.path = response.status, response.url.removeprefix(self.url)
            return response.read().decode()

    def token(self):
        return re.search('name="token" value="(.*?)"', self.get("/password"))[1]

    def post(self, path, **form):
        return self.get(path, form | {"token": self.token()})

    def set(self, **values):
        """Changes fields of the settings screen. A double underscore stands for a dot."""
        form = {key.replace("__", "."): each for key, each in values.items()}
        return self.post("/settings", **form, **{f"was_{key}": "something else" for key in form})


class Console(Process):
    def __init__(self, directory, daemon):
        super().__init__(directory / "console.log", "stationd", "console", "-c", daemon.path)
        self.daemon, self.port = daemon, free_port()
        self.url, daemon.hosts["console"] = f"http://127.0.0.1:{self.port}", {"port": self.port}
        daemon.configure()

    def start(self):
        super().start()
        until(lambda: is_listening(self.port) or self.popen.poll() is not None)
        assert self.popen.poll() is None, self.log.read_text()

    def code(self):
        return Login(self.daemon.state).code()

    def visitor(self):
        return Visitor(self.url)

    def owner(self, who="Olga"):
        (visitor := self.visitor()).get(
            "/login", {"code": self.code() or "", "password": PASSWORD, "who": who}
        )
        assert visitor.path in ("/", "/start")
        return visitor


@pytest.fixture
def console(tmp_path, daemon):
    """Neither it nor the daemon is started yet."""
    console = Console(tmp_path, daemon)
    yield console
    console.kill()
    print(log := console.log.read_text() if console.log.exists() else "")
    assert "Traceback" not in log and PASSWORD not in log
