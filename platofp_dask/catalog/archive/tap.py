"""Queries to a TAP service: jobs that outlive faults and interruptions, or synchronous queries instead."""

import io
import re
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar
from urllib.parse import urljoin, urlsplit

import requests
import urllib3
from pyvo.io.uws import parse_job

from platofp_dask.catalog.archive.connection import Connection
from platofp_dask.config import FetchSettings
from platofp_dask.errors import PlatofpError, TemporaryError
from platofp_dask.support.files import read_json, remove, write_json
from platofp_dask.support.log import log
from platofp_dask.support.threads import pause

Result = TypeVar("Result")
_MAX_POLL_S = 10
_MAX_PAUSE_S = 300
_SECONDS_BETWEEN_LINES = 60
_DOWNLOADS_PER_JOB = 3
_NETWORK_FAULTS = (requests.RequestException, urllib3.exceptions.HTTPError)
_QUOTA = re.compile(r"quota.{0,20}exceeded|exceed.{0,30}quota", re.IGNORECASE)
_TOO_MUCH = re.compile(
    r"HTTP (408|413|414|504)|execution time|(job|query|statement) time-? ?out|time limit|stack depth",
    re.IGNORECASE,
)
_PARSING = threading.Lock()


class QueryError(Exception):
    """A query has failed, and may work when it is sent again."""


class TooMuchError(QueryError):
    """A query took too long, so a smaller one has a better chance."""


class QuotaError(QueryError):
    """There is no room for jobs' results. From now on, queries are synchronous."""


class _Status(NamedTuple):
    phase: str
    result_url: str | None = None
    error: str = ""


