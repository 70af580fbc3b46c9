// Drawing the viewer: the tree, the raster, the traces under it, and the time axis. Time is counted in bins.

const TREE_WIDTH = 110, LEFT = 160, TOP = 10, RASTER_HEIGHT = 440, TRACE_HEIGHT = 30, AXIS_HEIGHT = 42;
const MOST_TRACES = 12, MOST_SIGNALS = 4, COLUMN_PIXELS = 2;
const INK = "#1d2430", GREY = "#8a93a3";

class Scene {
  constructor(canvas, data, raster, traces) {
    Object.assign(this, { canvas, data, raster, traces, contrast: 1 });
    this.context = canvas.getContext("2d");
    this.rows = data.labels.length;
    this.signals = data.signals.slice(0, MOST_SIGNALS);
    this.slots = data.hasActivity ? Math.min(data.leaves.length, MOST_TRACES) : 0;
    this.height = TOP + RASTER_HEIGHT + TRACE_HEIGHT * (this.slots + this.signals.length) + AXIS_HEIGHT + 8;
    this.reset();
    this.regroup(data.leaves.length);
  }

  reset() {
    this.span = [0, this.data.bins];
    this.band = [0, this.rows];
  }

  get width() { return Math.max(this.canvas.clientWidth - LEFT - 12, 50); }
  x(bin) { return LEFT + ((bin - this.span[0]) / (this.span[1] - this.span[0])) * this.width; }
  y(row) { return TOP + ((row - this.band[0]) / (this.band[1] - this.band[0])) * RASTER_HEIGHT; }
  binAt(x) { return this.span[0] + ((x - LEFT) / this.width) * (this.span[1] - this.span[0]); }
  rowAt(y) { return this.band[0] + ((y - TOP) / RASTER_HEIGHT) * (this.band[1] - this.band[0]); }
  seconds(bin) { return this.data.start + bin * this.data.binWidth; }

  // The tree has a merge at each step leftward, so that every level can be clicked.
  treeX(merges) { return TREE_WIDTH - (merges / this.data.leaves.length) * (TREE_WIDTH - 4); }
  levelAt(x) { return this.data.leaves.length - Math.floor(((TREE_WIDTH - x) / (TREE_WIDTH - 4)) * this.data.leaves.length); }

  // Groups are runs of rows, since those are sorted along the tree. They are named as by fit.cut(count).
  regroup(count) {
    const { labels, leaves, cuts, colours, independent } = this.data;
    this.count = cuts.length ? Math.min(Math.max(count, 1), leaves.length) : leaves.length;
    this.groups = [];
    labels.forEach((label, row) => {
      const number = cuts.length ? cuts[this.count - 1][label] : label;
      if (this.groups.at(-1)?.number !== number) {
        const isNone = label === independent;
        const colour = isNone ? "#bfbfbf" : colours[number % colours.length];
        this.groups.push({ number, isNone, name: isNone ? "none" : String(number), colour, top: row, sizes: new Map() });
      }
      const group = this.groups.at(-1);
      group.bottom = row + 1;
      group.sizes.set(label, (group.sizes.get(label) ?? 0) + 1);
    });
  }

  groupOf(row) { return this.groups.find((group) => row < group.bottom); }

  line(points, colour, width = 1) {
    const context = Object.assign(this.context, { strokeStyle: colour, lineWidth: width });
    context.beginPath();
    let isDown = false;
    for (const [x, y] of points) {
      if (!Number.isNaN(y)) context[isDown ? "lineTo" : "moveTo"](x, y);
      isDown = !Number.isNaN(y);
    }
    context.stroke();
  }

  text(words, x, y, align, colour = INK) {
    Object.assign(this.context, { textAlign: align, textBaseline: "middle", fillStyle: colour }).fillText(words, x, y);
  }

  within(left, top, width, height, draw) {
    this.context.save();
    this.context.beginPath();
    this.context.rect(left, top, width, height);
    this.context.clip();
    draw();
    this.context.restore();
  }

  drawRaster() {
    const per = this.data.binsPerColumn;
    const columns = this.span.map((bin) => bin / per);
    const found = this.raster.averaged(columns, this.band, this.width / COLUMN_PIXELS, RASTER_HEIGHT);
    const [left, right] = found.columns.map((column) => this.x(column * per));
    const [top, bottom] = found.rows.map((row) => this.y(row));
    this.context.imageSmoothingEnabled = false;
    this.context.drawImage(painted(found, this.contrast), left, top, right - left, bottom - top);
  }

  drawGroups() {
    let last = -Infinity;
    for (const { top, bottom, colour, name } of this.groups) {
      const [upper, lower] = [Math.max(this.y(top), TOP), Math.min(this.y(bottom), TOP + RASTER_HEIGHT)];
      if (lower <= upper) continue;
      Object.assign(this.context, { fillStyle: colour }).fillRect(LEFT - 12, upper, 10, lower - upper);
      if (top) this.line([[LEFT, this.y(top)], [LEFT + this.width, this.y(top)]], "#d6272880", 0.7);
      if ((upper + lower) / 2 - last < 12) continue;
      last = (upper + lower) / 2;
      this.text(name, LEFT - 16, last, "right");
    }
  }

