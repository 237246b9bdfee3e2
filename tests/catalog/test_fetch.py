"""Fetching from a TAP service of our own."""

import signal
import subprocess

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers import command, platofp_command, star_field, stored_stars, wait_until
from tap_server import PARSE_FAULTS, UNKNOWN_TABLE, TapServer, serving, write_certificate

import platofp_dask as platofp
from platofp_dask import PlatofpError, TemporaryError

SKY = star_field(6, 95, -47, radius_deg=0.5, n_stars=400, n_targets=10).rename(
    columns={"p_mag": "phot_g_mean_mag"}
)
SKY = SKY.assign(bp_rp=np.where(SKY.index % 9, 1.0, np.nan), pmra=1.0, pmdec=np.nan, ref_epoch=2016.0)
IN_CONE = SKY[
    SkyCoord(SKY["ra"], SKY["dec"], unit="deg").separation(SkyCoord(95, -47, unit="deg")).deg <= 0.4
]


@pytest.fixture
def server():
    with serving(TapServer(SKY)) as server:
        yield server


@pytest.fixture
def fetch(server, client, tmp_path):
    def fetch(**more):
        settings = {
            "url": server.url,
            "cone": [95, -47, 0.4],
            "rows_per_job": 100,
            "first_pause_s": 0.01,
        } | more
        return platofp.fetch(out=tmp_path / "store", settings={"fetch": settings}, client=client)

    return fetch


def assert_complete(store, expected=IN_CONE):
    stars, expected = stored_stars(store), expected.sort_values("source_id")
    assert stars["source_id"].tolist() == expected["source_id"].tolist()
    np.testing.assert_allclose(
        stars[["ra", "g_mag", "bp_rp"]], expected[["ra", "phot_g_mean_mag", "bp_rp"]], rtol=1e-7
    )


def star_jobs(server):
    return [job["query"] for job in server.jobs if "COUNT" not in job["query"]]


def test_a_cone_comes_in_pieces_with_few_jobs_at_once(fetch, server):
    assert_complete(fetch())
    assert len(star_jobs(server)) >= 3
    assert all(len(server.answer(query)) <= 100 for query in star_jobs(server))
    assert (server.most_open_jobs <= 2, server.open_jobs) == (True, set())
    n_jobs = len(server.jobs)
    fetch()
    assert len(server.jobs) == n_jobs


def test_a_field_is_made_for_its_pointing_and_misses_no_odd_id(fetch, server, run):
    server.stars = SKY.assign(source_id=np.linspace(1e6, 6.9e18, len(SKY)).astype(np.int64) | 1)
    store = fetch(cone=None, rows_per_job=2_900_000)
    assert_complete(store, server.stars)
    assert server.most_open_jobs <= 2
    assert run(store).settings.field.pointing == "SPF"


def test_a_silent_row_cap_is_noticed(fetch, server):
    server.row_cap = 40
    assert_complete(fetch())


@pytest.mark.parametrize(
    "fault", ["refuse", "error", "stall", "hang", "drop", "cut", "empty", "html", "no rows", "forget"]
)
def test_passing_faults_are_retried(fetch, server, fault):
    server.fault = lambda query, number: fault if number in (0, 2) else None
    assert_complete(fetch(rows_per_job=1000, job_timeout_s=0.5))
    assert len(server.jobs) >= 4
    assert not server.open_jobs


def test_a_lasting_fault_backs_off_and_a_repeat_resumes(fetch, server, tmp_path, caplog):
    caplog.set_level("INFO", "platofp")
    server.fault = lambda query, number: "error" if "COUNT" not in query and star_jobs(server) else None
    with pytest.raises(TemporaryError, match=r"failed 3 time.*out of memory.*finished pieces are kept"):
        fetch(attempts=3)
    assert "again in 0.01 s" in caplog.text
    assert "again in 0.02 s" in caplog.text
    assert not (tmp_path / "store" / "store.json").exists()
    server.fault = lambda query, number: None
    assert_complete(fetch())
    assert star_jobs(server).count(star_jobs(server)[0]) == 1


