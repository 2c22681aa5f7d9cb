// Follows the live device, or plays back a recording that was dropped on the page.

import { drawLevels, drawMap } from "./draw.js";
import { Player } from "./player.js";
import { MICROPHONE, Recording } from "./recording.js";
import { drawTimeline, moveCursor } from "./timeline.js";

const TRAIL_FRAMES = 50, RETRY_MS = 1000, REDRAW_MS = 40, WHILE_TRACKING_MS = 500;
const STATES = { off: "not checked", listening: "waiting for a voice", ok: "no fault found", fault: "fault" };
const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((element) => [element.id, element]));
let token = new URLSearchParams(location.hash.slice(1) || location.search).get("token") ?? "";
let info = null, live = [], recording = null, timer = 0;
const player = new Player();

const colourOf = (source) => info.colours[(source - 1) % info.colours.length];
const headers = () => (token ? { Authorization: `Bearer ${token}` } : {});

function say(text, isError = false) {
  page.status.textContent = text;
  page.status.classList.toggle("error", isError);
}

function row(cells, tag = "td") {
  const element = document.createElement("tr");
  element.append(...cells.map((text) => Object.assign(document.createElement(tag), { textContent: text })));
  return element;
}

function trackRow(track) {
  const element = row(track.position
    ? [track.source, track.id, ...[...track.position, Math.hypot(...track.std)].map((metres) => metres.toFixed(2))]
    : [track.source, track.id, ...[track.azimuth_deg, track.elevation_deg, track.std[2]].map((degrees) => degrees.toFixed(1))]);
  element.style.color = colourOf(track.source);
  element.classList.toggle("silent", !track.active);
  return element;
}

function showChecks({ state, messages }) {
  page.wiring.textContent = STATES[state];
  page.wiring.classList.toggle("error", state === "fault");
  page.faults.replaceChildren(...messages.map((text) => Object.assign(document.createElement("li"), { textContent: text })));
}

function show() {
  if (!info) return;
  const at = +page.seek.value;
  const frames = recording ? recording.frames.slice(Math.max(at - TRAIL_FRAMES, 0), at + 1) : live, frame = frames.at(-1);
  drawMap(page.map, info, frames, colourOf);
  drawLevels(page.levels, frame?.levels_db ?? []);
  page.time.textContent = frame ? `${frame.time.toFixed(1)} s` : "";
  page.tracks.replaceChildren(...(frame?.tracks ?? []).map(trackRow));
  // A fault that is found late in a recording concerns all of it.
  showChecks((recording?.frames.at(-1) ?? frame)?.checks ?? info.checks);
  if (recording && frame) moveCursor(page.timeline, frame.time / recording.seconds);
}

function followLive() {
  const url = new URL(`v1/live?${new URLSearchParams({ view: 1, token })}`, location.href);
  const socket = new WebSocket(url.href.replace(/^http/, "ws"));
  socket.onmessage = ({ data }) => {
    const frame = JSON.parse(data);
    if (frame.error) return say(frame.error, true);
    live = [...live.slice(-TRAIL_FRAMES), frame];
    if (recording) return;
    if (live.length === 1) say("live");
    show();
  };
  socket.onclose = () => {
    if (!recording && live.length) say("the connection is lost; trying again", true);
    live = [];
    setTimeout(followLive, RETRY_MS);
  };
}

function setRecording(next) {
  recording?.upload.abort();
  pause();
  recording = next;
  page.seek.max = page.seek.value = 0;
  page.player.hidden = !next;
  page.saving.hidden = true;
  page.back.hidden = !next || !info.live;
  page.timeline.replaceChildren();
  page.listen.replaceChildren(new Option("the recording", MICROPHONE));
  show();
}

function pause() {
  player.pause();
  clearInterval(timer);
  page.play.textContent = "Play";
}

function play(fromSeconds) {
  pause();
  try {
    player.play(recording.sound(+page.listen.value), fromSeconds);
  } catch (error) {
    say(`this browser cannot play the sound: ${error.message}`, true);
  }
  page.play.textContent = "Pause";
  timer = setInterval(() => {
    const before = page.seek.value;
    page.seek.value = recording.frameAt(player.seconds);
    if (page.seek.value !== before) show();
    if (player.seconds > recording.seconds) pause();
  }, REDRAW_MS);
}

