"""A TAP service on loopback that answers our queries from a frame, and misbehaves on request."""

import datetime
import html
import ipaddress
import re
import ssl
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import numpy as np
import pandas as pd
import pytest

JOB = """<?xml version="1.0"?>
<uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0" xmlns:xlink="http://www.w3.org/1999/xlink"
version="1.1">
<uws:jobId>{number}</uws:jobId><uws:quote>-1</uws:quote>
<uws:creationTime>2024-03-05T10:11:12.130+0100</uws:creationTime><uws:phase>{phase}</uws:phase>
<uws:results><uws:result id="result" xlink:href="{url}/async/{number}/results/result"/></uws:results>
<uws:errorSummary type="fatal"><uws:message>{message}</uws:message></uws:errorSummary></uws:job>"""
CONE = r"POINT\('ICRS', (\S+), (\S+)\), CIRCLE\('ICRS', ra, dec, ([\d.]+)\)"
QUOTA = "Filesystem quota exceeded for user anonymous (Currently using 200 GB)"
ERRORS = {"error": "out of memory", "quota at the end": QUOTA, "time limit": "Maximum execution time reached"}
UNKNOWN_TABLE = "1 unresolved identifiers: gaia_sauce [l.1 c.89 - l.1 c.107]"
PARSE_FAULTS = ("unparsed", "unparsed, told apart")


def parse_error(query):
    return f"Cannot parse query '{query}' for job '17O': {UNKNOWN_TABLE}"