@pytest.mark.parametrize("fault", ["polls", "drop once"])
def test_a_healthy_job_outlives_failed_polls_and_downloads(fetch, server, fault):
    server.fault = lambda query, number: fault
    assert_complete(fetch(rows_per_job=1000, attempts=1, first_pause_s=0.001))
    assert len(server.jobs) == 2


def test_time_in_the_queue_does_not_count_and_is_shown(fetch, server, caplog):
    caplog.set_level("INFO", "platofp")
    server.fault = lambda query, number: "queue" if number == 0 else None
    assert_complete(fetch(rows_per_job=1000, job_timeout_s=0.5))
    assert len(server.jobs) == 2
    assert "the job is QUEUED" in caplog.text


def test_a_job_is_left_running_through_a_long_silence(fetch, server):
    server.fault = lambda query, number: "silence" if number == 1 else None
    with pytest.raises(TemporaryError, match="takes the job up again"):
        fetch(rows_per_job=1000, silence_s=0.2)
    server.jobs[1]["fault"] = None
    assert_complete(fetch(rows_per_job=1000))
    assert (len(server.jobs), server.open_jobs) == (2, set())


@pytest.mark.parametrize("then", ["the same", "another cone"])
def test_an_interrupted_fetchs_job_is_taken_up_or_cleared_away(fetch, server, tmp_path, then):
    server.fault = lambda query, number: "stall" if number == 1 else None
    words = ["fetch", "-o", tmp_path / "store", "--cone", 95, -47, 0.4 if then == "the same" else 0.3]
    with subprocess.Popen(
        command(*words, settings={"fetch.url": server.url}), stderr=subprocess.PIPE
    ) as first:
        wait_until(lambda: len(server.jobs) == 2 and server.jobs[1]["started_s"])
        first.send_signal(signal.SIGTERM)
        assert b"1 job(s) go on at the archive" in first.communicate()[1]
    assert server.open_jobs == {1}
    server.jobs[1]["fault"] = None
    assert_complete(fetch(rows_per_job=1000))
    assert (len(server.jobs), server.open_jobs) == (2 if then == "the same" else 4, set())


@pytest.mark.parametrize("fault", ["stall", "time limit"])
def test_no_query_of_a_whole_cone_need_ever_finish(fetch, server, fault):
    server.fault = lambda query, number: None if "BETWEEN" in query else fault
    assert_complete(fetch(rows_per_job=1000, job_timeout_s=0.5))
    assert not server.open_jobs


def test_halving_ends_when_everything_is_too_slow(fetch, server):
    server.fault = lambda query, number: "time limit"
    with pytest.raises(TemporaryError, match=r"failed 3 time.*Maximum execution time"):
        fetch(rows_per_job=1000, attempts=3)
    assert len(server.jobs) == 3


def test_halves_must_add_up_to_their_piece(fetch, server):
    def lose_a_star(query, number):
        server.stars = SKY if number == 0 else SKY.drop(IN_CONE.index[0])

    server.fault = lose_a_star
    with pytest.raises(
        TemporaryError, match=f"counts {len(IN_CONE)} stars in a piece, but {len(IN_CONE) - 1}"
    ):
        fetch(rows_per_job=len(IN_CONE) - 20)


@pytest.mark.parametrize("fault", ["quota", "quota at the end"])
def test_a_full_quota_is_named_and_synchronous_pieces_are_checked(fetch, server, caplog, fault):
    server.fault, server.row_cap = lambda query, number: fault, 70
    server.sync_fault = lambda query: None if "BETWEEN" in query else "time limit"
    assert_complete(fetch(rows_per_job=1000))
    assert (len(server.jobs), server.open_jobs) == (1, set())
    assert "all anonymous users share is full" in caplog.text
    assert "Filesystem quota exceeded" in caplog.text


