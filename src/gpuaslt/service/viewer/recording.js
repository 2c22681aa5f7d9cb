// What the service has said of one uploaded file: its frames, its turns, and its sound.

const MOST_SAMPLES = 2 ** 27;  // of sound, over all sources: half a gigabyte
const VIEWER_FIELDS = ["audio", "turns", "sample_rate", "heat", "levels_db", "checks"];
export const MICROPHONE = 0;  // in place of a source's number

function decoded(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

export class Recording {
  frames = [];
  turns = [];
  upload = new AbortController();
  isSoundCut = false;
  #pieces = [];
  #samples = 0;
  #sourceOfTrack = new Map([[0, MICROPHONE]]);

  constructor(name) {
    this.name = name;
  }

  add({ audio = [], ...frame }) {
    this.frames.push(frame);
    this.turns.push(...frame.turns);
    for (const track of frame.tracks) this.#sourceOfTrack.set(track.id, track.source);
    this.isSoundCut ||= this.#samples > MOST_SAMPLES;
    for (const { id, start, f32le } of this.isSoundCut ? [] : audio) {
      const samples = decoded(f32le);
      this.#pieces.push({ source: this.#sourceOfTrack.get(id), start, samples });
      this.#samples += samples.length;
    }
  }

  get seconds() {
    return this.frames.at(-1)?.time ?? 0;
  }

  get sources() {
    return [...new Set(this.turns.map((turn) => turn.source))].sort((a, b) => a - b);
  }

  // The number of the first frame at or after that time.
  frameAt(seconds) {
    const found = this.frames.findIndex((frame) => frame.time >= seconds);
    return found < 0 ? this.frames.length - 1 : found;
  }

  // One source's sound, or the microphone's, as loud as it can be played. Null if there is none.
  sound(source) {
    const pieces = this.#pieces.filter((piece) => piece.source === source);
    const length = pieces.reduce((end, piece) => Math.max(end, piece.start + piece.samples.length), 0);
    if (!length) return null;
    const samples = new Float32Array(length);
    // A new track looks back for its first word. Where it overlaps the one before, that one is kept.
    pieces.reverse().forEach((piece) => samples.set(piece.samples, piece.start));
    const peak = samples.reduce((highest, sample) => Math.max(highest, Math.abs(sample)), 1e-9);
    return { samples: samples.map((sample) => 0.8 * sample / peak), rate: this.frames[0].sample_rate };
  }

  // The text of a download.
  file(ending) {
    const lines = { jsonl: () => this.#jsonLines(), rttm: () => this.#rttmLines(), csv: () => this.#csvLines() };
    return lines[ending]().map((line) => `${line}\n`).join("");
  }

  get stem() {
    return this.name.replace(/\.[^.]*$/, "").replace(/[^\p{L}\p{N}_.+-]+/gu, "_") || "audio";
  }

  #jsonLines() {
    const plain = (frame) => Object.fromEntries(Object.entries(frame).filter(([name]) => !VIEWER_FIELDS.includes(name)));
    return this.frames.map((frame) => JSON.stringify(plain(frame)));
  }

  #rttmLines() {
    return this.turns.map(({ source, start, end }) =>
      `SPEAKER ${this.stem} 1 ${start.toFixed(3)} ${(end - start).toFixed(3)} <NA> <NA> source-${source} <NA> <NA>`);
  }

  #csvLines() {
    const rows = this.turns.toSorted((a, b) => a.start - b.start).map((turn) =>
      [turn.source, turn.start, turn.end, ...(turn.position ?? ["", "", ""]), turn.azimuth_deg, turn.elevation_deg]);
    return ["source,start,end,x,y,z,azimuth_deg,elevation_deg", ...rows.map((row) => row.join(","))];
  }
}
