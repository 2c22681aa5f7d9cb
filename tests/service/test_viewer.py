import base64

import pytest
import soundfile
from programs import installed, run, serving, until
from scenes import lines_of
from selenium import webdriver
from selenium.webdriver.support.select import Select

DROP = """
const data = new DataTransfer();
data.items.add(new File([Uint8Array.from(atob(arguments[1]), (letter) => letter.charCodeAt(0))], arguments[0]));
document.body.dispatchEvent(new DragEvent("drop", { dataTransfer: data, bubbles: true }));"""
WARM_PIXELS = """
const map = document.getElementById("map"), pen = new OffscreenCanvas(map.width, map.height).getContext("2d");
pen.drawImage(map, 0, 0);
const { data } = pen.getImageData(0, 0, map.width, map.height);
return data.filter((red, i) => i % 4 === 0 && red > 200 && data[i + 2] < 80 && data[i + 3] > 100).length;"""

# Notes, of each sound that is started, where it starts and its mean square in each second.
SPY_ON_SOUND = """
window.played = [];
const { start } = AudioBufferSourceNode.prototype;
AudioBufferSourceNode.prototype.start = function (when, from) {
  const samples = this.buffer.getChannelData(0), rate = this.buffer.sampleRate, powers = Array(10).fill(0);
  samples.forEach((sample, i) => (powers[Math.floor(i / rate)] += sample ** 2 / rate));
  played.push({ from, powers });
  start.call(this, when, from);
};"""


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = installed("chromium")
    for flag in (
        "headless",
        "no-sandbox",
        "disable-dev-shm-usage",
        "disable-background-networking",
        "use-fake-device-for-media-stream",
        "use-fake-ui-for-media-stream",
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
        until(lambda: "2 sources" in text_of(browser, "status"))
        browser.refresh()
        until(lambda: "2 sources" in text_of(browser, "status"))
        assert browser.execute_script("return document.body.className") == "overview"
        browser.execute_script("seek.value = seek.max; seek.oninput()")
        until(lambda: shows_two_tracks_and_heat(browser))
        browser.save_screenshot(tmp_path / "sphere.png")


def test_a_meeting_can_be_heard_turn_by_turn_and_saved(browser, samples, tmp_path):
    wav, flags = samples / "table/audio.wav", ["--array", "respeaker-usb-4"]
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    with serving(*flags) as address:
        browser.get(f"http://{address}/")
        until(lambda: "drop a recording" in text_of(browser, "status"))
        browser.execute_script(SPY_ON_SOUND)
        browser.find_element("id", "file").send_keys(str(wav))
        until(lambda: "3 sources" in text_of(browser, "status"))
        turns = browser.find_elements("class name", "turn")
        assert [turn.get_attribute("title")[:8] for turn in turns] == [f"source {one}" for one in (1, 1, 2, 2, 3)]

        browser.save_screenshot(tmp_path / "overview.png")

        def started(count):
            return until(lambda: browser.execute_script("return played.length") == count)

        browser.find_element("id", "play").click()
        started(1)
        Select(browser.find_element("id", "listen")).select_by_visible_text("source 1 alone")
        started(2)
        turns[-1].click()
        started(3)
        whole, first, third = browser.execute_script("return played")
        assert (
            whole["from"] == pytest.approx(0, abs=0.05)
            and min(whole["powers"]) > 1e-3
            and third["from"] == pytest.approx(4.8, abs=0.15)
        )
        assert first["powers"][1] > 30 * first["powers"][3] and third["powers"][6] > 30 * third["powers"][8]
        until(lambda: 5.6 < float(text_of(browser, "time").split()[0]) < 7.5)
        browser.find_element("id", "play").click()
        browser.save_screenshot(tmp_path / "desktop.png")

        name = browser.find_element("css selector", "#sources input")
        name.clear()
        name.send_keys("=<b>Chair")
        assert text_of(browser, "timeline").startswith("=<b>Chair")
        for _ in range(2):
            browser.find_element("id", "closer").click()
        assert len(browser.find_elements("class name", "turn")) < len(turns)

        for button in browser.find_elements("css selector", "#saving button, #sources tr:last-child button"):
            button.click()
        until((tmp_path / "audio-source 3.wav").exists)
        assert soundfile.info(tmp_path / "audio-source 3.wav").frames == soundfile.info(wav).frames
        until(lambda: all((tmp_path / f"audio.{ending}").exists() for ending in ("jsonl", "rttm", "csv")))
        assert (tmp_path / "audio.rttm").read_text() == run("track", wav, *flags, "--output-format", "rttm").stdout
        assert lines_of((tmp_path / "audio.jsonl").read_text()) == lines_of(run("track", wav, *flags).stdout)
        assert len((tmp_path / "audio.csv").read_text().splitlines()) == 6
        assert (tmp_path / "audio.csv").read_text().splitlines()[1].endswith(',"\'=<b>Chair"')

        phone = {"width": 375, "height": 1100, "deviceScaleFactor": 1, "mobile": True}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        until(lambda: browser.execute_script("return document.getElementById('map').width") == 375)
        assert browser.execute_script("return document.documentElement.scrollWidth") == 375
        browser.save_screenshot(tmp_path / "phone.png")
        assert browser.get_log("browser") == []


PEAK_OF_THE_OVERLAY = """
const overlay = document.getElementById("overlay"), { width, height } = overlay;
const alphas = overlay.getContext("2d").getImageData(0, 0, width, height).data.filter((_, i) => i % 4 === 3);
return [width, height, alphas.filter((alpha) => alpha > 0).length, document.getElementById("video").videoWidth];"""


def test_the_live_map_lies_over_the_browsers_camera(browser, tmp_path):
    with serving("--serve", command="demo") as address:
        browser.get(f"http://{address}/")
        until(lambda: browser.find_element("id", "to_camera").is_displayed())
        browser.find_element("id", "to_camera").click()
        until(lambda: all(browser.execute_script(PEAK_OF_THE_OVERLAY)))
        assert browser.execute_script(PEAK_OF_THE_OVERLAY)[:2] == [160, 120] and "peak" in text_of(browser, "status")
        browser.save_screenshot(tmp_path / "camera.png")
        browser.find_element("id", "fov").send_keys("9\t")
        until(lambda: "must be a number from 1 to 170" in text_of(browser, "status"))
