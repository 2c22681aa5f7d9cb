// Plays a sound that is fetched a chunk at a time, and tells the time. With no sound or loudspeaker, the time still runs.

const CHUNK_S = 10, AHEAD_S = 4;

export class Player {
  #context = null;
  #playing = null;  // its `zero` is the page's time, in seconds, at which the sound's own time was 0

  get isPlaying() {
    return this.#playing !== null;
  }

  get seconds() {
    const { from, zero } = this.#playing;
    return zero === null ? from : performance.now() / 1000 - zero;
  }

  // `fetchSound(start, end)` gives `samples` and their `rate`, or null. This rejects if the sound cannot be played.
  async play(fetchSound, from) {
    this.pause();
    const mine = this.#playing = { from, zero: null, nodes: [] };
    this.#context ??= new AudioContext();
    this.#context.resume();
    let contextZero = null;
    for (let start = from - from % CHUNK_S; this.#playing === mine; start += CHUNK_S) {
      const sound = await fetchSound(start, start + CHUNK_S).finally(() => (mine.zero ??= performance.now() / 1000 - from));
      if (!sound || this.#playing !== mine) return;
      contextZero ??= this.#context.currentTime - from;
      const buffer = new AudioBuffer({ length: sound.samples.length, sampleRate: sound.rate });
      buffer.copyToChannel(sound.samples, 0);
      const node = new AudioBufferSourceNode(this.#context, { buffer });
      node.connect(this.#context.destination);
      const late = Math.max(from, this.#context.currentTime - contextZero, start) - start;
      node.start(Math.max(contextZero + start + late, 0), late);
      mine.nodes = [...mine.nodes.slice(-1), node];
      await new Promise((resolve) => setTimeout(resolve, 1000 * (start + CHUNK_S - AHEAD_S - this.seconds)));
    }
  }

  pause() {
    this.#playing?.nodes.forEach((node) => node.stop());
    this.#playing = null;
  }
}
