
// Draws pictures with plotly.js. It reads tags in its titles, so it is never given a name of the user's.
//
// A picture has a title, `values` at the nodes or `onPieces`, and `colours`. It may have `vectors` (`axial` ones),
// `moved` points, a `mark`, `sensors` (points), a `cut`, a `height` and, in 1D, a `reference` curve.

const INK = "#1f2933", GREY = "#9aa5b1", BLUE = "#2166ac";
const FEW_SENSORS = 60;
const HAS_WEBGL = Boolean(document.createElement("canvas").getContext("webgl"));
const NUMBERS = { exponentformat: "e", zeroline: false, gridcolor: "#eef1f4" };

function plot(element, traces, title, height, layout) {
  const buttons = layout.scene ? ["tableRotation", "zoom3d", "pan3d", "resetCameraLastSave3d"] : ["zoom2d", "pan2d", "resetScale2d"];
  element.style.height = `${height}px`;
  const common = {
    title: { text: title, font: { size: 14 }, x: 0.01, xanchor: "left" }, font: { family: "system-ui, sans-serif", color: INK },
    height, margin: { l: 60, r: 20, t: 40, b: 45 }, showlegend: false, uirevision: "kept",
  };
  const config = { displaylogo: false, responsive: true, scrollZoom: false, modeBarButtons: [["toImage", ...buttons]] };
  return Plotly.react(element, traces, { ...common, ...layout }, config);
}

const axisNamed = (text, more = {}) => ({ ...NUMBERS, title: { text, standoff: 6 }, ...more });

function colourBar({ low, high, log }) {
  const bar = { thickness: 14, len: 0.85, outlinewidth: 0, exponentformat: "e" };
  const tickvals = range(5).map((k) => low + (k * (high - low)) / 4);
  return log ? { ...bar, tickvals, ticktext: tickvals.map((value) => short(10 ** value)) } : bar;
}

// What colours a trace. Heat maps call the limits z, and the others c.
const coloured = (colours, letter = "c") => ({
  colorscale: colours.scale, [`${letter}min`]: colours.low, [`${letter}max`]: colours.high, colorbar: colourBar(colours), showscale: !colours.bare,
});

function lineTrace(lines, dim, color, width) {
  const [x, y, z] = strokes(lines, dim);
  return { type: dim === 3 ? "scatter3d" : "scatter", mode: "lines", x, y, z, line: { color, width }, hoverinfo: "skip" };
}

function markTrace([x, y, z]) {
  const marker = { color: "#00d5ff", size: z === undefined ? 10 : 5, line: { color: INK, width: 1.5 } };
  return { type: z === undefined ? "scatter" : "scatter3d", mode: "markers", x: [x], y: [y], z: [z], marker, hoverinfo: "skip" };
}

function sensorTrace(points, dim) {
  const [x, y, z] = range(dim).map((axis) => points.map((p) => p[axis])), few = points.length <= FEW_SENSORS;
  const marker = { color: few ? "#fff" : "#e8590c", size: (few ? 9 : 3) * (dim === 3 ? 0.55 : 1), line: { color: INK, width: few ? 1.5 : 0 } };
  return { type: dim === 3 ? "scatter3d" : "scatter", name: "sensors", mode: "markers", x, y, z, marker, hoverinfo: "skip", cliponaxis: false };
}

const cornerValues = (corners, values, onPieces) =>
  corners.map(({ piece, a, b, t }) => (onPieces ? values[piece] : values[a] + t * (values[b] - values[a])));

class Viewer {
  // `onPick` is called with the point that was clicked.
  constructor(parent, shape, onPick) {
    Object.assign(this, { shape, onPick });
    this.element = parent.appendChild(Object.assign(document.createElement("div"), { className: "plot" }));
    if (shape.dim === 2 && shape.sides[0] > 2.5 * shape.sides[1]) this.element.style.flexBasis = "100%";
  }

