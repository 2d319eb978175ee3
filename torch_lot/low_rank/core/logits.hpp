// From one side's logits to its shares, as in factor.py.
#pragma once

#include "algebra.hpp"
#include "call.hpp"

namespace torch_lot {

// field features + bias + correction, of `rank` by `count`. With no features, `width` is 0 and field has that shape.
struct Logits {
  Index count, width, rank;
  const Real *features, *field, *bias, *correction;

  Index tile_width() const { return std::min(count, TILE); }
  Index field_size() const { return rank * (features ? width : count); }
  Index work() const { return count * rank * (width + EXPONENTIAL_WORK); }

  // The logits without the correction, less their `peaks`, so that a small correction is not rounded away.
  // `packed` gets the features of these points.
  void peaked(Range points, Matrix& packed, Matrix& values, Real* peaks) const {
    const Index length = round_up(points.end - points.begin, PANEL);
    if (features) {
      packed.assign(features + points.begin, count, width, points.end - points.begin);
      multiply({field, width, 1}, RightFactor::of(packed), rank, length, width, values[0], values.stride);
    } else {
      values.assign(field + points.begin, count, rank, points.end - points.begin);
    }
    const Index stride = values.stride, height = rank;
    for (Index j = 0; j < length; j += PANEL) {
      Real* column = values[0] + j;
      Vec low = splat(-INFINITE), high = low;
      for (Index k = 0; k < height; ++k) {
        low = max(low, load(column + k * stride) + bias[k]);
        high = max(high, load(column + k * stride + LANES) + bias[k]);
      }
      for (Index k = 0; k < height; ++k) {
        const Real shift = bias[k];
        store(column + k * stride, load(column + k * stride) + shift - low);
        store(column + k * stride + LANES, load(column + k * stride + LANES) + shift - high);
      }
      store(peaks + j, low);
      store(peaks + j + LANES, high);
    }
  }

  // From `peaked` values: the softmax's numerators, which may take their place; their `totals`; and the log of
  // what they were divided by. `entropies`, if given, gets each point's sum of share x log share.
  void exponentiate(Index length, const Matrix& values, Matrix& numerators, Real* totals, Real* shifts,
                    Real* entropies) const {
    const Index stride = values.stride, height = rank;
    const Real least = LEAST_LOG_SHARE, *by = correction;
    for (Index j = 0; j < length; j += PANEL) {
      const Real* from = values[0] + j;
      Real* to = numerators[0] + j;
      Vec peak[2] = {splat(-INFINITE), splat(-INFINITE)}, total[2] = {}, moment[2] = {};
      for (Index k = 0; k < height; ++k) {
        for (Index h = 0; h < 2; ++h) peak[h] = max(peak[h], load(from + k * stride + h * LANES) + by[k]);
      }
      for (Index k = 0; k < height; ++k) {
        const Real shift = by[k];
        for (Index h = 0; h < 2; ++h) {
          const Vec exponent = load(from + k * stride + h * LANES) + shift - peak[h], term = exp(exponent, least);
          store(to + k * stride + h * LANES, term);
          total[h] += term;
          if (entropies) moment[h] += term * max(splat(least), exponent);
        }
      }
      for (Index h = 0; h < 2; ++h) {
        store(totals + j + h * LANES, total[h]);
        store(shifts + j + h * LANES, peak[h]);
        if (entropies) store(entropies + j + h * LANES, moment[h] / total[h] - log(total[h]));
      }
    }
  }
};

// The logits of each batch item, from a `ShareSource`: shares, or the fields of `Logits`. It sets the call's batch.
class BatchOfLogits {
 public:
  BatchOfLogits(Call& call, const Argument& source) {
    const bool has_bias = PySequence_Size(source.object.get()) > 1,
               has_features = has_bias && source.item(0).is_given();
    const Argument field = source.item(has_bias);
    call.batch_like(field, 2);
    count = source.item(has_bias && !has_features).size(-1), width = has_features ? field.size(-1) : 0,
    rank = field.size(-2);
    field_ = field.in({rank, field.size(-1)});
    if (has_features) features_ = source.item(0).in({width, count});
    if (has_bias) bias_ = source.item(2).in({rank, 1}), correction_ = source.item(3).in({rank, 1});
  }

  Logits operator[](Index item) const {
    return {count, width, rank, features_[item], field_[item], bias_[item], correction_[item]};
  }

  Index count, width, rank;

 private:
  Items<const Real> features_, field_, bias_, correction_;
};

}  // namespace torch_lot