// The first frame stands for the very start, and after the last, playing begins again.
function shownSeconds() {
  const at = +page.seek.value;
  return at && at < recording.frames.length - 1 ? recording.frames[at].time : 0;
}

function showProgress() {
  const isAtTheEnd = page.seek.value === page.seek.max;
  page.seek.max = recording.frames.length - 1;
  if (isAtTheEnd && !player.isPlaying) page.seek.value = page.seek.max;
  const listed = [...page.listen.options].map((option) => +option.value);
  for (const source of recording.sources.filter((one) => !listed.includes(one))) {
    page.listen.add(new Option(`source ${source} alone`, source), [...page.listen.options].find((one) => one.value > source));
  }
  drawTimeline(page.timeline, recording, colourOf, (turn) => {
    if (+page.listen.value !== MICROPHONE) page.listen.value = turn.source;
    play(turn.start);
  });
  show();
}

function download(ending) {
  const url = URL.createObjectURL(new Blob([recording.file(ending)], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href: url, download: `${recording.stem}.${ending}` }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

async function* framesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    yield* lines.map((line) => JSON.parse(line));
  }
}

async function track(file) {
  if (!file || !info) return;
  const mine = new Recording(file.name);
  setRecording(mine);
  say(`tracking ${file.name}`);
  try {
    if (file.size > info.limits.upload_bytes) throw new Error("it is larger than the service's limit");
    const response = await fetch(`v1/track?${new URLSearchParams({ view: 1, separate: 1, name: file.name })}`,
                                 { method: "POST", body: file, headers: headers(), signal: mine.upload.signal });
    if (!response.ok) throw new Error((await response.json()).error);
    let shownAt = -Infinity;
    for await (const frame of framesOf(response)) {
      if (frame.error) throw new Error(frame.error);
      mine.add(frame);
      if (recording === mine && performance.now() > shownAt + WHILE_TRACKING_MS) {
        showProgress();
        shownAt = performance.now();
      }
    }
    const count = mine.sources.length, cut = mine.isSoundCut ? "; it is too long to be played to its end" : "";
    say(`${file.name}: ${mine.seconds.toFixed(1)} s, ${count} source${count === 1 ? "" : "s"}${cut}`);
    page.saving.hidden = false;
  } catch (error) {
    if (recording === mine) say(`${file.name}: ${error.message}`, true);
  }
  if (recording === mine && mine.frames.length) showProgress();
}

async function start() {
  const response = await fetch("v1/info", { headers: headers() }).catch(() => null);
  page.login.hidden = response?.status !== 401;
  if (!response?.ok) return say(page.login.hidden ? "the service does not answer" : "this service needs its token", true);
  info = await response.json();
  page.about.textContent = `${info.array}, ${info.microphones.length} microphones. ${info.device}`;
  const columns = info.region ? ["x (m)", "y (m)", "z (m)", "std (m)"] : ["azim. (\u00b0)", "elev. (\u00b0)", "std (\u00b0)"];
  page.heading.replaceChildren(row(["source", "id", ...columns], "th"));
  page.seen.textContent = info.region ? "From above:" : "From above, with azimuth around and elevation inwards:";
  say(info.live ? "waiting for audio" : "no live device; drop a recording here");
  show();
  if (info.live) followLive();
}

page.login.onsubmit = (event) => {
  event.preventDefault();
  token = page.token.value;
  start();
};
page.open.onclick = () => page.file.click();
page.file.onchange = () => {
  track(page.file.files[0]);
  page.file.value = "";
};
page.back.onclick = () => {
  setRecording(null);
  say("live");
};
page.play.onclick = () => (player.isPlaying ? pause() : play(shownSeconds()));
page.listen.onchange = () => player.isPlaying && play(player.seconds);
page.seek.oninput = show;
page.seek.onpointerdown = page.seek.onkeydown = pause;
page.saving.querySelectorAll("button").forEach((button) => (button.onclick = () => download(button.dataset.file)));
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dropping", name === "dragover");
    if (name === "drop") track(event.dataTransfer.files[0]);
  });
}
addEventListener("resize", show);
start();
