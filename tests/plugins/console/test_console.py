"""The console over HTTP, and in a real browser."""

import json
import os
import re
import signal
import socket
import ssl
import urllib.error
import urllib.request
from pathlib import Path

import pytest
import trustme
import yaml
from prometheus_client.parser import text_string_to_metric_families
from selenium import webdriver
from selenium.webdriver.common.by import By

from helpers.commands import start
from helpers.words import SOURCES, send
from ropewalk.testing import wait_until

TOKEN = "sixteen characters".replace(" ", "-")
MARKUP = "<img src=x onerror=document.title=1>"


@pytest.fixture
def console(appliance):
    def make(config=None, **options):
        services = {"console": {"listen": "127.0.0.1:0", "sample_every": "200ms", **options}}
        return appliance(["words", "console"], SOURCES, services=services, **(config or {})).start()

    return make


@pytest.fixture
def browser(tool):
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    # No name resolves, so it can reach nothing but the console.
    for argument in (
        "headless",
        "no-sandbox",
        "window-size=1400,900",
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ):
        options.add_argument(f"--{argument}")
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as driver:
        yield driver


def address(box):
    return box.status()["services"]["console"]["address"]


def get(url, context=None, method="GET", **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    try:
        with opener.open(urllib.request.Request(url, headers=headers, method=method), timeout=30) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


def problems(box):
    return [text for _, text in json.loads(get(address(box) + "api/overview")[1])["problems"]]


def shows(browser, words):
    def text():
        return browser.execute_script("return document.body.innerText")

    wait_until(lambda: words in text(), 60, text)


def test_metrics_health_and_the_example_alerts(console):
    box = console()
    send(box, "a", "raise")
    box.settle()
    url = address(box)
    wait_until(lambda: b'ropewalk_sink_rejects_total{sink="db"} 1.0' in get(url + "metrics")[1])
    families = text_string_to_metric_families(get(url + "metrics")[1].decode())
    values = {sample.name: sample.value for family in families for sample in family.samples}
    assert (values["ropewalk_source_records_total"], values["ropewalk_peer_records_total"]) == (2, 2)
    rules = yaml.safe_load((Path(__file__).parents[3] / "plugins/console/alerts.yaml").read_text())["groups"][0][
        "rules"
    ]
    assert {name for rule in rules for name in re.findall(r"ropewalk_\w+", rule["expr"])} <= set(values)
    assert [get(url + path)[0] for path in ("healthz", "readyz", "nothing", "../setup.cfg")] == [200, 200, 404, 404]
    assert get(url, method="POST")[0] == 405
    assert get(url + "api/tables", Host="elsewhere.example")[0] == 403
    assert get(url + "api/rows?table=words%22--")[0] == 400

    assert box.reload(journal={"min_free": "1000TiB"}) is None
    wait_until(lambda: get(url + "readyz")[0] == 503)
    assert get(url + "healthz")[0] == 200
    assert problems(box)[0].startswith(f"The disk of {box.state_dir} is nearly full")
    metrics = get(url + "metrics")[1].decode()
    assert "ropewalk_health 2.0" in metrics
    assert f'ropewalk_health_info{{summary="{box.status()["health"]["summary"]}"}} 1.0' in metrics
    assert re.search(r'ropewalk_problem_info\{advice="Make room.*severity="critical",text="The disk of', metrics)


def test_it_points_out_a_failing_sink_and_a_silent_source_and_comes_back(console):
    box = console({"sinks": {"out": {"type": "list", "path": "list"}}}, silent_after="1s")
    (box.state_dir / "down").touch()
    send(box, "a")
    wait_until(lambda: problems(box) == ["Sink out is failing: it is down", "Source in is silent"])
    os.kill(pid := box.status()["services"]["console"]["pid"], signal.SIGKILL)
    box.wait_for(lambda status: status["services"]["console"].get("pid") not in (None, pid))
    assert b"no sink that can be queried" in get(address(box) + "api/tables")[1]


def test_a_port_that_is_taken_leaves_the_old_console_running(console):
    box = console()
    assert "in use" in box.reload(services={"console": {"listen": str(box.address("in"))}})
    wait_until(lambda: "The last reload failed" in problems(box)[0])


def test_another_address_needs_a_token(appliance, console):
    open_box = appliance(["console"], {}, "open", services={"console": {"listen": "0.0.0.0:9737"}})
    assert "needs a token" in open_box.run("check").stderr
    url = address(console(token=TOKEN))
    given = [{}, {"Authorization": "Bearer wrong"}, {"Authorization": f"Bearer {TOKEN}"}]
    assert [get(url + "metrics", **headers)[0] for headers in given] == [401, 401, 200]
    assert get(url + "healthz")[0] == 200


def test_client_certificates(console, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.cert_pem.write_to_path(tmp_path / "ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own")
    authority.configure_trust(context)
    url = address(console(tls={"cert": str(tmp_path / "own"), "ca": str(tmp_path / "ca")}))
    with pytest.raises(OSError):
        get(url, context)
    authority.issue_cert("client.example").configure_cert(context)
    assert get(url, context)[0] == 200


def test_text_from_the_wire_stays_text(console, browser):
    box = console({"sinks": {"db": {"type": "sqlite", "keep": "36500d"}}})
    browser.get(address(box))
    shows(browser, "All is well")
    send(box, MARKUP)
    with socket.create_connection(box.address("in")) as sock:
        sock.sendall(b"\xff" + MARKUP.encode())
    wait_until(lambda: box.count("rejects"))
    browser.refresh()
    shows(browser, "1 record rejected lately")
    shows(browser, "it ends inside a record")
    browser.find_element(By.TAG_NAME, "summary").click()
    shows(browser, "ff 3c 69 6d 67")
    browser.get(address(box) + "#tables?table=words")
    shows(browser, MARKUP)
    assert (browser.title, browser.find_elements(By.CSS_SELECTOR, "main img")) == ("ropewalk", [])


def test_the_demo_stays_up_and_shows_a_subscriber(browser, tmp_path):
    with start("demo", "--keep", "--dir", tmp_path / "demo") as demo:
        try:
            url = next(line for line in demo.stdout if "console is at" in line).split()[-1]
            browser.get(url)
            shows(browser, "Latest rejects")
            assert len(browser.find_elements(By.CSS_SELECTOR, "tr.source .plot")) >= 5
            browser.find_element(By.LINK_TEXT, "Subscriber").click()
            wait_until(lambda: browser.find_elements(By.NAME, "imsi"))[0].send_keys("001010000000042\n")
            shows(browser, "for the IMSI 001010000000042")
            shows(browser, "rrcConnectionRequest")
            number = json.loads(get(f"{url}api/trace?imsi=001010000000042")[1])["entries"]
            number = next(each["row"]["subscriber_msisdn"] for each in number if "subscriber_msisdn" in each["row"])
            by_number = json.loads(get(f"{url}api/trace?imsi=%2B{number}")[1])
            assert "was seen with IMSI 001010000000042" in by_number["notes"][1]
            assert "gpeh_message" in {each["table"] for each in by_number["entries"]}
            browser.find_element(By.XPATH, "//button[contains(., 'rrcConnectionRequest')]").click()
            shows(browser, "establishmentCause")
            capture = get(browser.find_element(By.LINK_TEXT, "Download pcapng").get_attribute("href"))[1]
            assert capture.startswith(b"\n\r\r\n") and b"rrc.ul.ccch" in capture
            assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
        finally:
            demo.terminate()
        assert demo.wait(60) == 0
