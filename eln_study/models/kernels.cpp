// Convolutions of narrow networks: float32, one thread, a kernel of 1x1 or 3x3, padded so that
// stride 1 keeps the size. Maps are (B, H, W, C) and weights (O, side, side, C).
//
// A map is a matrix with a row for each pixel. Each pass is then a matrix product whose rows are
// read where they lie: no patch is ever copied.

#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <torch/library.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <map>
#include <vector>

namespace {

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
#endif

using at::Tensor;
using Int = int64_t;
typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

constexpr int ABSENT = -1, SPARE_ROWS = 8, CHUNK = 128;

struct Shape {
  Int images, height, width, side, stride, rate;
  Int rows() const { return (height - 1) / stride + 1; }
  Int columns() const { return (width - 1) / stride + 1; }
  Int taps() const { return side * side; }
};

// Entry n makes row `targets[n]`, and its tap t reads row `sources[n * taps + t]`.
struct Table {
  std::vector<int> targets, sources;
};

void append(std::vector<int>& to, const std::vector<int>& more) {
  to.insert(to.end(), more.begin(), more.end());
}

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

Tensor empty(at::IntArrayRef sizes) { return at::detail::empty_cpu(sizes, at::kFloat); }

// Channels are worked on in panels of two vectors, or of one if that holds them all.
Int panel_for(Int channels) { return channels > LANES ? 2 * LANES : LANES; }
Int padded(Int channels) { return (channels + panel_for(channels) - 1) & -panel_for(channels); }

float* zeros(Int count) {
  struct alignas(64) Line { float values[16]; };
  thread_local std::vector<Line> space;
  space.assign(count / 16 + 1, Line{});
  return reinterpret_cast<float*>(space.data());
}

void copy(const float* from, Int count, float* to) {
  if (count == 2 * LANES) std::memcpy(to, from, 2 * sizeof(Vector));  // needs no call
  else std::memcpy(to, from, count * sizeof(float));
}

// `from` has `rows` x `columns` values. A step is the distance between two rows.
void transpose(const float* from, Int from_step, Int rows, Int columns, float* to, Int to_step) {
  typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
  const Int tall = rows & -4, wide = columns & -4;
  for (Int start = 0; start < wide; start += 16)
    for (Int r = 0; r < tall; r += 4)
      for (Int c = start; c < std::min(start + 16, wide); c += 4) {
        Four in[4];
        for (int k = 0; k < 4; ++k) in[k] = *(const Four*)(from + (r + k) * from_step + c);
        const Four a{in[0][0], in[1][0], in[0][1], in[1][1]};
        const Four b{in[2][0], in[3][0], in[2][1], in[3][1]};
        const Four y{in[0][2], in[1][2], in[0][3], in[1][3]};
        const Four z{in[2][2], in[3][2], in[2][3], in[3][3]};
        const Four out[4] = {{a[0], a[1], b[0], b[1]}, {a[2], a[3], b[2], b[3]},
                             {y[0], y[1], z[0], z[1]}, {y[2], y[3], z[2], z[3]}};
        for (int k = 0; k < 4; ++k) *(Four*)(to + (c + k) * to_step + r) = out[k];
      }
  for (Int r = 0; r < rows; ++r)
    for (Int c = r < tall ? wide : 0; c < columns; ++c)
      to[c * to_step + r] = from[r * from_step + c];
}

// One panel of `out`, ROWS rows at a time, with all their sums in registers.
template <int ROWS, int VECTORS>
void multiply(const Table& table, Int taps, const float* in, Int depth, const float* weights,
              const float* nothing, float* out, Int width, Int count) {
  const Int total = table.targets.size();
  for (Int first = 0; first < total; first += ROWS) {
    Vector sums[ROWS][VECTORS] = {};
    for (Int tap = 0; tap < taps; ++tap) {
      const float* rows[ROWS];
      int all = ABSENT;
      for (int r = 0; r < ROWS; ++r) {
        const int source = table.sources[(first + r) * taps + tap];
        rows[r] = source == ABSENT ? nothing : in + source * depth;
        all &= source;
      }
      if (all == ABSENT) continue;
      const Vector* w = reinterpret_cast<const Vector*>(weights) + tap * depth * VECTORS;
      for (Int c = 0; c < depth; ++c, w += VECTORS)
        for (int r = 0; r < ROWS; ++r)
          for (int v = 0; v < VECTORS; ++v) sums[r][v] += rows[r][c] * w[v];
    }
#pragma GCC unroll 8
    for (int r = 0; r < ROWS; ++r) {
      if (first + r >= total) break;
      float* row = out + table.targets[first + r] * width;
      Vector part[VECTORS];
      Vector* to = count == VECTORS * LANES ? reinterpret_cast<Vector*>(row) : part;
      for (int v = 0; v < VECTORS; ++v) to[v] = sums[r][v];
      if (to == part) std::memcpy(row, part, count * sizeof(float));
    }
  }
}

// The forward pass, or the one back to the inputs, which swaps the weights' two kinds of channel.
Tensor gather(const Tensor& map, const Tensor& weight, const Shape& s, bool backward) {
  const Int taps = s.taps(), inputs = weight.size(3), depth = map.size(3);
  const Int width = backward ? inputs : weight.size(0), panel = panel_for(width);
  TORCH_CHECK(depth == weight.size(backward ? 0 : 3), "the weights do not fit the map");
  Tensor out = empty(
      {s.images, backward ? s.height : s.rows(), backward ? s.width : s.columns(), width});
  const Table& table = table_of(s, backward);
  const float* weights = weight.const_data_ptr<float>();
  float* packed = zeros((taps * panel + 1) * depth);
  for (Int first = 0; first < width; first += panel) {
    const Int count = std::min(panel, width - first);
    if (backward)
      for (Int c = 0; c < depth; ++c)
        for (Int tap = 0; tap < taps; ++tap)
          copy(weights + (c * taps + tap) * inputs + first, count,
               packed + (tap * depth + c) * panel);
    else
      transpose(weights + first * taps * depth, taps * depth, count, taps * depth, packed, panel);
    (panel == LANES ? multiply<8, 1> : multiply<6, 2>)(
        table, taps, map.const_data_ptr<float>(), depth, packed, packed + taps * depth * panel,
        out.mutable_data_ptr<float>() + first, width, count);
  }
  return out;
}

// The start of some neighbouring pixels of the gradient, and of those that one tap read for them.
struct Run {
  const float *in, *pull;
};

// sums[c][o] += in[c] * pull[o] over runs of `length` pixels, for the channels from `c` on.
template <int ROWS, int VECTORS>
void accumulate(const std::vector<Run>& runs, Int length, Int stride, Int c, Int depth, Int width,
                float* sums) {
  for (; c + ROWS <= depth; c += ROWS)
    for (Int o = 0; o < width; o += VECTORS * LANES) {
      Vector part[ROWS][VECTORS] = {};
      for (const Run& run : runs) {
        const float *in = run.in + c, *pull = run.pull + o;
        for (Int n = 0; n < length; ++n, in += stride * depth, pull += width)
          for (int r = 0; r < ROWS; ++r)
            for (int v = 0; v < VECTORS; ++v)
              part[r][v] += in[r] * reinterpret_cast<const Vector*>(pull)[v];
      }
      for (int r = 0; r < ROWS; ++r)
        for (int v = 0; v < VECTORS; ++v)
          reinterpret_cast<Vector*>(sums + (c + r) * width + o)[v] += part[r][v];
    }
  if constexpr (ROWS > 1)
    accumulate<std::min(ROWS - 1, 4), VECTORS>(runs, length, stride, c, depth, width, sums);
}

void check(const Tensor& a, const Tensor& b) {
  TORCH_CHECK(a.dim() == 4 && b.dim() == 4 && a.is_contiguous() && b.is_contiguous(),
              "expected contiguous tensors of four dimensions");
}

void check(const Tensor& pull, const Shape& s) {
  TORCH_CHECK(pull.size(0) == s.images && pull.size(1) == s.rows() && pull.size(2) == s.columns(),
              "the gradient does not fit the map");
}

Tensor conv(const Tensor& x, const Tensor& weight, Int stride, Int rate) {
  check(x, weight);
  return gather(x, weight, {x.size(0), x.size(1), x.size(2), weight.size(1), stride, rate}, false);
}

Tensor to_inputs(const Tensor& pull, const Tensor& weight, Int height, Int width, Int stride,
                 Int rate) {
  check(pull, weight);
  const Shape s{pull.size(0), height, width, weight.size(1), stride, rate};
  check(pull, s);
  return gather(pull, weight, s, true);
}

Tensor to_weights(const Tensor& pull, const Tensor& x, Int side, Int stride, Int rate) {
  check(pull, x);
  const Shape s{x.size(0), x.size(1), x.size(2), side, stride, rate};
  check(pull, s);
  const Int taps = s.taps(), depth = x.size(3), outputs = pull.size(3), width = padded(outputs);
  const Int lines = s.images * s.rows(), columns = s.columns(), each = CHUNK / columns + 1;
  float* sums = zeros((taps * depth + each * columns) * width);
  float* widened = sums + taps * depth * width;
  const float* map = x.const_data_ptr<float>();
  std::vector<Run> runs;
  for (Int first = 0; first < lines; first += each) {  // a chunk's lines stay in the cache
    const Int count = std::min(each, lines - first);
    const float* chunk = pull.const_data_ptr<float>() + first * columns * outputs;
    if (width != outputs) {
      for (Int n = 0; n < count * columns; ++n)
        copy(chunk + n * outputs, outputs, widened + n * width);
      chunk = widened;
    }
    for (Int tap = 0; tap < taps; ++tap) {
      const Int down = (tap / side - side / 2) * rate, across = (tap % side - side / 2) * rate;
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
  Tensor out = empty({outputs, side, side, depth});
  transpose(sums, width, taps * depth, outputs, out.mutable_data_ptr<float>(), taps * depth);
  return out;
}

}  // namespace

TORCH_LIBRARY_IMPL(eln_study, CPU, library) {
  library.impl("conv", conv);
  library.impl("to_inputs", to_inputs);
  library.impl("to_weights", to_weights);
}
