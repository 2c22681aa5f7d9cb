import base64

import pytest
from programs import installed, serving, until
from selenium import webdriver

DROP = """
const data = new DataTransfer();
data.items.add(new File([Uint8Array.from(atob(arguments[1]), (letter) => letter.charCodeAt(0))], arguments[0]));
document.body.dispatchEvent(new DragEvent("drop", { dataTransfer: data, bubbles: true }));"""
WARM_PIXELS = """
const map = document.getElementById("map"), { data } = map.getContext("2d").getImageData(0, 0, map.width, map.height);
return data.filter((red, i) => i % 4 === 0 && red > 200 && data[i + 2] < 80 && data[i + 3] > 100).length;"""


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = installed("chromium")
    for flag in (
        "headless",
        "no-sandbox",
        "disable-dev-shm-usage",
        "disable-background-networking",
        "window-size=1200,800",
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(installed("chromedriver"))) as browser:
        yield browser


def text_of(browser, name):
    return browser.execute_script("return document.getElementById(arguments[0]).innerText", name)


def shows_two_tracks_and_heat(browser):
    return len(text_of(browser, "tracks").strip().splitlines()) == 2 and browser.execute_script(WARM_PIXELS) > 50


def test_the_demo_plays_live_with_no_outside_request(browser, tmp_path):
    with serving("--serve", command="demo") as address:
        browser.get(f"http://{address}/")
        until(lambda: shows_two_tracks_and_heat(browser))
        browser.save_screenshot(tmp_path / "room.png")
        fetched = browser.execute_script("return performance.getEntriesByType('resource').map((entry) => entry.name)")
        assert fetched and all(name.startswith(f"http://{address}/") for name in fetched)
        assert browser.get_log("browser") == []


def test_a_dropped_recording_is_tracked_behind_a_token(browser, table, tmp_path):
    with serving(*table.flags, "--token", "secret") as address:
        browser.get(f"http://{address}/")
        until(lambda: "token" in text_of(browser, "status"))
        browser.find_element("id", "token").send_keys("secret\n")
        until(lambda: "drop a recording" in text_of(browser, "status"))
        browser.execute_script(DROP, "<i>notes</i>.wav", "AAAA")
        until(lambda: text_of(browser, "status").startswith("<i>notes</i>.wav: cannot read"))
        browser.execute_script(DROP, "take.wav", base64.b64encode(table.wav.read_bytes()).decode())
        until(lambda: shows_two_tracks_and_heat(browser))
        browser.save_screenshot(tmp_path / "sphere.png")
