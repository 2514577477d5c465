// Any convolution, one tap after another.

namespace {

constexpr int SPARE_ROWS = 8, CHUNK = 128;

void append(std::vector<int>& to, const std::vector<int>& more) {
  to.insert(to.end(), more.begin(), more.end());
}

// Each pixel has one target, and a source for each tap.
Table make_table(const Shape& s, bool backward) {
  const Int height = backward ? s.height : s.rows(), width = backward ? s.width : s.columns();
  const Int high = backward ? s.rows() : s.height, wide = backward ? s.columns() : s.width;
  auto seen = [&](Int place, Int tap, Int end) -> Int {
    const Int shift = (tap - s.side / 2) * s.rate;
    if (backward && (place - shift) % s.stride) return ABSENT;
    const Int at = backward ? (place - shift) / s.stride : place * s.stride + shift;
    return at >= 0 && at < end ? at : ABSENT;
  };
  // Pixels that lack the same taps go together, so that those taps can be skipped.
  std::map<Int, Table> groups;
  std::vector<int> sources(s.taps());
  for (Int pixel = 0; pixel < s.images * height * width; ++pixel) {
    const Int image = pixel / width / height, y = pixel / width % height, x = pixel % width;
    Int lacks = 0;
    for (Int tap = 0; tap < s.taps(); ++tap) {
      const Int v = seen(y, tap / s.side, high), u = seen(x, tap % s.side, wide);
      sources[tap] = v < 0 || u < 0 ? ABSENT : (image * high + v) * wide + u;
      lacks = 2 * lacks + (sources[tap] == ABSENT);
    }
    groups[lacks].targets.push_back(pixel);
    append(groups[lacks].sources, sources);
  }
  Table table;
  for (const auto& [_, group] : groups)
    append(table.targets, group.targets), append(table.sources, group.sources);
  table.sources.resize(table.sources.size() + SPARE_ROWS * s.taps(), ABSENT);
  return table;
}

const Table& table_of(const Shape& s, bool backward) {
  thread_local std::map<std::array<Int, 7>, Table> known;
  Table& table = known[{s.images, s.height, s.width, s.side, s.stride, s.rate, backward}];
  if (table.sources.empty()) table = make_table(s, backward);
  return table;
}

// One panel of `out`, ROWS rows at a time, with all their sums in registers.
template <int ROWS, int VECTORS>
void multiply(const Table& table, Int taps, const float* in, Int depth, const float* weights,
              const float* nothing, float* out, Int width, Int count) {
  const Int total = table.targets.size();
  for (Int first = 0; first < total; first += ROWS) {
    Value sums[ROWS][VECTORS] = {};
    for (Int tap = 0; tap < taps; ++tap) {
      const float* rows[ROWS];
      int all = ABSENT;
      EACH(r, ROWS) {
        const int source = table.sources[(first + r) * taps + tap];
        rows[r] = source == ABSENT ? nothing : in + source * depth;
        all &= source;
      }
      if (all == ABSENT) continue;
      const Vector* w = reinterpret_cast<const Vector*>(weights) + tap * depth * VECTORS;
      for (Int c = 0; c < depth; ++c, w += VECTORS)
        EACH(r, ROWS)
          EACH(v, VECTORS) sums[r][v] += rows[r][c] * w[v];
    }
    EACH(r, ROWS) {
      if (first + r >= total) break;
      float* row = out + table.targets[first + r] * width;
      Vector part[VECTORS];
      Vector* to = count == VECTORS * LANES ? reinterpret_cast<Vector*>(row) : part;
      EACH(v, VECTORS) to[v] = sums[r][v];
      if (to == part) std::memcpy(row, part, count * sizeof(float));
    }
  }
}

void gather_by_taps(const float* map, Int depth, const Tensor& weight, const Shape& s,
                    bool backward, float* out, Int width) {
  const Int panel = panel_for(width), size = s.taps() * depth * panel;
  float* packed = zeros(size + depth);
  for (Int first = 0; first < width; first += panel) {
    pack(weight, backward, first, panel, packed);
    (panel == LANES ? multiply<8, 1> : multiply<6, 2>)(
        table_of(s, backward), s.taps(), map, depth, packed, packed + size, out + first, width,
        std::min(panel, width - first));
  }
}

// The weights' gradient as (taps, depth, padded outputs).
float* sum_by_taps(const float* map, Int depth, const float* pull, Int outputs, const Shape& s) {
  const Int taps = s.taps(), side = s.side, stride = s.stride, width = padded(outputs);
  const Int lines = s.images * s.rows(), columns = s.columns(), each = CHUNK / columns + 1;
  float* sums = zeros((taps * depth + each * columns) * width);
  float* widened = sums + taps * depth * width;
  std::vector<Run> runs;
  for (Int first = 0; first < lines; first += each) {  // a chunk's lines stay in the cache
    const Int count = std::min(each, lines - first);
    const float* chunk = pull + first * columns * outputs;
    if (width != outputs) {
      for (Int n = 0; n < count * columns; ++n)
        copy(chunk + n * outputs, outputs, widened + n * width);
      chunk = widened;
    }
    for (Int tap = 0; tap < taps; ++tap) {
      const Int down = (tap / side - side / 2) * s.rate, across = (tap % side - side / 2) * s.rate;
      Int left = 0, right = columns;
      while (left < right && left * stride + across < 0) ++left;
      while (left < right && (right - 1) * stride + across >= s.width) --right;
      runs.clear();
      for (Int n = 0, image = first / s.rows(), row = first % s.rows(); n < count; ++n) {
        if (const Int y = row * stride + down; y >= 0 && y < s.height && left < right) {
          const Int pixel = (image * s.height + y) * s.width + left * stride + across;
          runs.push_back({map + pixel * depth, chunk + (n * columns + left) * width});
        }
        if (++row == s.rows()) row = 0, ++image;
      }
      (width == LANES ? accumulate<8, 1> : accumulate<4, 2>)(
          runs, right - left, stride, 0, depth, width, sums + tap * depth * width);
    }
  }
  return sums;
}

}  // namespace