class TapClient:
    def __init__(self, settings: FetchSettings, connection: Connection) -> None:
        self._settings, self._connection = settings, connection
        self.stop = threading.Event()
        self.is_synchronous = False

    def query(self, adql: str, path: Path, check: Callable[[Path], Result], label: str) -> Result:
        """Save a query's answer and check it. If either fails, try again after ever longer pauses."""
        settings = self._settings
        for attempt in range(settings.attempts):
            self._pause(0)
            is_synchronous = self.is_synchronous
            try:
                if is_synchronous:
                    self._ask_directly(adql, path)
                else:
                    self._ask_by_job(adql, path, label)
                return check(path)
            except (QueryError, *_NETWORK_FAULTS) as error:
                reason = self._describe(error)
                suspect = "fetch.url and fetch.table" if isinstance(error, QueryError) else "the network"
                if _QUOTA.search(reason) and not is_synchronous:
                    self._become_synchronous(reason)
                    raise QuotaError(reason) from None
                if isinstance(error, TooMuchError):
                    self._pause(settings.first_pause_s)
                    raise TooMuchError(reason) from None
            finally:
                remove(path)
            if attempt + 1 < settings.attempts:
                pause_s = min(settings.first_pause_s * 2**attempt, _MAX_PAUSE_S)
                log.info("The archive failed (%s). Trying again in %g s", reason, pause_s)
                self._pause(pause_s)
        raise self.failure(reason, f"Check {suspect}, or repeat the command later")

    def failure(self, reason: str, remedy: str) -> TemporaryError:
        """The error with which a fetch gives up."""
        if self.is_synchronous:
            remedy = f"{self._quota} is full, so the queries were synchronous. {self._quota_remedy}"
        return TemporaryError(
            f"The archive at {self._settings.url} failed {self._settings.attempts} time(s), last with: "
            f"{reason.rstrip('.')}. {remedy}: finished pieces are kept."
        )

    def delete_jobs(self, folder: Path) -> None:
        """Free the archive of the jobs that are recorded in a folder."""
        for record in folder.glob("*.job"):
            self._delete_job(record)

    @property
    def _quota(self) -> str:
        if login := self._connection.login:
            return f"The disk quota of {login.user}"
        return "The disk quota that all anonymous users share"

    @property
    def _quota_remedy(self) -> str:
        if self._connection.login:
            return "Delete old jobs in your account, and repeat the command"
        return "Log in with --user NAME, or repeat the command later"

    def _become_synchronous(self, reason: str) -> None:
        if not self.is_synchronous:
            self.is_synchronous = True
            log.warning(f"{self._quota} is full ({reason}). Going on with small synchronous queries.")

    def _describe(self, error: Exception) -> str:
        return " ".join(self._connection.without_secrets(str(error)).split())[:300]

    def _ask_directly(self, adql: str, path: Path) -> None:
        try:
            with self._connection.request("POST", f"{self._connection.url}/sync", data=_form(adql)) as answer:
                self._save(answer, path)
        except requests.ReadTimeout:
            raise TooMuchError("a synchronous query was not answered in time") from None

    def _ask_by_job(self, adql: str, path: Path, label: str) -> None:
        """A job is deleted once it is of no more use. Any other ending leaves it for the next command."""
        record = path.with_suffix(".job")
        job_url = self._recorded_job(record)
        if job_url:
            log.info("%s: taking up the job that an earlier command left at the archive", label)
        try:
            job_url = job_url or self._create_job(adql, record)
            self._download(self._wait_for(job_url, label), path)
        except (QueryError, *_NETWORK_FAULTS):
            self._delete_job(record)
            raise
        self._delete_job(record)

    def _recorded_job(self, record: Path) -> str | None:
        job = read_json(record)
        is_ours = isinstance(job, dict) and job["service"] == self._connection.url
        return f"{self._connection.url}/async/{job['id']}" if is_ours else None

    def _create_job(self, adql: str, record: Path) -> str:
        jobs_url = f"{self._connection.url}/async"
        with self._connection.request("POST", jobs_url, data=_form(adql), allow_redirects=False) as answer:
            _require_success(answer)
            # Only the id is taken, since a service behind a proxy may not know its own address.
            job_id = re.search(r"/async/([\w.~-]+)/?$", answer.headers.get("Location", ""))
            if not job_id:
                raise _refusal(f"it made no job, and said {_message(answer)}")
        write_json(record, {"service": self._connection.url, "id": job_id[1]})
        return f"{jobs_url}/{job_id[1]}"

    def _delete_job(self, record: Path) -> None:
        if job_url := self._recorded_job(record):
            with (
                suppress(PlatofpError, *_NETWORK_FAULTS),
                self._connection.request("DELETE", job_url, allow_redirects=False),
            ):
                pass
        remove(record)

    def _wait_for(self, job_url: str, label: str) -> str:
        """Start the job if need be, follow it to its end, and return the address of its result."""
        limit_s, pause_s, n_starts = self._settings.job_timeout_s, 0.05, 0
        last_phase, phase_since_s, next_line_s = "", 0.0, 0.0
        while (status := self._status(job_url, label)).phase != "COMPLETED":
            now_s = time.monotonic()
            if status.phase != last_phase:
                last_phase, phase_since_s, next_line_s = status.phase, now_s, now_s
            if status.phase == "ABORTED":  # which is how the standard has a service enforce its time limit
                raise TooMuchError(f"it aborted a job: {status.error or 'no reason given'}")
            if status.phase in ("ERROR", "ARCHIVED"):
                raise _refusal(status.error or f"a job ended as {status.phase}")
            if status.phase == "EXECUTING" and now_s - phase_since_s > limit_s:
                raise TooMuchError(f"a job was still EXECUTING after {limit_s:g} s (fetch.job_timeout_s)")
            if status.phase == "PENDING":
                n_starts += 1
                self._start(job_url, is_last_try=n_starts >= self._settings.attempts)
            elif now_s >= next_line_s:
                log.info("%s: the job is %s, for %.0f s now", label, status.phase, now_s - phase_since_s)
                next_line_s = now_s + _SECONDS_BETWEEN_LINES
            self._pause(pause_s)
            pause_s = min(2 * pause_s, _MAX_POLL_S)
        result_url = urljoin(f"{job_url}/", status.result_url or "results/result")
        if result_url.startswith(f"http://{urlsplit(job_url).netloc}/"):  # from behind a proxy, again
            return result_url.replace("http", urlsplit(job_url).scheme, 1)
        return result_url

    def _start(self, job_url: str, *, is_last_try: bool) -> None:
        """A start whose answer is lost may have worked, which the next status shows."""
        try:
            with self._connection.request(
                "POST", f"{job_url}/phase", data={"PHASE": "RUN"}, allow_redirects=False
            ) as answer:
                _require_success(answer)
        except (QueryError, *_NETWORK_FAULTS) as error:
            if is_last_try or _QUOTA.search(str(error)):
                raise

    def _status(self, job_url: str, label: str) -> _Status:
        """A failed poll says nothing of the job, which goes on. So we ask until there is an answer."""
        deadline_s, pause_s = time.monotonic() + self._settings.silence_s, self._settings.first_pause_s
        while True:
            try:
                with self._connection.request("GET", job_url) as answer:
                    if answer.status_code in (401, 403, 404, 410):
                        break
                    _require_success(answer)
                    return _read_status(answer.content)
            except (QueryError, *_NETWORK_FAULTS) as error:
                reason = self._describe(error)
            if _QUOTA.search(reason):
                raise QueryError(reason)
            if time.monotonic() > deadline_s:
                raise TemporaryError(
                    f"The archive has told nothing of a job for {self._settings.silence_s:g} s "
                    f"(fetch.silence_s), last with: {reason.rstrip('.')}. Repeat the command later, which "
                    "takes the job up again."
                )
            log.info("%s: a status poll failed (%s). The job goes on", label, reason)
            self._pause(max(pause_s, 0.05))
            pause_s = min(2 * pause_s, _SECONDS_BETWEEN_LINES)
        raise QueryError("it no longer has our job")

    def _download(self, url: str, path: Path) -> None:
        """A result that breaks off is asked for again, since a new job would wait in the queue."""
        for n_left in reversed(range(_DOWNLOADS_PER_JOB)):
            try:
                with self._connection.request("GET", url) as answer:
                    return self._save(answer, path)
            except (QueryError, *_NETWORK_FAULTS):
                if not n_left:
                    raise
            self._pause(self._settings.first_pause_s)

    def _save(self, answer: requests.Response, path: Path) -> None:
        _require_success(answer)
        last_byte = b""
        with path.open("wb") as file:
            for chunk in answer.iter_content(2**20):
                self._pause(0)
                file.write(chunk)
                last_byte = chunk[-1:]
        with path.open("rb") as file:
            start = file.read(10_000).decode(errors="replace")
        if start.lstrip().startswith("<"):  # TAP reports a failed query as a VOTable
            raise _refusal(_without_tags(start))
        if last_byte != b"\n":
            raise QueryError("its answer was cut short")

    def _pause(self, seconds: float) -> None:
        pause(self.stop, seconds)


