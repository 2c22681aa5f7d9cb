// The room from above, or the sphere as a disc with +z in its middle; and the channels' levels.

const INK = "#98a4b3", BRIGHT = "#dde3ea", GRID = "#ffffff1c", MARGIN = 44, RADIANS = Math.PI / 180;

function fitted(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textAlign = "center";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

function line(pen, points, colour, width = 1) {
  pen.beginPath();
  points.forEach((point) => pen.lineTo(...point));
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.stroke();
}

function dot(pen, [x, y], radius, colour) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fillStyle = colour;
  pen.fill();
}

function label(pen, text, [x, y], colour = INK) {
  pen.fillStyle = colour;
  pen.fillText(text, x, y);
}

const ring = (at) => Array.from({ length: 49 }, (_, i) => at(Math.cos(i * Math.PI / 24), Math.sin(i * Math.PI / 24)));

function roomView(info, width, height) {
  const [low, high] = info.region, corners = [low, high, ...info.microphones];
  const [left, right, bottom, top] = [0, 1].flatMap(
    (axis) => [Math.min, Math.max].map((pick) => pick(...corners.map((point) => point[axis]))));
  const scale = Math.min((width - 2 * MARGIN) / (right - left || 1), (height - 2 * MARGIN) / (top - bottom || 1));
  const at = ([x, y]) => [width / 2 + (x - (left + right) / 2) * scale, height / 2 - (y - (bottom + top) / 2) * scale];
  const step = [0.1, 0.25, 0.5, 1, 2, 5, 10, 50].find((metres) => metres * scale > 60) ?? 100;
  const ticks = (axis) => Array.from({ length: Math.floor(high[axis] / step) - Math.ceil(low[axis] / step) + 1 },
                                     (_, i) => +((Math.ceil(low[axis] / step) + i) * step).toFixed(2));
  return {
    outline: [[low[0], low[1]], [high[0], low[1]], [high[0], high[1]], [low[0], high[1]], [low[0], low[1]]].map(at),
    place: (item) => at(item.position),
    microphone: at,
    numberAt: (place) => outwards(place, width, height, -16),
    doubt: ({ position: [x, y], std }) => ring((cos, sin) => at([x + 2 * std[0] * cos, y + 2 * std[1] * sin])),
    grid(pen) {
      for (const x of ticks(0)) {
        line(pen, [at([x, low[1]]), at([x, high[1]])], GRID);
        label(pen, `${x} m`, at([x, low[1] - 16 / scale]));
      }
      for (const y of ticks(1)) {
        line(pen, [at([low[0], y]), at([high[0], y])], GRID);
        label(pen, `${y} m`, at([low[0] - 24 / scale, y]));
      }
    },
  };
}

function discView(info, width, height) {
  const radius = Math.max(Math.min(width, height) / 2 - MARGIN, 1), reach = info.disc_reach_deg;
  const at = (azimuth, elevation) => {
    const out = radius * (90 - elevation) / reach;
    return [width / 2 + out * Math.cos(azimuth * RADIANS), height / 2 - out * Math.sin(azimuth * RADIANS)];
  };
  const circle = (elevation) => ring((cos, sin) => at(Math.atan2(sin, cos) / RADIANS, elevation));
  const centre = [0, 1].map((axis) => info.microphones.reduce((sum, one) => sum + one[axis], 0) / info.microphones.length);
  const size = Math.max(...info.microphones.map(([x, y]) => Math.hypot(x - centre[0], y - centre[1]))) / (0.15 * radius) || 1;
  return {
    outline: circle(90 - reach),
    place: (item) => at(item.azimuth_deg, item.elevation_deg),
    microphone: ([x, y]) => [width / 2 + (x - centre[0]) / size, height / 2 - (y - centre[1]) / size],
    numberAt: (place) => outwards(place, width, height, 11),
    doubt: ({ azimuth_deg: azimuth, elevation_deg: elevation, std }) => ring((cos, sin) => at(
      azimuth + 2 * std[0] * cos / Math.max(Math.cos(elevation * RADIANS), 0.05), elevation + 2 * std[1] * sin)),
    grid(pen) {
      for (let azimuth = -150; azimuth <= 180; azimuth += 30) {
        line(pen, [at(azimuth, 90), at(azimuth, 90 - reach)], GRID);
        label(pen, `${azimuth}\u00b0`, at(azimuth, 90 - reach * (1 + 22 / radius)));
      }
      for (let elevation = 60; elevation > 90 - reach; elevation -= 30) {
        line(pen, circle(elevation), GRID);
        label(pen, `${elevation}\u00b0`, at(105, elevation));
      }
    },
  };
}

