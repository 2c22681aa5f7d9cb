// Plays a sound, and tells the time. With no sound, or no loudspeaker, the time still runs.

export class Player {
  isPlaying = false;
  #context = null;
  #node = null;
  #zero = 0;  // the page's time, in seconds, at which the sound's own time was 0

  get seconds() {
    return performance.now() / 1000 - this.#zero;
  }

  // `sound` has `samples` and their `rate`, or is null. This throws if the browser cannot play that rate.
  play(sound, fromSeconds) {
    this.pause();
    this.isPlaying = true;
    this.#zero = performance.now() / 1000 - fromSeconds;
    if (!sound) return;
    this.#context ??= new AudioContext();
    this.#context.resume();
    const buffer = new AudioBuffer({ length: sound.samples.length, sampleRate: sound.rate });
    buffer.copyToChannel(sound.samples, 0);
    this.#node = new AudioBufferSourceNode(this.#context, { buffer });
    this.#node.connect(this.#context.destination);
    this.#node.start(0, fromSeconds);
    this.#zero = performance.now() / 1000 - fromSeconds;
  }

  pause() {
    this.#node?.stop();
    this.#node = null;
    this.isPlaying = false;
  }
}