def _form(adql: str) -> dict[str, str]:
    # CSV can be streamed to disk, where a VOTable would be parsed in memory.
    return {"REQUEST": "doQuery", "LANG": "ADQL", "FORMAT": "csv", "QUERY": adql}


def _read_status(xml: bytes) -> _Status:
    try:
        with _PARSING, warnings.catch_warnings(action="ignore"):  # pyvo warns of each departure from UWS
            job = parse_job(io.BytesIO(xml))
        results = [result.href for result in job.results or () if result.id_ == "result"]
        message = job.errorsummary and job.errorsummary.message
        status = _Status(job.phase, results[0] if results else None, (message and message.content) or "")
    except (ValueError, AttributeError):
        status = _Status("")
    if not status.phase:
        raise QueryError(f"it sent no job's status, but: {_without_tags(xml.decode(errors='replace'))}")
    return status


def _require_success(answer: requests.Response) -> None:
    if not answer.ok:
        raise _refusal(_message(answer))


def _refusal(message: str) -> QueryError:
    return TooMuchError(message) if _TOO_MUCH.search(message) else QueryError(message)


def _message(answer: requests.Response) -> str:
    body = next(answer.iter_content(100_000), b"").decode(errors="replace")
    return f"HTTP {answer.status_code} {_without_tags(body)}"


def _without_tags(page: str) -> str:
    """A page's text. A full quota comes first, however much stands before it."""
    text = " ".join(re.sub(r"(?is)<(style|script).*?</\1>|<[^>]*>", " ", page).split())
    quota = _QUOTA.search(text)
    return text[text.rfind(" ", 0, max(quota.start() - 40, 0)) + 1 :] if quota else text
