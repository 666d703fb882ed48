"""Setting the first password, logging in and out, and changing the password."""

from aiohttp import web

from stationd.console.login import LEAST_CHARACTERS, MOST_CHARACTERS
from stationd.console.pages import Page, Routes
from stationd.console.screens import first_run
from stationd.console.sessions import SESSION_S

COOKIE, LOGIN_PATH = "stationd_console", "/login"


def _check_new_password(page: Page, name: str) -> None:
    if not LEAST_CHARACTERS <= len(password := page.form.get(name, "")) <= MOST_CHARACTERS:
        page.errors[name] = f"Use {LEAST_CHARACTERS} characters or more. A few words will do."
    elif len(set(password)) < 4:
        page.errors[name] = "That is too easy to guess."


def _check_secret(page: Page, name: str, *, is_code: bool) -> int:
    """Gives the status for a refusal."""
    login, typed = page.sessions.login, page.form.get(name, "")
    if wait_s := page.sessions.guess_wait_s(page.address):
        page.errors[name] = f"There were too many tries. Try again in {wait_s} seconds."
        return 429
    if not (login.is_code(typed) if is_code else login.is_password(typed)):
        page.errors[name] = f"That is not the {'code' if is_code else 'password'}."
    return 403


def _enter(page: Page, who: str, path: str) -> web.Response:
    response = page.go(path)
    token, is_secure = (
        page.sessions.open(who, page.address),
        page.request.headers.get("X-Forwarded-Proto") == "https",
    )
    response.set_cookie(COOKIE, token, max_age=SESSION_S, httponly=True, samesite="Lax", secure=is_secure)
    return response


async def show_login(page: Page, status: int = 200) -> web.Response:
    return page.show("login", status, is_first=page.sessions.login.code() is not None)


async def log_in(page: Page) -> web.Response:
    login = page.sessions.login
    who = "".join(filter(str.isprintable, page.text("who")))[:60] or "owner"
    if is_first := login.code() is not None:
        _check_new_password(page, "password")
        if page.errors:
            return await show_login(page)
    status = _check_secret(page, "code" if is_first else "password", is_code=is_first)
    if page.errors:
        return await show_login(page, status)
    if is_first:
        login.set_password(page.form["password"])
        page.station.note(who, "set the console's password with the one-time code")
    return _enter(page, who, "/start" if await first_run.is_due(page.station) else "/")


async def log_out(page: Page) -> web.Response:
    page.sessions.close(page.request.cookies.get(COOKIE, ""))
    return page.go(LOGIN_PATH)


async def show_password(page: Page, status: int = 200) -> web.Response:
    return page.show("password", status)


async def change_password(page: Page) -> web.Response:
    _check_new_password(page, "new")
    status = 400 if page.errors else _check_secret(page, "old", is_code=False)
    if page.errors:
        return await show_password(page, status)
    page.sessions.login.set_password(page.form["new"])
    page.station.note(page.who, "changed the console's password")
    return _enter(page, page.who, "/")


ROUTES: Routes = {
    ("GET", LOGIN_PATH): show_login,
    ("POST", LOGIN_PATH): log_in,
    ("POST", "/logout"): log_out,
    ("GET", "/password"): show_password,
    ("POST", "/password"): change_password,
}
