"""HTTP sessions that send no credentials of their own accord. Proxies and REQUESTS_CA_BUNDLE still apply."""

from typing import Any
from urllib.parse import urlsplit

import requests


class AnonymousSession(requests.Session):
    """requests reads ~/.netrc for a session with no `auth`, and again at each redirect. This one does not."""

    def __init__(self) -> None:
        super().__init__()
        self.auth = lambda request: request

    def rebuild_auth(self, prepared_request: Any, response: Any) -> None:
        prepared_request.headers.pop("Authorization", None)


class OneServerSession(AnonymousSession):
    """Keeps cookies for one server. Ordinary cookies would also go to its other ports, and over HTTP."""

    def __init__(self, url: str, cookies: dict[str, str]) -> None:
        super().__init__()
        self._server = server_of(url)
        self._cookies = cookies

    def send(self, request: Any, **options: Any) -> requests.Response:  # also called for each redirect
        request.headers.pop("Cookie", None)
        cookies = self._cookies.copy()  # other threads share them
        if cookies and server_of(request.url) == self._server:
            request.headers["Cookie"] = "; ".join(f"{name}={value}" for name, value in cookies.items())
        answer = super().send(request, **options)
        if server_of(answer.url) == self._server:
            self._cookies.update(answer.cookies.get_dict())
        return answer


def server_of(url: str) -> tuple[str, str | None, int]:
    """The scheme, host and port."""
    parts = urlsplit(url)
    usual_port = 443 if parts.scheme == "https" else 80
    return parts.scheme, parts.hostname, parts.port or usual_port
