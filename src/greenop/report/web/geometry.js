// The mesh, the triangles that are seen of it, and their pixels. Nothing here knows the plotting library.

const range = (count) => Array.from({ length: count }, (_, k) => k);
const minus = (p, q) => p.map((value, k) => value - q[k]);
const dot = (p, q) => p.reduce((sum, value, k) => sum + value * q[k], 0);
const cross = (p, q) => [p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]];
const mean = (points) => points[0].map((_, k) => points.reduce((sum, p) => sum + p[k], 0) / points.length);
const normal = ([p, q, r]) => cross(minus(q, p), minus(r, p));

function unpack(text, Kind = Float32Array) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = binary.charCodeAt(k);
  return new Kind(bytes.buffer);
}

const rowsOf = (flat, width) => range(flat.length / width).map((k) => [...flat.subarray(k * width, (k + 1) * width)]);

// The least and the largest, without NaN.
function extremes(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low <= high ? [low, high] : [0, 0];
}

// A corner of a drawn triangle lies a share t of the way from node a to node b. Its piece is a cell or, numbered
// after the cells, a boundary facet.
const corner = (piece, a, b = a, t = 0) => ({ piece, a, b, t });

class Shape {
  constructor(data) {
    Object.assign(this, data);
    this.points = rowsOf(unpack(data.points, Float64Array), this.dim);
    this.cells = rowsOf(unpack(data.cells, Uint16Array), this.dim + 1);
    this.facets = rowsOf(unpack(data.facets, Uint16Array), this.dim);
    this.box = range(this.dim).map((k) => extremes(this.points.map((p) => p[k])));
    this.sides = this.box.map(([low, high]) => high - low);
    this.size = Math.max(...this.sides);
    this.outline = this.dim === 3 ? this.sharpEdges() : this.facets;
  }

  sharpEdges() {
    const edges = new Map();
    for (const facet of this.facets) {
      const n = normal(facet.map((node) => this.points[node])), unit = n.map((value) => value / Math.hypot(...n));
      for (const k of range(3)) {
        const ends = [facet[k], facet[(k + 1) % 3]], key = Math.min(...ends) * this.points.length + Math.max(...ends);
        if (edges.has(key)) edges.get(key).sharp = dot(edges.get(key).unit, unit) < 0.6;
        else edges.set(key, { ends, unit });
      }
    }
    return [...edges.values()].filter((edge) => edge.sharp).map((edge) => edge.ends);
  }

  // The corners of the triangles to draw, three by three. A cut takes away the side that faces the first camera.
  triangles(cut) {
    if (this.dim < 3) return this.cells.flatMap((cell, piece) => cell.map((node) => corner(piece, node)));
    const first = this.cells.length;
    if (!cut) return this.facets.flatMap((facet, k) => facet.map((node) => corner(first + k, node)));
    const height = this.points.map((p) => (p[cut.axis] - cut.at) * (cut.axis === 1 ? -1 : 1)), corners = [];
    const crossing = (piece, a, b) => corner(piece, a, b, height[a] / (height[a] - height[b]));
    const fan = (ring) => ring.slice(2).forEach((last, k) => corners.push(ring[0], ring[k + 1], last));
    this.cells.forEach((cell, piece) => {
      const kept = cell.filter((node) => height[node] <= 0), gone = cell.filter((node) => height[node] > 0);
      fan(kept.flatMap((a, k) => (k % 2 ? [...gone].reverse() : gone).map((b) => crossing(piece, a, b))));
    });
    if (cut.alone) return corners;
    this.facets.forEach((facet, k) => fan(facet.flatMap((a, side) => {
      const b = facet[(side + 1) % 3], own = height[a] <= 0 ? [corner(first + k, a)] : [];
      return height[a] > 0 === height[b] > 0 ? own : [...own, crossing(first + k, a, b)];
    })));
    return corners;
  }

  // The axis across which a slice through `point` shows the most.
  widestAxis(point) {
    const areas = range(3).map((axis) => {
      const places = placesOf(this.triangles({ axis, at: point[axis], alone: true }), this.points);
      const area = range(places.length / 3).map((k) => Math.abs(normal(places.slice(3 * k, 3 * k + 3))[axis]));
      return area.reduce((sum, value) => sum + value, 0) * (axis === 1 ? 1.05 : 1);
    });
    return areas.indexOf(Math.max(...areas));
  }
}

const placesOf = (corners, points) => corners.map(({ a, b, t }) => points[a].map((x, k) => x + t * (points[b][k] - x)));

// Rows of pixels at the ticks x and y, which interpolate the triangles' corners. Outside them is NaN.
function rasterise(places, values, x, y) {
  const rows = y.map(() => new Float64Array(x.length).fill(NaN));
  const scaled = (value, ticks) => (value - ticks[0]) / (ticks[1] - ticks[0]);
  const u = places.map((p) => scaled(p[0], x)), v = places.map((p) => scaled(p[1], y));
  const span = (w, k, count) => [
    Math.max(0, Math.ceil(Math.min(w[k], w[k + 1], w[k + 2]))),
    Math.min(count - 1, Math.floor(Math.max(w[k], w[k + 1], w[k + 2]))),
  ];
  for (let k = 0; k < places.length; k += 3) {
    const [u1, v1, u2, v2] = [u[k + 1] - u[k], v[k + 1] - v[k], u[k + 2] - u[k], v[k + 2] - v[k]];
    const area = u1 * v2 - u2 * v1, [left, right] = span(u, k, x.length), [bottom, top] = span(v, k, y.length);
    for (let j = bottom; j <= top; j++) {
      for (let i = left; i <= right; i++) {
        const s = ((i - u[k]) * v2 - (j - v[k]) * u2) / area, t = ((j - v[k]) * u1 - (i - u[k]) * v1) / area;
        if (s >= -1e-9 && t >= -1e-9 && s + t <= 1 + 1e-9) {
          rows[j][i] = values[k] + s * (values[k + 1] - values[k]) + t * (values[k + 2] - values[k]);
        }
      }
    }
  }
  return rows;
}

// The coordinates of several strokes as one line with gaps: a list for each axis.
const strokes = (lines, dim) => range(dim).map((k) => lines.flatMap((line) => [...line.map((p) => p[k]), null]));

// One arrow in each box of a grid, from the place nearest its middle. An axial one has no head.
function arrows(places, vectors, pitch, axial) {
  const boxes = new Map();
  places.forEach((p, k) => {
    const key = p.map((x) => Math.round(x / pitch)), gap = Math.hypot(...p.map((x, axis) => x / pitch - key[axis]));
    if (!(boxes.get(String(key))?.gap <= gap)) boxes.set(String(key), { gap, k });
  });
  const chosen = [...boxes.values()].map(({ k }) => k);
  const longest = extremes(chosen.map((k) => Math.hypot(...vectors[k])))[1];
  return chosen.filter((k) => Math.hypot(...vectors[k]) > 1e-3 * longest).flatMap((k) => {
    const length = Math.hypot(...vectors[k]), v = vectors[k].map((x) => (0.8 * pitch * x) / Math.sqrt(length * longest));
    const at = (along, aside = 0) => places[k].map((x, axis) => x + along * v[axis] + aside * [-v[1], v[0], 0][axis]);
    return axial ? [[at(-0.5), at(0.5)]] : [[at(-0.5), at(0.5)], [at(0.2, 0.15), at(0.5), at(0.2, -0.15)]];
  });
}
