// The three passes as torch operators.

namespace {

void check(const Tensor& a, const Tensor& b) {
  TORCH_CHECK(a.dim() == 4 && b.dim() == 4 && a.is_contiguous() && b.is_contiguous(),
              "expected contiguous tensors of four dimensions");
}

void check(const Tensor& pull, const Shape& s) {
  TORCH_CHECK(pull.size(0) == s.images && pull.size(1) == s.rows() && pull.size(2) == s.columns(),
              "the gradient does not fit the map");
}

// The forward pass, or the one back to the inputs.
Tensor gather(const Tensor& map, const Tensor& weight, const Shape& s, bool backward) {
  const Int depth = map.size(3), width = weight.size(backward ? 3 : 0);
  TORCH_CHECK(depth == weight.size(backward ? 0 : 3), "the weights do not fit the map");
  Tensor out = empty(
      {s.images, backward ? s.height : s.rows(), backward ? s.width : s.columns(), width});
  const auto by_tiles = width == LANES ? gather_by_tiles<8, 1> : gather_by_tiles<6, 2>;
  (suits_tiles(s, depth, width) ? by_tiles : gather_by_taps)(
      map.const_data_ptr<float>(), depth, weight, s, backward, out.mutable_data_ptr<float>(),
      width);
  return out;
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
  const Int depth = x.size(3), outputs = pull.size(3), size = s.taps() * depth;
  const float* sums = (suits_tiles(s, depth, outputs) ? sum_by_tiles : sum_by_taps)(
      x.const_data_ptr<float>(), depth, pull.const_data_ptr<float>(), outputs, s);
  Tensor out = empty({outputs, side, side, depth});
  transpose(sums, padded(outputs), size, outputs, out.mutable_data_ptr<float>(), size);
  return out;
}

}  // namespace

TORCH_LIBRARY_IMPL(eln_study, CPU, library) {
  library.impl("conv", conv);
  library.impl("to_inputs", to_inputs);
  library.impl("to_weights", to_weights);
}
