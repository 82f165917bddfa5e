
// Fields on the mesh, the scalars that can be drawn of them, and their colours.

// `count` fields of `components` numbers, or pairs if complex, at each node or else on each piece.
class Fields {
  constructor(values, count, components, complex = false) {
    Object.assign(this, { values, components, complex });
    this.width = components * (complex ? 2 : 1);
    this.length = values.length / count / this.width;
  }

  // A list of rows, one for each node or piece.
  rows(k) {
    const size = this.length * this.width;
    return rowsOf(this.values.subarray(k * size, (k + 1) * size), this.width);
  }

  componentNames({ spatial }) {
    return range(this.components).map((k) => (spatial ? "xyz"[k] : `component ${k + 1}`));
  }

  // Label -> function of a row.
  parts(shape) {
    const names = this.componentNames(shape), suffixes = this.complex ? ["real part", "imaginary part"] : [""];
    const labels = names.flatMap((name) => suffixes.map((end) => [names.length > 1 && name, end].filter(Boolean).join(", ")));
    const entries = labels.map((label, k) => [label || "value", (row) => row[k]]);
    return new Map(this.width > 1 ? [["magnitude", (row) => Math.hypot(...row)], ...entries] : entries);
  }

  areVectors({ spatial }) {
    return spatial && !this.complex;
  }
}

const GLOW = ["#0d0829", "#420a68", "#932667", "#dd513a", "#fca50a", "#fcffa4"];
const HEAT = ["#fff7ec", "#fdd49e", "#fc8d59", "#d7301f", "#7f0000"];
const SIGNED = ["#2166ac", "#67a9cf", "#d1e5f0", "#f7f7f7", "#fddbc7", "#ef8a62", "#b2182b"];
const stops = (colours, bend = (s) => s) => colours.map((colour, k) => [bend(k / (colours.length - 1)), colour]);

function plainColours(values) {
  const [low, high] = extremes(values), margin = high - low > 1e-6 * Math.abs(high) ? 0 : 0.1 * Math.abs(high) || 1;
  return { scale: "Viridis", low: low - margin, high: high + margin };
}

function centredColours(values) {
  const [low, high] = extremes(values), reach = Math.max(-low, high) || 1;
  return low >= 0 ? { scale: stops(HEAT), low: 0, high: reach } : { scale: stops(SIGNED), low: -reach, high: reach };
}

// For a kernel, which is mostly small with one sharp peak.
function peakedColours(values, palette = GLOW) {
  const [low, high] = extremes(values), bend = (s) => 0.5 + 2 * (s - 0.5) * Math.abs(s - 0.5);
  if (low <= -0.1 * high) return { ...centredColours(values), scale: stops(SIGNED, bend) };
  return low > 0.2 * high ? { ...plainColours(values), scale: stops(palette) } : { scale: stops(palette, (s) => s * s), low: 0, high };
}

// For materials, which may differ a thousandfold.
function materialColours(values) {
  const [low, high] = extremes(values);
  if (!(low > 0 && high > 50 * low)) return plainColours(values);
  return { scale: "Viridis", low: Math.log10(low), high: Math.log10(high), log: true };
}

const short = (value) => {
  const rounded = Number(value.toPrecision(3));
  return rounded && (Math.abs(rounded) >= 1e5 || Math.abs(rounded) < 1e-3) ? rounded.toExponential() : String(rounded);
};
const pointName = (point) => `(${point.map(short).join(", ")})`;
