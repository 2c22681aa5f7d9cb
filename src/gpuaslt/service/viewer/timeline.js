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

function ticksOf({ start, seconds }, place) {
  const step = TICK_STEPS_S.find((one) => seconds / one <= MOST_TICKS) ?? seconds, ticks = [];
  for (let time = Math.ceil(start / step) * step; time < start + 0.95 * seconds; time += step) {
    const clock = `${Math.floor(time / 60)}:${time % 60 < 10 ? "0" : ""}${time % 60}`;
    ticks.push(element("span", "tick", start + seconds < 60 ? `${time} s` : clock));
    ticks.at(-1).style.left = place(time);
  }
  return ticks;
}

// `span` has the `start` and the `seconds` that are shown. `onTurn` is called with the turn that was clicked.
export function drawTimeline(timeline, recording, span, colourOf, onTurn) {
  const percent = (seconds) => `${100 * seconds / span.seconds}%`, place = (time) => percent(time - span.start);
  const button = (turn) => {
    const one = element("button", "turn");
    one.title = one.ariaLabel = `${recording.nameOf(turn.source)}, ${turn.start.toFixed(1)} to ${turn.end.toFixed(1)} s`;
    Object.assign(one.style, { left: place(turn.start), width: percent(turn.end - turn.start) });
    one.style.background = colourOf(turn.source);
    one.onclick = () => onTurn(turn);
    return one;
  };
  const shown = recording.turns.filter((turn) => turn.end > span.start && turn.start < span.start + span.seconds);
  const lanes = recording.sources.map((source) => {
    const row = lane(recording.nameOf(source), shown.filter((turn) => turn.source === source).map(button));
    row.style.color = colourOf(source);
    return row;
  });
  timeline.replaceChildren(...lanes, lane("", ticksOf(span, place)));
}

export function moveCursor(timeline, share) {
  timeline.style.setProperty("--cursor", `${100 * share}%`);
}