  async draw(picture) {
    const first = !this.picture, { dim } = this.shape;
    this.picture = picture;
    this.kind = dim === 1 ? "curve" : dim === 2 || picture.cut?.alone ? "flat" : "solid";
    this.element.style.maxWidth = `${this.widest()}px`;
    this.shown = picture.colours.log && dim > 1 ? picture.values.map(Math.log10) : picture.values;
    await this[this.kind](picture);
    if (first) this.listen();
  }

  // Any wider, and the colour bar would drift away from the part.
  widest() {
    const { dim, sides } = this.shape;
    return dim === 2 ? Math.max(460, 190 + (435 * sides[0]) / sides[1]) : 860;
  }

  curve({ title, values, onPieces, reference, mark, sensors, colours }) {
    const { cells, facets, points } = this.shape, ends = this.shape.triangles();
    const order = range(cells.length).sort((i, j) => points[cells[i][0]][0] - points[cells[j][0]][0]);
    const corners = order.flatMap((k) => [ends[2 * k], ends[2 * k + 1]]), x = corners.map(({ a }) => points[a][0]);
    const traces = [{ x, y: cornerValues(corners, values, onPieces), name: "predicted", mode: "lines", line: { color: BLUE } }];
    if (reference) traces.push({ x, y: cornerValues(corners, reference), name: "true", mode: "lines", line: { color: "#e8590c", dash: "dot" } });
    if (onPieces && Number.isNaN(values[0])) {
      traces[0] = { x: facets.map(([node]) => points[node][0]), y: values.slice(cells.length), mode: "markers", marker: { size: 10 } };
    }
    if (sensors) traces.push(sensorTrace(sensors.map(([at]) => [at, traces[0].y[Math.max(0, x.findLastIndex((other) => other <= at))]]), 2));
    if (!reference) traces[0].hovertemplate = "%{y:.4g} at %{x:.4g}<extra></extra>";
    const shapes = mark ? [{ type: "line", x0: mark[0], x1: mark[0], yref: "paper", y0: 0, y1: 1, line: { color: "#9aa5b1", dash: "dot" } }] : [];
    const yaxis = { ...NUMBERS, type: colours.log ? "log" : "linear", uirevision: title };
    const layout = { xaxis: axisNamed("x"), yaxis, shapes, hovermode: "x", showlegend: Boolean(reference), legend: { orientation: "h", x: 0.25, y: 1.14 } };
    return plot(this.element, traces, title, 360, layout);
  }

  // Strokes for the picture's vectors, from the triangles' centres, in the coordinates `axes`.
  arrowsOf(corners, places, axes, pitch) {
    const { vectors, onPieces, axial } = this.picture;
    if (!vectors) return [];
    const starts = range(corners.length / 3).map((k) => 3 * k);
    const along = axes.map((axis) => cornerValues(corners, vectors.map((v) => v[axis]), onPieces));
    const directions = starts.map((k) => along.map((v) => (v[k] + v[k + 1] + v[k + 2]) / 3));
    return arrows(starts.map((k) => mean(places.slice(k, k + 3))), directions, pitch, axial);
  }

  // The ranges in view: what the user has zoomed in on, or else all of the part.
  window(moved) {
    const whole = this.axes.map((axis) => {
      const [low, high] = extremes([...this.shape.box[axis], ...moved.map((p) => p[axis])]), margin = 0.02 * (high - low);
      return [low - margin, high + margin];
    });
    return { whole, seen: this.zoom?.axes === String(this.axes) ? this.zoom.ranges : whole };
  }

