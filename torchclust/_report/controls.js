// What the mouse, the keys and the buttons do. Whatever comes from the data is only ever set as text.

const FEWEST_BINS = 10, FEWEST_ROWS = 4;
const element = (id) => document.getElementById(id);

// A range that is scaled about one point and then moved, within zero and an end.
function changed([from, to], about, factor, shift, least, end) {
  const length = Math.min(Math.max((to - from) * factor, least), end);
  const start = Math.min(Math.max(about - ((about - from) * length) / (to - from) + shift, 0), end - length);
  return [start, start + length];
}

function status(scene) {
  const digits = Math.max(0, Math.ceil(-Math.log10((scene.span[1] - scene.span[0]) * scene.data.binWidth)) + 2);
  const [from, to] = scene.span.map((bin) => scene.seconds(bin).toFixed(digits));
  const rows = `rows ${Math.floor(scene.band[0]) + 1} to ${Math.ceil(scene.band[1])} of ${scene.rows}`;
  const more = scene.untraced ? ` Zoom into the rows for ${scene.untraced} more traces.` : "";
  return `${from} to ${to} s; ${rows}.${more}`;
}

function description(scene, x, y) {
  const { units, labels, probability, columns, independent, groupName } = scene.data;
  const row = Math.floor(scene.rowAt(y));
  const lines = [`unit ${units[row]}`];
  lines.push(labels[row] === independent ? "independent" : `${groupName} ${labels[row]}, probability ${probability[row]}`);
  if (scene.count < scene.data.leaves.length && labels[row] !== independent) lines.push(`group ${scene.groupOf(row).name}`);
  lines.push(...columns.map(([name, values]) => `${name}: ${values[row]}`));
  if (x >= LEFT) {
    const bin = scene.binAt(x);
    const trial = scene.data.trials.findLastIndex((first) => first <= bin);
    const within = (bin - scene.data.trials[trial]) * scene.data.binWidth;
    lines.push(trial < 0 ? `${scene.seconds(bin).toFixed(2)} s` : `trial ${trial}, ${within.toFixed(2)} s`);
  }
  return lines.join("\n");
}

function connect(scene) {
  const { canvas, data } = scene;
  const middle = ([from, to]) => (from + to) / 2;
  const isOnRows = (y) => y >= TOP && y < TOP + RASTER_HEIGHT;
  let isDue = false, dragged = null;

  function redraw() {
    if (isDue) return;
    isDue = true;
    requestAnimationFrame(() => {
      isDue = false;
      scene.draw();
      element("status").textContent = status(scene);
      element("level").value = element("count").textContent = scene.count;
    });
  }
  function inTime(factor, shift = 0, about = middle(scene.span)) {
    scene.span = changed(scene.span, about, factor, shift * (scene.span[1] - scene.span[0]), FEWEST_BINS, data.bins);
    redraw();
  }
  function inRows(factor, shift = 0, about = middle(scene.band)) {
    scene.band = changed(scene.band, about, factor, shift * (scene.band[1] - scene.band[0]), FEWEST_ROWS, scene.rows);
    redraw();
  }
  function reset() {
    scene.reset();
    redraw();
  }
  function regroup(count) {
    scene.regroup(count);
    redraw();
  }

  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    const factor = Math.exp(Math.max(-100, Math.min((event.deltaY || event.deltaX) * (event.deltaMode ? 30 : 1), 100)) / 400);
    if (event.shiftKey || event.offsetX < LEFT) inRows(factor, 0, scene.rowAt(Math.min(event.offsetY, TOP + RASTER_HEIGHT)));
    else if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) inTime(1, event.deltaX / scene.width);
    else inTime(factor, 0, scene.binAt(event.offsetX));
  }, { passive: false });
  canvas.addEventListener("pointerdown", ({ offsetX, offsetY, pointerId }) => {
    if (!isOnRows(offsetY) || offsetX >= LEFT) {
      dragged = [offsetX, offsetY];
      canvas.setPointerCapture(pointerId);
    } else if (offsetX <= TREE_WIDTH) {
      regroup(scene.levelAt(offsetX));
    } else {
      const { top, bottom } = scene.groupOf(scene.rowAt(offsetY));
      scene.band = [top, bottom];
      inRows(1);
    }
  });
  canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
    if (dragged) {
      inTime(1, (dragged[0] - offsetX) / scene.width);
      inRows(1, (dragged[1] - offsetY) / RASTER_HEIGHT);
      dragged = [offsetX, offsetY];
    }
    const tip = element("tip");
    tip.hidden = Boolean(dragged) || !isOnRows(offsetY) || offsetX <= TREE_WIDTH;
    if (tip.hidden) return;
    tip.textContent = description(scene, offsetX, offsetY);
    const isLate = offsetX > canvas.clientWidth / 2;
    Object.assign(tip.style, {
      top: `${canvas.offsetTop + offsetY + 14}px`,
      left: isLate ? "" : `${offsetX + 14}px`,
      right: isLate ? `${canvas.clientWidth - offsetX + 14}px` : "",
    });
  });
  for (const name of ["pointerup", "pointercancel"]) canvas.addEventListener(name, () => (dragged = null));
  canvas.addEventListener("pointerleave", () => (element("tip").hidden = true));
  canvas.addEventListener("dblclick", reset);

  const keys = {
    ArrowLeft: () => inTime(1, -0.2),
    ArrowRight: () => inTime(1, 0.2),
    ArrowUp: () => inRows(1, -0.2),
    ArrowDown: () => inRows(1, 0.2),
    "+": () => inTime(0.5),
    "-": () => inTime(2),
    Escape: reset,
  };
  canvas.addEventListener("keydown", (event) => {
    if (!Object.hasOwn(keys, event.key) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    keys[event.key]();
  });
  const buttons = { "time-in": keys["+"], "time-out": keys["-"], "rows-in": () => inRows(0.5), "rows-out": () => inRows(2), reset };
  for (const [id, action] of Object.entries(buttons)) element(id).addEventListener("click", action);
  element("levels").hidden = !data.merges.length;
  element("level").max = data.leaves.length;
  element("level").addEventListener("input", (event) => regroup(Number(event.target.value)));
  element("contrast").addEventListener("input", (event) => {
    scene.contrast = 2 ** Number(event.target.value);
    redraw();
  });
  window.addEventListener("resize", redraw);
  redraw();
}

// If anything fails before the last lines, as in an old browser, the still pictures stay.
const data = JSON.parse(element("viewer-data").textContent);
const raster = new Raster(await unpacked("viewer-raster"), data.labels.length, data.rasterColumns);
connect(new Scene(element("scene"), data, raster, await unpacked("viewer-traces")));
element("viewer").hidden = false;
element("stills").hidden = true;
