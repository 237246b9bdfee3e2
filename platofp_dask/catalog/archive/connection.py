"""Requests to the archive, and the login. The password and its cookie go to `fetch.url`'s server alone."""

import getpass
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests

from platofp_dask.config.services import PASSWORD_VARIABLE, FetchSettings
from platofp_dask.errors import PlatofpError, TemporaryError
from platofp_dask.support.log import log
from platofp_dask.support.sessions import OneServerSession, server_of

_REQUEST_TIMEOUT_S = 120
_NOT_LOGGED_IN = (401, 403)


@dataclass(frozen=True)
class Login:
    user: str
    password: str = field(repr=False)


class Connection:
    """Several threads may use one. It logs in when it is entered, if the settings ask for that."""

    def __init__(self, settings: FetchSettings) -> None:
        self.url = settings.url.rstrip("/")
        self.login = _find_login(settings)
        self._timeout_s = min(_REQUEST_TIMEOUT_S, settings.job_timeout_s)
        self._cookies: dict[str, str] = {}

    def __enter__(self) -> "Connection":
        if self.login:
            self._log_in(self.login)
            log.info("Logged in to the archive as %s", self.login.user)
        return self

    def __exit__(self, *exception: object) -> None:
        if self.login:
            with suppress(requests.RequestException), self._send("POST", self._beside("logout")):
                pass

    @contextmanager
    def request(self, method: str, url: str, **options: Any) -> Iterator[requests.Response]:
        """The answer, whatever its status. A login that has expired is renewed."""
        with self._send(method, url, **options) as answer:
            is_ours = server_of(answer.url) == server_of(self.url)
            if not (self.login and is_ours and answer.status_code in _NOT_LOGGED_IN):
                yield answer
                return
        self._log_in(self.login)
        with self._send(method, url, **options) as answer:
            yield answer

    def without_secrets(self, text: str) -> str:
        """The archive's error messages can quote what it was sent."""
        if not self.login:
            return text
        for secret in [self.login.password, *self._cookies.values()]:
            if secret:
                text = text.replace(secret, "...")
        return text

    @contextmanager
    def _send(self, method: str, url: str, **options: Any) -> Iterator[requests.Response]:
        with (
            OneServerSession(self.url, self._cookies) as session,
            session.request(method, url, stream=True, timeout=self._timeout_s, **options) as answer,
        ):
            yield answer

    def _beside(self, name: str) -> str:
        """ESA's archive has .../tap-server/login beside .../tap-server/tap."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc}{parts.path.rpartition('/')[0]}/{name}"

    def _log_in(self, login: Login) -> None:
        url = self._beside("login")
        form = {"username": login.user, "password": login.password}
        try:
            # A redirect could carry the password to another server.
            with self._send("POST", url, data=form, allow_redirects=False) as answer:
                status = answer.status_code
                has_cookie = bool(answer.cookies)
        except requests.exceptions.SSLError:
            raise PlatofpError(
                f"The certificate of {url} could not be verified, so the password was not sent. Check "
                "fetch.url. For an authority of your own, set REQUESTS_CA_BUNDLE."
            ) from None
        except requests.RequestException as error:
            raise TemporaryError(
                f"The login at {url} did not answer ({type(error).__name__}). Repeat the command later."
            ) from None
        if status in _NOT_LOGGED_IN:
            raise PlatofpError(f"The archive refused the login of {login.user}. Check the name and password.")
        if status >= 500:
            raise TemporaryError(f"The login at {url} failed with HTTP {status}. Repeat the command later.")
        if status != 200 or not has_cookie:
            why = "a redirect, which a password does not follow" if 300 <= status < 400 else "no session"
            raise PlatofpError(
                f"The login at {url} answered with HTTP {status} and {why}. Check fetch.url, or fetch "
                "without a login."
            )


def _find_login(settings: FetchSettings) -> Login | None:
    if not settings.user and not settings.credentials_file:
        return None
    if not settings.url.startswith("https://"):
        raise PlatofpError(
            f"A password is sent only over HTTPS, but fetch.url is {settings.url}. Use its https:// address, "
            "or fetch without a login."
        )
    if settings.credentials_file:
        return _read_credentials(settings.credentials_file.expanduser(), settings.user)
    user = str(settings.user)
    password = os.environ.get(PASSWORD_VARIABLE)
    can_ask = sys.stdin is not None and (sys.stdin.isatty() or "ipykernel" in sys.modules)
    if not password and can_ask:
        password = getpass.getpass(f"Password of {user} at {urlsplit(settings.url).hostname}: ")
    if not password:
        raise PlatofpError(
            f"There is no password for {user}. Type it when a terminal asks, put it in the environment "
            f"variable {PASSWORD_VARIABLE}, or set fetch.credentials_file."
        )
    return Login(user, password)


def _read_credentials(path: Path, user: str | None) -> Login:
    try:
        lines = path.read_text(encoding="utf-8-sig").strip("\r\n").splitlines()
    except (OSError, UnicodeDecodeError):
        raise PlatofpError(f"Cannot read {path} as text. Check fetch.credentials_file.") from None
    if len(lines) != 2 or user not in (None, lines[0].strip()):
        raise PlatofpError(
            f"{path} must have two lines: {user or 'the user name'}, then the password. Correct it."
        )
    if os.name == "posix" and path.stat().st_mode & 0o044:
        log.warning("Other users can read the password in %s. Protect it with chmod 600.", path)
    return Login(lines[0].strip(), lines[1])