function drawHeat(pen, { width, height, pixels }, outline) {
  const image = new ImageData(width, height), sheet = new OffscreenCanvas(width, height);
  [...atob(pixels)].forEach((byte, i) => {
    const heat = byte.charCodeAt(0) / 255;
    image.data.set([255, 60 + 160 * heat ** 3, 40, 215 * heat ** 2], 4 * i);
  });
  sheet.getContext("2d").putImageData(image, 0, 0);
  const [xs, ys] = [0, 1].map((axis) => outline.map((point) => point[axis]));
  const [left, top] = [Math.min(...xs), Math.min(...ys)];
  pen.save();
  line(pen, outline, INK);
  pen.clip();
  pen.imageSmoothingQuality = "high";
  pen.drawImage(sheet, left, top, Math.max(...xs) - left, Math.max(...ys) - top);
  pen.restore();
}

// A number is left out where it would cover another.
function drawMicrophones(pen, places, numberAt) {
  const numbered = [];
  places.forEach((place, number) => {
    pen.fillStyle = BRIGHT;
    pen.fillRect(place[0] - 2, place[1] - 2, 4, 4);
    const [x, y] = numberAt(place), room = 6 + 7 * String(number).length;
    if (numbered.some((other) => Math.abs(other[0] - x) < room && Math.abs(other[1] - y) < 12)) return;
    numbered.push([x, y]);
    label(pen, number, [x, y], BRIGHT);
  });
}

// A point moved by so many pixels away from the middle of the picture.
function outwards([x, y], width, height, pixels) {
  const angle = Math.atan2(y - height / 2, x - width / 2);
  return [x + pixels * Math.cos(angle), y + pixels * Math.sin(angle)];
}

function drawStage(canvas, info, heat) {
  const { pen, width, height } = fitted(canvas), view = (info.region ? roomView : discView)(info, width, height);
  if (heat) drawHeat(pen, heat, view.outline);
  view.grid(pen);
  line(pen, view.outline, INK, 1.5);
  drawMicrophones(pen, info.microphones.map(view.microphone), view.numberAt);
  return { pen, view };
}

// A dot for each turn, which is larger the longer it lasts. A source's name stands at its longest turn.
export function drawOverview(canvas, info, recording, colourOf) {
  const { pen, view } = drawStage(canvas, info), longest = new Map(), length = (turn) => turn.end - turn.start;
  pen.globalAlpha = 0.55;
  for (const turn of recording.turns.toSorted((a, b) => length(a) - length(b))) {
    dot(pen, view.place(turn), Math.min(3 + 4 * Math.sqrt(length(turn)), 14), colourOf(turn.source));
    longest.set(turn.source, view.place(turn));
  }
  pen.globalAlpha = 1;
  pen.font = "bold 13px system-ui, sans-serif";
  for (const [source, [x, y]] of longest) label(pen, recording.nameOf(source), [x, y - 22], colourOf(source));
}

// `frames` are the last few seconds, the one to show last.
export function drawMap(canvas, info, frames, colourOf) {
  const frame = frames.at(-1), { pen, view } = drawStage(canvas, info, frame?.heat);
  frame?.detections.forEach((one) => dot(pen, view.place(one), 2, "#ffffffb0"));
  for (const track of frame?.tracks ?? []) {
    const colour = colourOf(track.source), [x, y] = view.place(track);
    pen.globalAlpha = track.active ? 1 : 0.5;
    line(pen, frames.flatMap((past) => past.tracks.filter((one) => one.id === track.id).map(view.place)), colour, 2);
    line(pen, view.doubt(track), colour, 1.5);
    dot(pen, [x, y], 4, colour);
    dot(pen, [x + 14, y - 14], 9, "#11151ad0");
    label(pen, track.source, [x + 14, y - 14], colour);
  }
}

export function drawLevels(canvas, levels) {
  const { pen, width, height } = fitted(canvas), pitch = width / levels.length, floor = height - 16;
  levels.forEach((level, channel) => {
    const tall = Math.max(floor * Math.min(1 + level / 90, 1), 2);
    pen.fillStyle = level > -6 || level <= -119 ? "#ff8f85" : "#4cc2ff";
    pen.fillRect(channel * pitch, floor - tall, pitch * 0.8, tall);
    if (channel % Math.ceil(levels.length / (levels.length > 16 ? 8 : 16)) === 0) {
      label(pen, channel, [Math.max((channel + 0.4) * pitch, 5), height - 6]);
    }
  });
}
