// Convolutions of narrow networks: float32, one thread, a kernel of 1x1 or 3x3, padded so that
// stride 1 keeps the size. Maps are (B, H, W, C) and weights (O, side, side, C).
//
// A map is a matrix with a row for each pixel. Each pass is then a matrix product whose rows are
// read where they lie: no patch is ever copied. This folder's files are joined into one unit.

#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <torch/library.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <map>
#include <vector>

#ifdef __clang__
#pragma clang fp contract(fast)
#endif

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

// A loop that is written out, so that what it indexes can stay in registers.
#define EACH(k, count) _Pragma("GCC unroll 8") for (int k = 0; k < count; ++k)

using at::Tensor;
using Int = int64_t;
typedef float Value __attribute__((vector_size(4 * LANES)));
typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

constexpr int ABSENT = -1;

struct Shape {
  Int images, height, width, side, stride, rate;
  Int rows() const { return (height - 1) / stride + 1; }
  Int columns() const { return (width - 1) / stride + 1; }
  Int taps() const { return side * side; }
};

// For each piece of work in turn, the rows that it writes and those that it reads.
struct Table {
  std::vector<int> targets, sources;
};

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

#ifdef __clang__
#define PICK __builtin_shufflevector
#else
typedef int Places __attribute__((vector_size(16)));
#define PICK(a, b, ...) __builtin_shuffle(a, b, Places{__VA_ARGS__})
#endif

// `from` has `rows` x `columns` values. A step is the distance between two rows.
void transpose(const float* from, Int from_step, Int rows, Int columns, float* to, Int to_step) {
  typedef float Four __attribute__((vector_size(16), aligned(4), may_alias));
  const Int tall = rows & -4, wide = columns & -4;
  for (Int start = 0; start < wide; start += 16)
    for (Int r = 0; r < tall; r += 4)
      for (Int c = start; c < std::min(start + 16, wide); c += 4) {
        Four in[4];
        EACH(k, 4) in[k] = *(const Four*)(from + (r + k) * from_step + c);
        const Four a = PICK(in[0], in[1], 0, 4, 1, 5), b = PICK(in[2], in[3], 0, 4, 1, 5);
        const Four y = PICK(in[0], in[1], 2, 6, 3, 7), z = PICK(in[2], in[3], 2, 6, 3, 7);
        const Four out[4] = {PICK(a, b, 0, 1, 4, 5), PICK(a, b, 2, 3, 6, 7),
                             PICK(y, z, 0, 1, 4, 5), PICK(y, z, 2, 3, 6, 7)};
        EACH(k, 4) *(Four*)(to + (c + k) * to_step + r) = out[k];
      }
  for (Int r = 0; r < rows; ++r)
    for (Int c = r < tall ? wide : 0; c < columns; ++c)
      to[c * to_step + r] = from[r * from_step + c];
}

// The weights of one panel as (taps, depth, panel). Backward, the two kinds of channel swap.
void pack(const Tensor& weight, bool backward, Int first, Int panel, float* to) {
  const Int outputs = weight.size(0), taps = weight.size(1) * weight.size(2);
  const Int inputs = weight.size(3), count = std::min(panel, (backward ? inputs : outputs) - first);
  const float* from = weight.const_data_ptr<float>();
  if (!backward)
    return transpose(from + first * taps * inputs, taps * inputs, count, taps * inputs, to, panel);
  for (Int o = 0; o < outputs; ++o)
    for (Int tap = 0; tap < taps; ++tap)
      copy(from + (o * taps + tap) * inputs + first, count, to + (tap * outputs + o) * panel);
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
      Value part[ROWS][VECTORS] = {};
      for (const Run& run : runs) {
        const float *in = run.in + c, *pull = run.pull + o;
        for (Int n = 0; n < length; ++n, in += stride * depth, pull += width)
          EACH(r, ROWS)
            EACH(v, VECTORS)
              part[r][v] += in[r] * reinterpret_cast<const Vector*>(pull)[v];
      }
      EACH(r, ROWS)
        EACH(v, VECTORS)
          reinterpret_cast<Vector*>(sums + (c + r) * width + o)[v] += part[r][v];
    }
  if constexpr (ROWS > 1)
    accumulate<std::min(ROWS - 1, 4), VECTORS>(runs, length, stride, c, depth, width, sums);
}

}  // namespace
