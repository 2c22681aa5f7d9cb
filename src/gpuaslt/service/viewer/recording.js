// One of the service's jobs. The page holds its turns, and fetches frames and sound a stretch at a time.

const STRETCH_S = 20, TRAIL_S = 5, STRETCHES_KEPT = 3, WAV_HEADER_BYTES = 44, RATE_AT_BYTE = 24;
export const MICROPHONE = 0;  // in place of a source's number

// A spreadsheet would take a cell that starts with one of these signs for a formula.
const textCell = (text) => `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;

export class Recording {
  status = null;
  turns = [];
  #stretches = new Map();
  #names;

  // `ask` fetches a route of the service, and throws its refusal.
  constructor(id, ask) {
    Object.assign(this, { id, ask, path: `v1/jobs/${encodeURIComponent(id)}` });
    this.#names = JSON.parse(localStorage.getItem(this.path) ?? "{}");
  }

  async refresh() {
    const status = await (await this.ask(this.path)).json();
    if (status.state === "done") this.turns = await (await this.ask(`${this.path}/turns`)).json();
    this.status = status;
  }

  delete() {
    localStorage.removeItem(this.path);
    this.ask(this.path, { method: "DELETE" }).catch(() => {});  // it expires in any case
  }

  get seconds() {
    return this.status?.seconds ?? 0;
  }

  get sources() {
    return [...new Set(this.turns.map((turn) => turn.source))].sort((a, b) => a - b);
  }

  get stem() {
    return this.status.name.replace(/\.[^.]*$/, "").replace(/[^\p{L}\p{M}\p{N}_.+-]+/gu, "_") || "audio";
  }

  nameOf(source) {
    return this.#names[source] || `source ${source}`;
  }

  rename(source, name) {
    this.#names[source] = name.trim();
    localStorage.setItem(this.path, JSON.stringify(this.#names));
  }

  // The frames of the last few seconds up to that time.
  async framesUntil(seconds) {
    const number = Math.floor(seconds / STRETCH_S);
    if (!this.#stretches.has(number)) this.#stretches.set(number, this.#fetchStretch(number));
    const frames = this.#stretches.get(number);
    for (const old of [...this.#stretches.keys()].slice(0, -STRETCHES_KEPT)) this.#stretches.delete(old);
    return (await frames).filter((frame) => frame.time <= seconds && frame.time > seconds - TRAIL_S);
  }

  async #fetchStretch(number) {
    const span = { view: 1, start: Math.max(number * STRETCH_S - TRAIL_S, 0), end: (number + 1) * STRETCH_S };
    try {
      const text = await (await this.ask(`${this.path}/result?${new URLSearchParams(span)}`)).text();
      return text.split("\n").filter(Boolean).map((line) => JSON.parse(line));
    } catch (error) {
      this.#stretches.delete(number);
      throw error;
    }
  }

  // A stretch of one source's sound, or of the microphone's, as loud as it can be played. Null if there is none.
  async sound(source, start, end) {
    const peak = this.status.peaks[source];
    if (!peak || start >= this.seconds) return null;
    const wav = await (await this.ask(`${this.path}/audio?${new URLSearchParams({ source, start, end })}`)).arrayBuffer();
    const samples = new Float32Array(wav, WAV_HEADER_BYTES).map((sample) => 0.8 * sample / peak);
    return samples.length ? { samples, rate: new DataView(wav).getUint32(RATE_AT_BYTE, true) } : null;
  }

  turnsAsCsv() {
    const rows = this.turns.map((turn) => [
      turn.source, turn.start, turn.end, ...(turn.position ?? ["", "", ""]), turn.azimuth_deg, turn.elevation_deg,
      turn.confidence, textCell(this.nameOf(turn.source))]);
    const heading = "source,start,end,x,y,z,azimuth_deg,elevation_deg,confidence,name";
    return [heading, ...rows].map((row) => `${row}\n`).join("");
  }
}