  flat({ title, onPieces, colours, cut, mark, sensors, moved, height: most = 520 }) {
    const { shape } = this, points = moved ?? shape.points, corners = shape.triangles(cut);
    const axes = (this.axes = range(shape.dim).filter((axis) => axis !== cut?.axis)), project = (p) => axes.map((axis) => p[axis]);
    const places = placesOf(corners, points).map(project), values = cornerValues(corners, this.shown, onPieces);
    const { whole, seen } = this.window(points), [wide, tall] = seen.map(([low, high]) => high - low);
    const ratio = shape.sides[axes[1]] / shape.sides[axes[0]], toScale = ratio > 1 / 12 && ratio < 12;
    const height = Math.round(Math.min(most, Math.max(240, 85 + (this.element.clientWidth - 170) * ratio)));
    const across = toScale ? Math.min(900, (480 * wide) / tall) : 700, counts = [across, toScale ? (across * tall) / wide : 300];
    const [x, y] = seen.map(([low, high], k) => range(Math.ceil(counts[k]) + 1).map((i) => low + ((i + 0.5) * (high - low)) / (Math.ceil(counts[k]) + 1)));
    const hovertemplate = `${colours.log ? "10^" : ""}%{z:.4g} at (%{x:.3g}, %{y:.3g})<extra></extra>`;
    const traces = [{ type: "heatmap", x, y, z: rasterise(places, values, x, y), zsmooth: "fast", hoverongaps: false, hovertemplate, ...coloured(colours, "z") }];
    if (shape.dim === 2) traces.push(lineTrace(shape.outline.map((edge) => edge.map((node) => shape.points[node])), 2, moved ? "#9aa5b1" : INK, 1));
    if (onPieces && Number.isNaN(this.shown[0])) traces[0] = this.boundaryDots(project, cut);
    traces.push(lineTrace(this.arrowsOf(corners, places, axes, Math.sqrt(wide * tall) / 18), 2, "rgba(255,255,255,0.8)", 1));
    if (sensors) traces.push(sensorTrace(sensors.map(project), 2));
    if (mark) traces.push(markTrace(project(mark)));
    const [xaxis, yaxis] = axes.map((axis, k) => axisNamed("xyz"[axis], { range: [...whole[k]], constrain: "domain", showgrid: false }));
    return plot(this.element, traces, title, height, { xaxis, yaxis: { ...yaxis, scaleanchor: toScale ? "x" : undefined }, uirevision: String(axes) });
  }

  // A field that exists on the boundary only, in 2D or where a slice meets it.
  boundaryDots(project, cut) {
    const { facets, points, cells } = this.shape, values = this.shown.slice(cells.length);
    const met = (facet) => !cut || new Set(facet.map((node) => points[node][cut.axis] > cut.at)).size > 1;
    const kept = range(facets.length).filter((k) => !Number.isNaN(values[k]) && met(facets[k]));
    const centres = kept.map((k) => project(mean(facets[k].map((node) => points[node]))));
    const marker = { size: 11, line: { color: INK, width: 0.5 }, color: kept.map((k) => values[k]), ...coloured(this.picture.colours), showscale: true };
    const text = kept.map((k) => short(this.picture.values[cells.length + k]));
    return { mode: "markers", x: centres.map((p) => p[0]), y: centres.map((p) => p[1]), marker, text, hoverinfo: "text", cliponaxis: false };
  }

