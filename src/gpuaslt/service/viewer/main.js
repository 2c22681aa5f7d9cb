// Follows the live device, or plays back a recording that was dropped on the page.

import { drawLevels, drawMap, drawOverview } from "./draw.js";
import { Player } from "./player.js";
import { MICROPHONE, Recording } from "./recording.js";
import { drawTimeline, moveCursor } from "./timeline.js";

const TRAIL_FRAMES = 50, RETRY_MS = 1000, REDRAW_MS = 40, POLL_MS = 300, SHORTEST_SPAN_S = 2;
const STATES = { off: "not checked", listening: "waiting for a voice", ok: "no fault found", fault: "fault" };
const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((element) => [element.id, element]));
const asked = new URLSearchParams(location.hash.slice(1) || location.search);
let token = asked.get("token") ?? sessionStorage.getItem("token") ?? "";
let info = null, live = [], timer = 0, drawings = 0;
let recording = null, upload = null, isOverview = false, span = { start: 0, seconds: 0 };
const player = new Player();

const colourOf = (source) => info.colours[(source - 1) % info.colours.length];
const headers = () => (token ? { Authorization: `Bearer ${token}` } : {});

async function ask(path, options = {}) {
  const response = await fetch(path, { headers: headers(), ...options });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

function say(text, isError = false) {
  page.status.textContent = text;
  page.status.classList.toggle("error", isError);
}

function row(cells, tag = "td") {
  const element = document.createElement("tr");
  element.append(...cells.map((text) => Object.assign(document.createElement(tag), { textContent: text })));
  return element;
}

function trackRow(track, focus) {
  const element = row(track.position
    ? [track.source, track.id, ...[...track.position, Math.hypot(...track.std)].map((metres) => metres.toFixed(2))]
    : [track.source, track.id, ...[track.azimuth_deg, track.elevation_deg, track.std[2]].map((degrees) => degrees.toFixed(1))]);
  element.cells[0].prepend(track.steady ? "steady " : track.source === focus ? "in focus " : "");
  element.style.color = colourOf(track.source);
  element.classList.toggle("silent", !track.active);
  return element;
}

function showChecks({ state, warnings }) {
  page.wiring.textContent = STATES[state];
  page.wiring.classList.toggle("error", state === "fault");
  page.faults.replaceChildren(...warnings.map(({ message }) => Object.assign(document.createElement("li"), { textContent: message })));
}

function showFrames(frames) {
  const frame = frames.at(-1);
  drawMap(page.map, info, frames, colourOf);
  drawLevels(page.levels, frame?.levels_db ?? []);
  page.time.textContent = frame ? `${frame.time.toFixed(1)} s` : "";
  page.tracks.replaceChildren(...(frame?.tracks ?? []).map((track) => trackRow(track, frame.focus)));
}

async function show() {
  if (!info) return;
  const drawing = ++drawings, seconds = +page.seek.value;
  document.body.classList.toggle("overview", isOverview);
  // A fault that is found late in a recording concerns all of it.
  showChecks(recording?.status?.checks ?? live.at(-1)?.checks ?? info.checks);
  if (!recording?.seconds) return showFrames(upload ? [] : live);
  if (seconds < span.start || seconds > span.start + span.seconds) zoom(1);
  moveCursor(page.timeline, (seconds - span.start) / span.seconds);
  if (isOverview) return drawOverview(page.map, info, recording, colourOf);
  const frames = await recording.framesUntil(seconds).catch((error) => say(error.message, true));
  if (frames && drawing === drawings) showFrames(frames);
}

function followLive() {
  const url = new URL(`v1/live?${new URLSearchParams({ view: 1, token })}`, location.href);
  const socket = new WebSocket(url.href.replace(/^http/, "ws"));
  socket.onmessage = ({ data }) => {
    const frame = JSON.parse(data);
    if (frame.error) return say(frame.error, true);
    live = [...live.slice(-TRAIL_FRAMES), frame];
    if (upload) return;
    if (live.length === 1) say("live");
    show();
  };
  socket.onclose = () => {
    if (!upload && live.length) say("the connection is lost; trying again", true);
    live = [];
    setTimeout(followLive, RETRY_MS);
  };
}

// `next` stands for a recording from the start of its upload, and is null for the live device.
function leaveRecording(next) {
  upload?.abort();
  // The address of a job that was opened by a link is somebody else's.
  if (recording && recording.id === sessionStorage.getItem("job")) recording.delete();
  pause();
  [upload, recording, isOverview] = [next, null, false];
  history.replaceState(null, "", location.pathname);
  page.player.hidden = page.saving.hidden = page.summary.hidden = page.progress.hidden = true;
  page.back.hidden = !next || !info.live;
  show();
}

function pause() {
  player.pause();
  clearInterval(timer);
  page.play.textContent = "Play";
}

function moveTo(seconds) {
  page.seek.value = seconds;
  isOverview = false;
  show();
}

function play(fromSeconds) {
  pause();
  const source = +page.listen.value, played = recording;
  player.play((start, end) => played.sound(source, start, end), fromSeconds)
    .catch((error) => say(`the sound cannot be played: ${error.message}`, true));
  page.play.textContent = "Pause";
  timer = setInterval(() => {
    moveTo(player.seconds);
    if (player.seconds > recording.seconds) pause();
  }, REDRAW_MS);
}

// Divides the timeline's span by that factor, around the cursor.
function zoom(factor) {
  const seconds = Math.min(Math.max(span.seconds / factor, SHORTEST_SPAN_S), recording.seconds);
  span = { start: Math.max(Math.min(page.seek.value - seconds / 4, recording.seconds - seconds), 0), seconds };
  drawTimeline(page.timeline, recording, span, colourOf, (turn) => {
    if (+page.listen.value !== MICROPHONE) page.listen.value = turn.source;
    play(turn.start);
  });
}

function showNames() {
  const chosen = page.listen.value || MICROPHONE;
  const alone = recording.sources.map((source) => new Option(`${recording.nameOf(source)} alone`, source));
  page.listen.replaceChildren(new Option("the recording", MICROPHONE), ...alone);
  page.listen.value = chosen;
  zoom(1);
  show();
}

function sourceRow(source) {
  const spoken = recording.turns.reduce((sum, turn) => sum + (turn.source === source) * (turn.end - turn.start), 0);
  const element = row(["", `${spoken.toFixed(1)} s`, ""]);
  const name = Object.assign(document.createElement("input"), { value: recording.nameOf(source), maxLength: 40 });
  name.ariaLabel = `the name of source ${source}`;
  name.oninput = () => {
    recording.rename(source, name.value);
    showNames();
  };
  const save = Object.assign(document.createElement("button"), { textContent: "Save audio" });
  save.onclick = () => downloadRoute("audio", { source }, `${recording.stem}-${recording.nameOf(source)}.wav`);
  element.cells[0].append(name);
  element.cells[2].append(save);
  element.style.color = colourOf(source);
  return element;
}

function saveAs(href, name) {
  Object.assign(document.createElement("a"), { href, download: name }).click();
}

// The browser streams a link to the disk, where a fetch would hold it all.
function downloadRoute(route, query, name) {
  saveAs(`${recording.path}/${route}?${new URLSearchParams(token ? { ...query, token } : query)}`, name);
}

function download(ending) {
  const name = `${recording.stem}.${ending}`;
  if (ending !== "csv") return downloadRoute("result", { output_format: ending }, name);
  const url = URL.createObjectURL(new Blob([recording.turnsAsCsv()], { type: "application/octet-stream" }));
  saveAs(url, name);
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

function showFinished() {
  const { seconds, sources, status } = recording;
  say(`${status.name}: ${seconds.toFixed(1)} s, ${sources.length} source${sources.length === 1 ? "" : "s"}`);
  page.player.hidden = page.saving.hidden = page.summary.hidden = false;
  Object.assign(page.seek, { max: seconds, value: 0 });
  page.sources.replaceChildren(...sources.map(sourceRow));
  page.listen.replaceChildren();
  [isOverview, span] = [true, { start: 0, seconds }];
  showNames();
}

// The job's id is in the page's address, so that a reload finds it again.
async function follow(id) {
  const mine = recording = new Recording(id, ask);
  history.replaceState(null, "", `#${new URLSearchParams({ job: id })}`);
  while (recording === mine) {
    const failure = await mine.refresh().catch((error) => error);
    if (recording !== mine) return;
    const { name, state, progress, error } = mine.status ?? {};
    page.progress.hidden = Boolean(failure) || state === "done" || state === "failed";
    if (failure) {
      say(failure.message, true);
      if (!(failure instanceof TypeError)) return;  // which is how fetch says that the service is away
    } else if (state === "done") return showFinished();
    else if (state === "failed") return say(`${name}: ${error}`, true);
    else {
      say(state === "queued" ? `${name} waits for its turn` : `tracking ${name}`);
      page.progress.value = progress;
    }
    await new Promise((resolve) => setTimeout(resolve, failure ? RETRY_MS : POLL_MS));
  }
}

async function track(file) {
  if (!file || !info) return;
  const mine = new AbortController();
  leaveRecording(mine);
  say(`uploading ${file.name}`);
  try {
    if (file.size > info.limits.upload_bytes) throw new Error("it is larger than the service's limit");
    const query = new URLSearchParams({ view: 1, separate: 1, name: file.name });
    const { id } = await (await ask(`v1/jobs?${query}`, { method: "POST", body: file, signal: mine.signal })).json();
    sessionStorage.setItem("job", id);
    follow(id);
  } catch (error) {
    if (upload === mine) say(`${file.name}: ${error.message}`, true);
  }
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
  page.to_camera.hidden = !info.live;
  sessionStorage.setItem("token", token);
  if (asked.has("job")) {
    leaveRecording(new AbortController());
    follow(asked.get("job"));
  }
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
  leaveRecording(null);
  say("live");
};
page.play.onclick = () => (player.isPlaying ? pause() : play(page.seek.value > recording.seconds - 0.1 ? 0 : +page.seek.value));
page.listen.onchange = () => player.isPlaying && play(player.seconds);
page.overview.onclick = () => {
  pause();
  isOverview = true;
  show();
};
for (const [button, factor] of [[page.closer, 2], [page.wider, 0.5]]) {
  button.onclick = () => {
    zoom(factor);
    show();
  };
}
page.seek.oninput = () => moveTo(page.seek.value);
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
