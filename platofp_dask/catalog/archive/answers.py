"""What a TAP service says: a job's status, and the reason why a query failed."""

import html
import re
from typing import NamedTuple
from xml.etree import ElementTree

import requests

MAX_MESSAGE_BYTES = 4 * 2**20  # an error quotes its whole query before it gives the reason
_HREF = "{http://www.w3.org/1999/xlink}href"
_MARKUP = re.compile(r"(?is)<(style|script).*?</\1>|<!\[CDATA\[|\]\]>|<[a-z/!?][^<>]*>")
_QUOTA = re.compile(r"(?i)quota.{0,20}exceeded|exceed.{0,30}quota")
_TOO_MUCH = re.compile(
    r"(?i)HTTP (408|413|414|504)|execution time|(job|query|statement) time-? ?out|time limit|stack depth"
)
_BAD_QUERY = re.compile(
    r"(?i)(cannot|could not) parse|incorrect ADQL|syntax error|unresolved identifier|unknown (table|column)"
)


class QueryError(Exception):
    """A query has failed, and may work when it is sent again."""


class TooMuchError(QueryError):
    """A query took too long, so a smaller one has a better chance."""


class QuotaError(QueryError):
    """There is no room for jobs' results. From now on, queries are synchronous."""


class BadQueryError(QueryError):
    """The service cannot make sense of a query, so sending it again is of no use."""


class JobStatus(NamedTuple):
    phase: str
    result_url: str | None
    error: str


def read_status(document: bytes) -> JobStatus:
    """Only these three fields are read, since services word the others in ways that the standard forbids."""
    try:
        job = ElementTree.fromstring(document.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError):
        job = ElementTree.Element("unreadable")
    phase = job.findtext("{*}phase", "").strip().upper()
    if not phase:
        raise QueryError(f"it sent no job's status, but: {text_of(document)}")
    result = job.find("{*}results/{*}result[@id='result']")
    result_url = None if result is None else result.get(_HREF)
    error = job.findtext("{*}errorSummary/{*}message", "").strip()
    return JobStatus(phase, result_url, error)


def require_success(answer: requests.Response) -> None:
    if not answer.ok:
        raise refusal(f"HTTP {answer.status_code} {message_of(answer)}")


def refusal(message: str) -> QueryError:
    """The kind of error that the service's words stand for."""
    if _TOO_MUCH.search(message):
        return TooMuchError(message)
    if _BAD_QUERY.search(message):
        return BadQueryError(message)
    return QueryError(message)


def tells_of_full_quota(error: Exception) -> bool:
    return bool(_QUOTA.search(str(error)))


def message_of(answer: requests.Response) -> str:
    body = b""
    for chunk in answer.iter_content(2**16):
        body += chunk
        if len(body) >= MAX_MESSAGE_BYTES:
            break
    return text_of(body)


def text_of(page: bytes) -> str:
    """A page without its markup. A full quota comes first, however much stands before it."""
    text = _MARKUP.sub(" ", page.decode(errors="replace"))
    text = " ".join(html.unescape(text).split())
    quota = _QUOTA.search(text)
    if not quota:
        return text
    a_little_before = max(quota.start() - 40, 0)
    start_of_word = text.rfind(" ", 0, a_little_before) + 1
    return text[start_of_word:]
