// Winograd's F(2x2, 3x3), after Lavin and Gray (2016): a tile of 2x2 outputs takes 16 products for
// each pair of channels, and not 36. Tiles and weights are spread over 16 terms, which are
// multiplied term by term and then folded.

namespace {

constexpr int TERMS = 16, BLOCK = 48;
template <int N> using Values = std::array<Value, N>;

constexpr auto spread_inputs = [](Values<4> d) {
  return Values<4>{d[0] - d[2], d[1] + d[2], d[2] - d[1], d[1] - d[3]};
};
constexpr auto spread_weights = [](Values<3> g) {
  return Values<4>{g[0], (g[0] + g[2] + g[1]) / 2, (g[0] + g[2] - g[1]) / 2, g[2]};
};
constexpr auto fold_outputs = [](Values<4> m) {
  return Values<2>{m[0] + m[1] + m[2], m[1] - m[2] - m[3]};
};
// The transposes of the last two.
constexpr auto spread_outputs = [](Values<2> y) {
  return Values<4>{y[0], y[0] + y[1], y[0] - y[1], -y[1]};
};
constexpr auto fold_weights = [](Values<4> m) {
  return Values<3>{m[0] + (m[1] + m[2]) / 2, (m[1] - m[2]) / 2, (m[1] + m[2]) / 2 + m[3]};
};

// Applies `rule` to the rows and then the columns of a square, for each of `count` channels.
// `from(k)` and `to(k)` give the channels of the square's k-th place.
template <int IN, int OUT, class Rule, class From, class To>
inline void both_ways(Rule rule, Int count, From from, To to) {
  for (Int c = 0; c < count; c += LANES) {
    Values<OUT> half[IN];
    Values<IN> line;
    EACH(i, IN) {
      EACH(j, IN) line[j] = *reinterpret_cast<const Vector*>(from(i * IN + j) + c);
      half[i] = rule(line);
    }
    EACH(j, OUT) {
      EACH(i, IN) line[i] = half[i][j];
      const Values<OUT> whole = rule(line);
      EACH(i, OUT) *reinterpret_cast<Vector*>(to(i * OUT + j) + c) = whole[i];
    }
  }
}

auto every(float* start, Int step) {
  return [=](int k) { return start + k * step; };
}

// The pixels that `places` name. All those that are absent are `spare`.
template <class Float>
auto pixels(Float* map, Int channels, const int* places, Float* spare) {
  return [=](int k) { return places[k] == ABSENT ? spare : map + places[k] * channels; };
}

bool suits_tiles(const Shape& s, Int depth, Int width) {
  const bool plain = s.side == 3 && s.stride == 1 && s.rate == 1;
  const bool whole = depth % LANES == 0 && width == padded(width);
  return plain && whole && std::min(s.height, s.width) >= 8 && std::min(depth, width) >= 16;
}

// Each tile has 4 targets and 16 sources.
const Table& tiles_of(const Shape& s) {
  thread_local std::map<std::array<Int, 3>, Table> known;
  Table& table = known[{s.images, s.height, s.width}];
  if (!table.sources.empty()) return table;
  for (Int image = 0; image < s.images; ++image) {
    auto at = [&](Int y, Int x) -> int {
      const bool inside = y >= 0 && y < s.height && x >= 0 && x < s.width;
      return inside ? (image * s.height + y) * s.width + x : ABSENT;
    };
    for (Int y = 0; y < s.height; y += 2)
      for (Int x = 0; x < s.width; x += 2) {
        for (int k = 0; k < 4; ++k) table.targets.push_back(at(y + k / 2, x + k % 2));
        for (int k = 0; k < TERMS; ++k) table.sources.push_back(at(y + k / 4 - 1, x + k % 4 - 1));
      }
  }
  return table;
}

// The room for one term of a block of tiles. The extra line keeps terms in different cache sets.
Int term_size(Int tiles, Int channels) { return tiles * channels + 16; }

template <int ROWS, int VECTORS>
void gather_by_tiles(const float* map, Int depth, const Tensor& weight, const Shape& s,
                     bool backward, float* out, Int width) {
  constexpr Int PANEL = VECTORS * LANES;
  const Int size = depth * PANEL, in_step = term_size(ROWS, depth), out_step = ROWS * PANEL;
  float* weights = zeros(TERMS * (depth * width + in_step + out_step) + 9 * size + depth + PANEL);
  float *inputs = weights + TERMS * depth * width, *products = inputs + TERMS * in_step;
  float *packed = products + TERMS * out_step, *nowhere = packed + 9 * size;
  const float* nothing = nowhere + PANEL;
  for (Int first = 0; first < width; first += PANEL) {
    pack(weight, backward, first, PANEL, packed);
    const auto taps = backward ? every(packed + 8 * size, -size) : every(packed, size);
    both_ways<3, 4>(spread_weights, size, taps, every(weights + TERMS * first * depth, size));
  }
  const Table& table = tiles_of(s);
  for (Int start = 0, total = table.targets.size() / 4; start < total; start += ROWS) {
    const Int tiles = std::min<Int>(ROWS, total - start);
    for (Int n = 0; n < tiles; ++n)
      both_ways<4, 4>(spread_inputs, depth,
                      pixels(map, depth, &table.sources[(start + n) * TERMS], nothing),
                      every(inputs + n * depth, in_step));
    const Vector* w = reinterpret_cast<const Vector*>(weights);
    for (Int first = 0; first < width; first += PANEL) {
      for (int term = 0; term < TERMS; ++term) {
        Value sums[ROWS][VECTORS] = {};
        const float* in = inputs + term * in_step;
        for (Int c = 0; c < depth; ++c, w += VECTORS)
          EACH(r, ROWS)
            EACH(v, VECTORS) sums[r][v] += in[r * depth + c] * w[v];
        Vector* to = reinterpret_cast<Vector*>(products + term * out_step);
        EACH(r, ROWS)
          EACH(v, VECTORS) to[r * VECTORS + v] = sums[r][v];
      }
      for (Int n = 0; n < tiles; ++n)
        both_ways<4, 2>(fold_outputs, PANEL, every(products + n * PANEL, out_step),
                        pixels(out + first, width, &table.targets[(start + n) * 4], nowhere));
    }
  }
}

float* sum_by_tiles(const float* map, Int depth, const float* pull, Int width, const Shape& s) {
  const Int size = depth * width;
  const Int in_step = term_size(BLOCK, depth), out_step = term_size(BLOCK, width);
  float* sums = zeros(TERMS * (size + in_step + out_step) + depth + width);
  float *inputs = sums + TERMS * size, *pulls = inputs + TERMS * in_step;
  const float* nothing = pulls + TERMS * out_step;
  const Table& table = tiles_of(s);
  std::vector<Run> run(1);
  for (Int start = 0, total = table.targets.size() / 4; start < total; start += BLOCK) {
    const Int tiles = std::min<Int>(BLOCK, total - start);
    for (Int n = 0; n < tiles; ++n) {
      both_ways<4, 4>(spread_inputs, depth,
                      pixels(map, depth, &table.sources[(start + n) * TERMS], nothing),
                      every(inputs + n * depth, in_step));
      both_ways<2, 4>(spread_outputs, width,
                      pixels(pull, width, &table.targets[(start + n) * 4], nothing),
                      every(pulls + n * width, out_step));
    }
    for (int term = 0; term < TERMS; ++term) {
      run[0] = {inputs + term * in_step, pulls + term * out_step};
      (width == LANES ? accumulate<8, 1> : accumulate<4, 2>)(
          run, tiles, 1, 0, depth, width, sums + term * size);
    }
  }
  both_ways<4, 3>(fold_weights, size, every(sums, size), every(sums, size));
  return sums;
}

}  // namespace