def test_if_synchronous_queries_fail_too_the_quota_is_the_cause(fetch, server):
    server.fault, server.sync_fault = lambda query, number: "quota", lambda query: "refuse"
    with pytest.raises(TemporaryError, match=r"quota .* is full.*Log in with --user") as error:
        fetch(attempts=2)
    assert "network" not in str(error.value)


@pytest.mark.parametrize("fault", [*PARSE_FAULTS, "unparsed at once"])
def test_a_query_that_cannot_be_parsed_is_sent_once_and_its_reason_is_shown(fetch, server, fault):
    server.fault = lambda query, number: fault
    with pytest.raises(PlatofpError, match=r"cannot read the query.*fetch\.table") as error:
        fetch(rows_per_job=1000, table="gaiadr3." + "long_name_" * 60)
    assert UNKNOWN_TABLE in str(error.value)
    assert len(str(error.value)) < 800
    assert not isinstance(error.value, TemporaryError)
    assert (len(server.jobs), server.open_jobs) == (1, set())


def test_a_held_job_is_started_again(fetch, server):
    server.fault = lambda query, number: "held once"
    assert_complete(fetch(rows_per_job=1000, attempts=1))
    assert [job["starts"] for job in server.jobs] == [2, 2]


@pytest.mark.parametrize(
    ("fault", "words", "limit_s"),
    [("held", "stayed HELD", 60), ("suspended", "still SUSPENDED", 0.3), ("unstarted", "still PENDING", 0.3)],
)
def test_a_job_that_will_never_run_is_given_up(fetch, server, fault, words, limit_s):
    server.fault = lambda query, number: fault
    with pytest.raises(TemporaryError, match=words):
        fetch(rows_per_job=1000, attempts=2, job_timeout_s=limit_s)
    assert (len(server.jobs), server.open_jobs) == (2, set())


def test_a_cap_on_synchronous_rows_is_learnt(fetch, server):
    server.fault = lambda query, number: "quota"
    server.row_cap = 20
    assert_complete(fetch(rows_per_job=1000))
    server.row_cap = None
    assert sum(len(server.answer(query)) > 20 for query in server.sync_queries) == 2


def test_one_short_answer_is_not_taken_for_a_cap(fetch, server):
    server.fault = lambda query, number: setattr(server, "row_cap", 3 if number == 1 else None)
    assert_complete(fetch(rows_per_job=1000))
    assert len(star_jobs(server)) == 3


