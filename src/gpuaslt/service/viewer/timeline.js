// Who spoke when: a lane for each source, with a button for each turn.

const TICK_STEPS_S = [0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600], MOST_TICKS = 6;

function element(tag, className, textContent = "") {
  return Object.assign(document.createElement(tag), { className, textContent });
}

function lane(name, children) {
  const row = element("div", "lane"), strip = element("div", "strip");
  strip.append(...children);
  row.append(element("span", "name", name), strip);
  return row;
}

// `onTurn` is called with the turn that was clicked.
export function drawTimeline(timeline, recording, colourOf, onTurn) {
  const percent = (seconds) => `${100 * seconds / recording.seconds}%`;
  const button = (turn) => {
    const one = element("button", "turn");
    one.title = one.ariaLabel = `source ${turn.source}, ${turn.start.toFixed(1)} to ${turn.end.toFixed(1)} s`;
    Object.assign(one.style, { left: percent(turn.start), width: percent(turn.end - turn.start) });
    one.style.background = colourOf(turn.source);
    one.onclick = () => onTurn(turn);
    return one;
  };
  const lanes = recording.sources.map((source) => {
    const row = lane(`source ${source}`, recording.turns.filter((turn) => turn.source === source).map(button));
    row.style.color = colourOf(source);
    return row;
  });
  const step = TICK_STEPS_S.find((seconds) => recording.seconds / seconds <= MOST_TICKS) ?? recording.seconds;
  const ticks = Array.from({ length: Math.ceil(0.95 * recording.seconds / step) }, (_, i) => {
    const tick = element("span", "tick", step < 60 ? `${i * step} s` : `${i * step / 60} min`);
    tick.style.left = percent(i * step);
    return tick;
  });
  timeline.replaceChildren(...lanes, lane("", ticks));
}

export function moveCursor(timeline, share) {
  timeline.style.setProperty("--cursor", `${100 * share}%`);
}