  solid({ title, onPieces, colours, cut, mark, sensors, moved, height = 540 }) {
    const { shape } = this, corners = shape.triangles(cut);
    const surface = (part, more) => {
      const places = placesOf(part, moved ?? shape.points), [x, y, z] = range(3).map((axis) => Float64Array.from(places, (p) => p[axis]));
      const [i, j, k] = range(3).map((first) => Uint32Array.from(range(part.length / 3), (triangle) => 3 * triangle + first));
      const lighting = { ambient: 0.6, diffuse: 0.5, specular: 0, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
      const lightposition = { x: 0, y: 0, z: -1e5 };
      return part.length ? [{ type: "mesh3d", x, y, z, i, j, k, flatshading: true, lighting, lightposition, ...more }] : [];
    };
    const blank = ({ piece }) => onPieces && Number.isNaN(this.shown[piece]), known = corners.filter((c) => !blank(c));
    const hovertemplate = `${colours.log ? "10^" : ""}%{intensity:.4g} at (%{x:.3g}, %{y:.3g}, %{z:.3g})<extra></extra>`;
    const opacity = sensors?.length <= FEW_SENSORS ? 0.8 : 1; // so that those behind and inside show
    const traces = [
      ...surface(known, { intensity: cornerValues(known, this.shown, onPieces), hovertemplate, opacity, ...coloured(colours) }),
      ...surface(corners.filter(blank), { color: GREY, opacity: 0.25, hoverinfo: "skip" }),
      lineTrace(shape.outline.map((edge) => edge.map((node) => shape.points[node])), 3, "#52606d", 2),
    ];
    const vectors = this.arrowsOf(corners, placesOf(corners, shape.points), range(3), shape.size / 14);
    if (vectors.length) traces.push(lineTrace(vectors, 3, "#fff", 3));
    if (sensors) traces.push(sensorTrace(sensors, 3));
    if (mark) traces.push(markTrace(mark));
    return plot(this.element, traces, title, height, { scene: this.scene(), margin: { l: 0, r: 0, t: 40, b: 0 } });
  }

  // Fixed ranges, so that cutting or deforming the part does not rescale it.
  scene() {
    const { box, sides, size } = this.shape, margin = size * (this.shape.elastic ? 0.09 : 0.02);
    const lengths = sides.map((side) => side + 2 * margin), scale = 1.6 / Math.hypot(...lengths);
    const scene = { aspectmode: "manual", aspectratio: {}, dragmode: "turntable", camera: this.camera ?? { eye: { x: 1.2, y: -1.55, z: 1.05 }, center: { x: 0, y: 0, z: -0.1 } } };
    [..."xyz"].forEach((name, k) => {
      scene.aspectratio[name] = lengths[k] * scale;
      const look = { showspikes: false, nticks: 2 + Math.round((4 * sides[k]) / size), tickfont: { size: 10, color: "#7b8794" } };
      scene[`${name}axis`] = { ...NUMBERS, title: { text: name }, range: [box[k][0] - margin, box[k][1] + margin], ...look };
    });
    return scene;
  }

  listen() {
    this.element.on("plotly_relayout", (change) => {
      if (change["scene.camera"]) this.turned(change["scene.camera"]);
      else if (this.kind === "flat" && Object.keys(change).some((key) => key.includes("range"))) {
        // Fresh pixels for the new window, so that zooming shows the fine cells.
        this.zoom = { axes: String(this.axes), ranges: ["xaxis", "yaxis"].map((name) => [...this.element.layout[name].range]) };
        this.draw(this.picture);
      }
    });
    if (this.onPick) this.listenForClicks();
  }

  turned(camera) {
    if (JSON.stringify(camera) === JSON.stringify(this.camera)) return;
    this.camera = camera;
    if (this.twin) {
      this.twin.camera = camera;
      Plotly.relayout(this.twin.element, { "scene.camera": camera });
    }
  }

  listenForClicks() {
    const { element } = this;
    const pointOf = ({ points: [{ x, y, z }] }) => {
      const point = [x, y, z].slice(0, this.shape.dim), { cut } = this.picture;
      return this.kind === "flat" && cut ? [x, y].toSpliced(cut.axis, 0, cut.at) : point;
    };
    let hovered = null, pressed = null;
    element.on("plotly_hover", (event) => (hovered = pointOf(event)));
    element.on("plotly_unhover", () => (hovered = null));
    element.on("plotly_click", (event) => {
      hovered = pointOf(event);
      if (this.kind !== "solid") this.onPick(hovered);
    });
    // In 3D, plotly reports the start of every drag as a click, and reports it again with each frame.
    element.addEventListener("pointerdown", (event) => (pressed = event), true);
    element.addEventListener("pointerup", (event) => {
      const still = pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < 4;
      if (this.kind !== "solid" || !still || event.target.tagName !== "CANVAS") return;
      requestAnimationFrame(() => requestAnimationFrame(() => hovered && this.onPick(hovered)));
    }, true);
  }
}