def test_netrc_is_not_sent_to_the_archive(fetch, server, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login ada password made-up\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with serving(TapServer(SKY)) as elsewhere:  # both hang up on a request that has credentials
        elsewhere.jobs = server.jobs
        server.result_redirect = elsewhere.url
        assert_complete(fetch(rows_per_job=1000, attempts=1))


PASSWORD = "open-sesame-77"


@pytest.fixture
def secure(server, tmp_path, monkeypatch):
    """An archive over HTTPS that serves only ada."""
    certificate = write_certificate(tmp_path / "certificate.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    monkeypatch.setenv("PLATOFP_ARCHIVE_PASSWORD", PASSWORD)
    with serving(TapServer(SKY, certificate)) as secure:
        secure.accounts = {"ada": PASSWORD}
        yield secure


def test_a_login_is_renewed_and_its_secrets_are_kept_nowhere(fetch, secure, run, tmp_path, caplog):
    def expire_then_refuse(query, number):
        if number == 0:
            secure.sessions.clear()
        return "refuse" if number == 1 else None

    caplog.set_level("DEBUG")
    secure.fault = expire_then_refuse
    store = fetch(url=secure.url, user="ada", rows_per_job=1000)
    assert_complete(store)
    assert (secure.n_logins, secure.sessions, secure.open_jobs) == (2, set(), set())
    assert {path for _, path, _, body in secure.requests if PASSWORD in body} == {"/login"}
    assert "Busy, for JSESSIONID=..." in caplog.text
    run(store, {"fetch.user": "ada"})
    written = [caplog.text.encode(), *(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())]
    assert not any(PASSWORD.encode() in content or b"SESSION2" in content for content in written)


@pytest.mark.parametrize("way", ["file", "prompt"])
def test_a_password_can_come_from_a_file_or_a_prompt(fetch, secure, tmp_path, monkeypatch, way):
    monkeypatch.delenv("PLATOFP_ARCHIVE_PASSWORD")
    with pytest.raises(PlatofpError, match="no password for ada"):
        fetch(url=secure.url, user="ada")
    (tmp_path / "login").write_text(f"ada\r\n{PASSWORD}\r\n")
    monkeypatch.setattr("sys.stdin.isatty", lambda: way == "prompt")
    monkeypatch.setattr("getpass.getpass", lambda prompt: PASSWORD)
    login = {"user": "ada"} if way == "prompt" else {"credentials_file": tmp_path / "login"}
    assert_complete(fetch(url=secure.url, rows_per_job=1000, **login))


@pytest.mark.parametrize("lead", ["result_url", "result_redirect"])
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_result_elsewhere_is_fetched_without_the_login(fetch, secure, tmp_path, lead, scheme):
    with serving(TapServer(SKY, tmp_path / "certificate.pem" if scheme == "https" else None)) as elsewhere:
        elsewhere.jobs = secure.jobs
        setattr(secure, lead, elsewhere.url)
        assert_complete(fetch(url=secure.url, user="ada", rows_per_job=1000))
    assert [(cookie, body) for _, _, cookie, body in elsewhere.requests] == [(None, "")] * 2


def test_a_password_goes_nowhere_but_to_the_verified_service(fetch, server, secure, tmp_path, monkeypatch):
    with pytest.raises(PlatofpError, match="only over HTTPS"):
        fetch(user="ada")
    with pytest.raises(PlatofpError, match="may not hold a name or password") as error:
        fetch(url=server.url.replace("//", f"//ada:{PASSWORD}@"))
    assert PASSWORD not in str(error.value)
    with pytest.raises(PlatofpError, match="refused the login of bob") as error:
        fetch(url=secure.url, user="bob")
    assert PASSWORD not in str(error.value)
    secure.login_redirect = server.url.replace("/tap", "/login")
    with pytest.raises(PlatofpError, match="a redirect, which a password does not follow"):
        fetch(url=secure.url, user="ada")
    n_requests = len(secure.requests)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(write_certificate(tmp_path / "another.pem")))
    with pytest.raises(PlatofpError, match="could not be verified"):
        fetch(url=secure.url, user="ada")
    assert (server.requests, len(secure.requests)) == ([], n_requests)


def test_another_release_keeps_its_epoch(fetch, server):
    server.stars = SKY.assign(ref_epoch=2017.5)
    assert set(stored_stars(fetch(table="gaiadr4.gaia_source", rows_per_job=1000))["ref_epoch"]) == {2017.5}
    assert all("FROM gaiadr4.gaia_source " in job["query"] for job in server.jobs)


def test_an_empty_sky_is_told(fetch):
    with pytest.raises(PlatofpError, match="no stars there"):
        fetch(cone=[10, 10, 1])


def test_a_table_name_cannot_carry_adql(fetch):
    with pytest.raises(PlatofpError, match=r"fetch\.table"):
        fetch(table="gaiadr3.gaia_source WHERE 1=1 --")


def test_a_dry_run_prints_adql_and_asks_nothing(server, tmp_path):
    done = platofp_command(
        "fetch",
        "-o",
        tmp_path / "store",
        "--dry-run",
        "--cone",
        95,
        -47,
        0.4,
        settings={"fetch.url": server.url},
    )
    cone = "POINT('ICRS', 95.00000000, -47.00000000), CIRCLE('ICRS', ra, dec, 0.40000000)"
    assert done.stdout.count(cone) == 2
    assert (server.jobs, list(tmp_path.iterdir())) == ([], [])
