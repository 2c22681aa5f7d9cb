// The live device's sound map, over the picture of the browser's own camera.

const OCTAVES_HZ = [500, 1000, 2000, 4000, 8000], STEPS_PER_DB = 4, RETRY_MS = 1000;
const FALL_DB = 0.2;  // of the colours' top in each frame, so that a pause stays dark
const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((element) => [element.id, element]));
const token = sessionStorage.getItem("token") ?? "";
let socket = null, top = -Infinity, cameraNote = "", arrivals = [];

function say(text, isError = false) {
  page.status.textContent = text;
  page.status.classList.toggle("error", isError);
}

function draw({ width, height, top_db: peak, pixels }) {
  top = Math.max(peak, top - FALL_DB);
  const image = new ImageData(width, height), below = atob(pixels), range = Math.max(+page.range.value, 1);
  for (let i = 0; i < below.length; i++) {
    const heat = 1 - (top - peak + below.charCodeAt(i) / STEPS_PER_DB) / range;
    if (heat > 0) image.data.set([120 + 300 * heat, 400 * heat - 150, 140 - 140 * heat, 220 * Math.sqrt(heat)], 4 * i);
  }
  Object.assign(page.overlay, { width, height }).getContext("2d").putImageData(image, 0, 0);
  const now = performance.now();
  arrivals = [...arrivals.filter((time) => time > now - 2000), now];
  say(`peak ${peak.toFixed(0)} dB re full scale, ${Math.round(arrivals.length / 2)} frames a second${cameraNote}`);
}

function connect() {
  const hertz = +page.band.value, { videoWidth, videoHeight } = page.video;
  const query = new URLSearchParams({
    token,
    band: `${hertz / Math.SQRT2}:${hertz * Math.SQRT2}`,
    fov: page.fov.value,
    align: `${+page.right.value},${+page.up.value}`,
    aspect: videoWidth / videoHeight || 4 / 3,
  });
  if (page.distance.value) query.set("distance", page.distance.value);
  socket?.close();
  top = -Infinity;
  const mine = socket = new WebSocket(new URL(`../v1/camera?${query}`, location.href).href.replace(/^http/, "ws"));
  let isRefused = false;
  mine.onmessage = ({ data }) => {
    const frame = JSON.parse(data);
    isRefused = Boolean(frame.error);
    if (socket === mine) isRefused ? say(frame.error, true) : draw(frame);
  };
  mine.onclose = () => {
    if (socket !== mine || isRefused) return;
    say("the service does not answer, or needs its token; trying again", true);
    setTimeout(() => socket === mine && connect(), RETRY_MS);
  };
}

page.band.append(...OCTAVES_HZ.map((hertz) => new Option(`${hertz} Hz`, hertz, false, hertz === 4000)));
page.view.onchange = ({ target }) => target !== page.range && connect();
page.view.onsubmit = (event) => event.preventDefault();
page.video.onloadedmetadata = connect;
connect();
try {
  page.video.srcObject = await navigator.mediaDevices.getUserMedia({ video: true });
} catch {
  cameraNote = "; no camera, which needs your permission, and HTTPS or localhost";
}
