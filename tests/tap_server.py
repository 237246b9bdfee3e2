"""A TAP service on loopback that answers our two kinds of query from a frame, and misbehaves on request."""

import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import pandas as pd
from astropy.coordinates import SkyCoord

JOB = """<?xml version="1.0"?>
<uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0" xmlns:xlink="http://www.w3.org/1999/xlink"
version="1.1">
<uws:jobId>{number}</uws:jobId><uws:phase>{phase}</uws:phase>
<uws:results><uws:result id="result" xlink:href="{url}/async/{number}/results/result"/></uws:results>
<uws:errorSummary type="fatal"><uws:message>out of memory</uws:message></uws:errorSummary></uws:job>"""


class TapServer(ThreadingHTTPServer):
    """`fault(query, number)` names what goes wrong with a job, if anything. Answers are cut at `row_cap`."""

    def __init__(self, stars):
        super().__init__(("127.0.0.1", 0), Handler)
        self.stars, self.row_cap, self.fault = stars, None, lambda query, number: None
        self.url = f"http://127.0.0.1:{self.server_port}/tap"
        self.jobs, self.open_jobs, self.most_open_jobs = [], set(), 0
        self.lock, self.closing = threading.Lock(), threading.Event()

    def answer(self, query):
        stars = self.stars[
            self.stars["phot_g_mean_mag"] <= float(re.search(r"phot_g_mean_mag <= (\S+)", query)[1])
        ]
        if ids := re.search(r"source_id BETWEEN (\d+) AND (\d+)", query):
            stars = stars[stars["source_id"].between(int(ids[1]), int(ids[2]))]
        positions, inside = SkyCoord(stars["ra"], stars["dec"], unit="deg"), False
        for cone in re.findall(r"CIRCLE\('ICRS', (\S+), (\S+), ([\d.]+)\)", query):
            inside |= positions.separation(SkyCoord(float(cone[0]), float(cone[1]), unit="deg")).deg <= float(
                cone[2]
            )
        stars = stars[inside]
        if "COUNT(*)" in query:
            ids = stars["source_id"].astype("Int64")
            return pd.DataFrame({"n_rows": [len(ids)], "first_id": [ids.min()], "last_id": [ids.max()]})
        return stars[re.search(r"SELECT (.*) FROM", query)[1].split(", ")][: self.row_cap]


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", *, location=None, length=None):
        self.send_response(status)
        if location:
            self.send_header("Location", location)
        self.send_header("Content-Length", str(length or len(body)))
        self.end_headers()
        self.wfile.write(body)

    @property
    def number(self):
        return int(re.search(r"/async/(\d+)", self.path)[1])

    def do_POST(self):
        server, form = self.server, parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        if self.path.endswith("/phase"):
            server.jobs[self.number]["phase"] = {"error": "ERROR", "stall": "EXECUTING"}.get(
                server.jobs[self.number]["fault"], "COMPLETED"
            )
            return self.reply(303, location=f"{server.url}/async/{self.number}")
        with server.lock:
            number, query = len(server.jobs), form["QUERY"][0]
            server.jobs.append({"query": query, "phase": "PENDING", "fault": server.fault(query, number)})
            if server.jobs[number]["fault"] == "refuse":
                return self.reply(503)
            server.open_jobs.add(number)
            server.most_open_jobs = max(server.most_open_jobs, len(server.open_jobs))
        return self.reply(303, location=f"{server.url}/async/{number}")

    def do_GET(self):
        job = self.server.jobs[self.number]
        if "/results/" not in self.path:
            return self.reply(
                200, JOB.format(number=self.number, phase=job["phase"], url=self.server.url).encode()
            )
        if job["fault"] == "hang":
            return self.server.closing.wait(30)
        table = self.server.answer(job["query"])
        body = table[: 0 if job["fault"] == "no rows" else None].to_csv(index=False).encode()
        if job["fault"] == "drop":
            return self.reply(200, body[:-4], length=len(body))
        return self.reply(
            200, {"empty": b"", "html": b"<html>Down for maintenance</html>"}.get(job["fault"], body)
        )

    def do_DELETE(self):
        self.server.open_jobs.discard(self.number)
        self.reply(204)
