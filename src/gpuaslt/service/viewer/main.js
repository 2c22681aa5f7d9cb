// Follows the live device, or plays back a recording that was dropped on the page.

import { colourOf, drawLevels, drawMap } from "./draw.js";

const TRAIL_FRAMES = 50, RETRY_MS = 1000;
const STATES = { off: "not checked", listening: "waiting for a voice", ok: "no fault found", fault: "fault" };
const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((element) => [element.id, element]));
let token = new URLSearchParams(location.hash.slice(1) || location.search).get("token") ?? "";
let info = null, live = [], recording = null;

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
  drawMap(page.map, info, frames);
  drawLevels(page.levels, frame?.levels_db ?? []);
  page.time.textContent = frame ? `${frame.time.toFixed(1)} s` : "";
  page.tracks.replaceChildren(...(frame?.tracks ?? []).map(trackRow));
  showChecks(frame?.checks ?? info.checks);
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
  clearTimeout(recording?.timer);
  recording = next;
  page.seek.max = page.seek.value = 0;
  page.player.hidden = !next;
  page.back.hidden = !next || !info.live;
  show();
}

// Frames are shown at the pace of the recording, or as they come if that is slower.
function play(playing) {
  const { frames, done } = recording, at = +page.seek.value;
  clearTimeout(recording.timer);
  recording.playing = playing && !(done && at >= frames.length - 1);
  page.play.textContent = recording.playing ? "Pause" : "Play";
  if (!recording.playing) return;
  recording.timer = setTimeout(() => {
    page.seek.stepUp();
    show();
    play(true);
  }, frames[at + 1] ? 1000 * (frames[at + 1].time - frames[at].time) : 100);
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
  const mine = { frames: [], upload: new AbortController() };
  setRecording(mine);
  say(`tracking ${file.name}`);
  try {
    if (file.size > info.limits.upload_bytes) throw new Error("it is larger than the service's limit");
    const response = await fetch("v1/track?view=1",
                                 { method: "POST", body: file, headers: headers(), signal: mine.upload.signal });
    if (!response.ok) throw new Error((await response.json()).error);
    play(true);
    for await (const frame of framesOf(response)) {
      if (frame.error) throw new Error(frame.error);
      page.seek.max = mine.frames.push(frame) - 1;
    }
    say(`${file.name}: ${mine.frames.length} frames`);
  } catch (error) {
    if (recording === mine) say(`${file.name}: ${error.message}`, true);
  }
  mine.done = true;
}

async function start() {
  const response = await fetch("v1/info", { headers: headers() }).catch(() => null);
  page.login.hidden = response?.status !== 401;
  if (!response?.ok) return say(page.login.hidden ? "the service does not answer" : "this service needs its token", true);
  info = await response.json();
  page.about.textContent = `${info.array}, ${info.microphones.length} microphones. ${info.device}`;
  page.heading.replaceChildren(
    row(info.region ? ["source", "id", "x (m)", "y (m)", "z (m)", "std"] : ["source", "id", "azimuth", "elevation", "std"], "th"));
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
page.play.onclick = () => {
  if (!recording.playing && page.seek.value === page.seek.max) page.seek.value = 0;
  play(!recording.playing);
};
page.seek.oninput = show;
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dropping", name === "dragover");
    if (name === "drop") track(event.dataTransfer.files[0]);
  });
}
addEventListener("resize", show);
start();