@contextmanager
def serving(server):
    with server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def write_certificate(path):
    """A self-signed certificate for 127.0.0.1, with its key."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test archive"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = builder.add_extension(loopback, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + private)
    return path


def directions(ra_deg, dec_deg):
    ra, dec = np.radians(np.asarray(ra_deg, float)), np.radians(np.asarray(dec_deg, float))
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]).T


class TapServer(ThreadingHTTPServer):
    """`fault(query, number)` names what goes wrong with a job, if anything. Answers are cut at `row_cap`."""

    def __init__(self, stars, certificate=None):
        super().__init__(("127.0.0.1", 0), Handler)
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.stars, self.row_cap, self.fault = stars, None, lambda query, number: None
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}/tap"
        self.jobs, self.open_jobs, self.most_open_jobs = [], set(), 0
        self.sync_queries, self.sync_fault = [], lambda query: None
        self.requests = []  # the method, path, cookie and body of each
        self.accounts, self.sessions, self.n_logins = {}, set(), 0
        self.result_url = self.result_redirect = self.login_redirect = None
        self.lock, self.closing = threading.Lock(), threading.Event()

    def shutdown(self):
        self.closing.set()
        super().shutdown()

    def answer(self, query):
        stars = self.stars
        if ids := re.search(r"source_id IN \((.*)\)", query):
            stars = stars[stars["source_id"].isin([int(word) for word in ids[1].split(",")])]
        else:
            stars = stars[stars["phot_g_mean_mag"] <= float(re.search(r"phot_g_mean_mag <= (\S+)", query)[1])]
            cones = np.array(re.findall(CONE, query), float)
            cosines = directions(stars["ra"], stars["dec"]) @ directions(cones[:, 0], cones[:, 1]).T
            stars = stars[(cosines >= np.cos(np.radians(cones[:, 2]))).any(axis=1)]
        if ids := re.search(r"source_id BETWEEN (\d+) AND (\d+)", query):
            stars = stars[stars["source_id"].between(int(ids[1]), int(ids[2]))]
        if "COUNT(*)" in query:
            ids = stars["source_id"].astype("Int64")
            return pd.DataFrame({"n_rows": [len(ids)], "first_id": [ids.min()], "last_id": [ids.max()]})
        return stars[re.search(r"SELECT (.*) FROM", query)[1].split(", ")][: self.row_cap]


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", *, length=None, **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name.replace("_", "-"), value)
        self.send_header("Content-Length", str(length or len(body)))
        self.end_headers()
        self.wfile.write(body)

    def receive(self):
        """The request's form, or None if it was turned away for want of a login."""
        body = self.rfile.read(int(self.headers["Content-Length"] or 0)).decode()
        assert "Authorization" not in self.headers
        self.server.requests.append((self.command, self.path, self.headers["Cookie"], body))
        if (
            self.server.accounts
            and self.path != "/login"
            and self.headers["Cookie"] not in self.server.sessions
        ):
            return self.reply(401)
        return {name: values[0] for name, values in parse_qs(body).items()}

    @property
    def number(self):
        return int(re.search(r"/async/(\d+)", self.path)[1])

    def do_POST(self):
        if (form := self.receive()) is None:
            return None
        if self.path == "/login":
            return self.log_in(form)
        if self.path == "/logout":
            self.server.sessions.discard(self.headers["Cookie"])
            return self.reply(200)
        if self.path == "/tap/sync":
            self.server.sync_queries.append(form["QUERY"])
            return self.send_result(form["QUERY"], self.server.sync_fault(form["QUERY"]))
        if self.path.endswith("/phase"):
            self.server.jobs[self.number]["started_s"] = time.monotonic()
            self.server.jobs[self.number]["starts"] += 1
            return self.reply(303, Location=f"{self.server.url}/async/{self.number}")
        return self.create_job(form["QUERY"])

    def log_in(self, form):
        server = self.server
        if server.login_redirect:
            return self.reply(307, Location=server.login_redirect)
        if server.accounts.get(form["username"]) != form["password"]:
            return self.reply(401, f"No user with {form}".encode())
        server.n_logins += 1
        server.sessions.add(cookie := f"JSESSIONID=SESSION{server.n_logins}")
        return self.reply(200, Set_Cookie=f"{cookie}; Path=/")

    def create_job(self, query):
        server = self.server
        with server.lock:
            number = len(server.jobs)
            fault = server.fault(query, number)
            server.jobs.append(
                {"query": query, "fault": fault, "started_s": None, "starts": 0, "polls": 0, "reads": 0}
            )
            if fault == "refuse":
                return self.reply(503, f"Busy, for {self.headers['Cookie']}".encode())
            if fault == "unparsed at once":
                trace = "<li>at esavo.tap.Parser.run</li>" * 200
                return self.reply(500, f"<html><p>{parse_error(query)}</p>{trace}</html>".encode())
            if fault == "quota":
                return self.reply(500, f"<html>{'<p>Error 500</p>' * 50}<li>{QUOTA}</li></html>".encode())
            server.open_jobs.add(number)
            server.most_open_jobs = max(server.most_open_jobs, len(server.open_jobs))
        return self.reply(303, Location=f"{server.url}/async/{number}")

    def do_GET(self):
        if self.receive() is None:
            return None
        server, job = self.server, self.server.jobs[self.number]
        if job["fault"] == "forget":
            return self.reply(404)
        if self.path.endswith("/error"):
            return self.reply(200, f"<INFO>{html.escape(parse_error(job['query']))}</INFO>".encode())
        if "/results/" in self.path:
            job["reads"] += 1
            if server.result_redirect:
                return self.reply(
                    303, Location=f"{server.result_redirect}/async/{self.number}/results/result"
                )
            has_passed = job["fault"] == "drop once" and job["reads"] > 1
            return self.send_result(job["query"], None if has_passed else job["fault"])
        job["polls"] += 1
        if job["started_s"] and (job["fault"] == "silence" or (job["fault"] == "polls" and job["polls"] < 9)):
            return self.reply(*[(500, b""), (200, b"<html>Proxy error</html>")][job["polls"] % 2])
        fields = {"number": self.number, "phase": phase(job), "url": server.result_url or server.url}
        messages = ERRORS | {"unparsed": parse_error(job["query"].replace(" ", "  ").lower())}
        message = html.escape(messages.get(job["fault"], ""))
        return self.reply(200, JOB.format(**fields, message=message).encode())

    def send_result(self, query, fault):
        if fault == "hang":
            return self.server.closing.wait(30)
        if fault in ("refuse", "time limit"):
            return self.reply(503 if fault == "refuse" else 408)
        table = self.server.answer(query)
        body = table[: 0 if fault == "no rows" else None].to_csv(index=False).encode()
        if fault in ("drop", "drop once"):
            return self.reply(200, body[:-4], length=len(body))
        faulty = {"empty": b"", "html": b"<html>Down for maintenance</html>", "cut": body[:-4]}
        return self.reply(200, faulty.get(fault, body))

    def do_DELETE(self):
        if self.receive() is not None:
            self.server.open_jobs.discard(self.number)
            self.reply(204)


def phase(job):
    if job["started_s"] is None:
        return "PENDING"
    if job["fault"] == "queue" and time.monotonic() - job["started_s"] < 1:
        return "QUEUED"
    if job["fault"] == "held once" and job["starts"] == 1:
        return "HELD"
    if job["fault"] in (*ERRORS, *PARSE_FAULTS):
        return "ERROR"
    lasting = {"stall": "EXECUTING", "held": "HELD", "suspended": "SUSPENDED", "unstarted": "PENDING"}
    return lasting.get(job["fault"], "COMPLETED")