  drawTree() {
    const { leaves, merges, labels } = this.data;
    if (!merges.length) return;
    const nodes = leaves.map((label) => {
      const [top, bottom] = [labels.indexOf(label), labels.lastIndexOf(label) + 1];
      return { x: TREE_WIDTH + 12, y: this.y((top + bottom) / 2), top };
    });
    const made = leaves.length - this.count;
    merges.forEach(([first, second], index) => {
      const [a, b, x] = [nodes[first], nodes[second], this.treeX(index + 1)];
      nodes.push({ x, y: (a.y + b.y) / 2, top: a.top });
      const colour = index < made ? this.groupOf(a.top).colour : GREY;
      this.line([[a.x, a.y], [x, a.y], [x, b.y], [b.x, b.y]], colour, index < made ? 2 : 1);
    });
    this.context.setLineDash([4, 4]);
    this.line([TOP, TOP + RASTER_HEIGHT].map((y) => [this.treeX(made + 0.5), y]), INK);
    this.context.setLineDash([]);
  }

  // The weighted mean of some stored traces. Each pixel shows its lowest and highest value, so no brief event is lost.
  drawTrace(weights, slot, name, colour) {
    const { points, binsPerPoint, ranges } = this.data.traces;
    const first = Math.max(Math.floor(this.span[0] / binsPerPoint) - 1, 0);
    const values = new Float32Array(Math.min(Math.ceil(this.span[1] / binsPerPoint) + 1, points) - first);
    const total = weights.reduce((sum, [, weight]) => sum + weight, 0);
    let [low, high] = [0, 0];
    for (const [index, weight] of weights) {
      const [least, most] = ranges[index].map((end) => (end * weight) / total);
      [low, high] = [low + least, high + most];
      for (let i = 0; i < values.length; i++) {
        const stored = this.traces[index * points + first + i];
        values[i] += stored === UNOBSERVED ? NaN : least + ((most - least) * stored) / (UNOBSERVED - 1);
      }
    }
    const bottom = TOP + RASTER_HEIGHT + 8 + (slot + 1) * TRACE_HEIGHT;
    const each = Math.max(1, Math.floor(values.length / this.width));
    const path = [];
    for (let i = 0; i < values.length; i += each) {
      const some = values.subarray(i, i + each);
      const x = this.x((first + i + some.length / 2) * binsPerPoint);
      for (const value of [Math.min(...some), Math.max(...some)]) {
        path.push([x, bottom - 1 - ((TRACE_HEIGHT - 2) * (value - low)) / (high - low || 1)]);
      }
    }
    this.within(LEFT, 0, this.width, this.height, () => this.line(path, colour));
    this.text(name.slice(0, 22), LEFT - 16, bottom - TRACE_HEIGHT / 2, "right", colour);
  }

  drawTraces() {
    const size = ({ top, bottom }) => Math.min(bottom, this.band[1]) - Math.max(top, this.band[0]);
    const inView = this.groups.filter((group) => !group.isNone && size(group) > 0);
    const largest = [...inView].sort((a, b) => size(b) - size(a)).slice(0, this.slots);
    this.traced = inView.filter((group) => largest.includes(group));
    this.untraced = this.slots && inView.length - largest.length;
    this.signals.forEach((name, k) => this.drawTrace([[this.data.leaves.length + k, 1]], k, name, INK));
    this.traced.forEach(({ sizes, name, colour }, slot) => {
      const weights = [...sizes].map(([label, weight]) => [this.data.leaves.indexOf(label), weight]);
      this.drawTrace(weights, this.signals.length + slot, name, colour);
    });
  }

  drawTimes() {
    const bottom = this.height - AXIS_HEIGHT;
    const [from, to] = this.span.map((bin) => this.seconds(bin));
    const rough = ((to - from) * 90) / this.width;
    const step = [1, 2, 5, 10].map((k) => k * 10 ** Math.floor(Math.log10(rough))).find((each) => each >= rough);
    this.line([[LEFT, bottom], [LEFT + this.width, bottom]], GREY);
    for (let tick = Math.ceil(from / step); tick * step <= to; tick++) {
      const x = this.x((tick * step - this.data.start) / this.data.binWidth);
      this.line([[x, bottom], [x, bottom + 5]], GREY);
      this.text(String(Number((tick * step).toPrecision(10))), x, bottom + 14, "center");
    }
    this.text(this.data.axis, LEFT + this.width / 2, bottom + 32, "center");
    // Events and the starts of trials: ticks above the raster, or lines where there is room for them.
    for (const [bins, colour] of [[this.data.trials, "#1f77b470"], [this.data.events, "#2ca02c90"]]) {
      const shown = bins.filter((bin) => bin >= this.span[0] && bin <= this.span[1]);
      const end = shown.length < this.width / 30 ? bottom : TOP;
      for (const bin of shown.length < this.width ? shown : []) this.line([[this.x(bin), 0], [this.x(bin), end]], colour);
    }
  }

  draw() {
    const ratio = window.devicePixelRatio || 1;
    this.canvas.style.height = `${this.height}px`;
    Object.assign(this.canvas, { width: this.canvas.clientWidth * ratio, height: this.height * ratio });
    this.context.scale(ratio, ratio);
    this.context.font = "12px system-ui, sans-serif";
    this.within(LEFT, TOP, this.width, RASTER_HEIGHT, () => this.drawRaster());
    this.within(0, TOP, LEFT + this.width, RASTER_HEIGHT, () => {
      this.drawGroups();
      this.drawTree();
    });
    this.drawTraces();
    this.drawTimes();
  }
}
