// Passes that are quadratic in each point, for z = (row - origin, 1). Its reference is gaussians/quadratics.py.
// A point has a share in few components, so they take O(n d^2) and not O(n r d^2).
#pragma once

#include "low_rank/core/factor.hpp"

namespace torch_lot {

// The z of a tile's points in float64, each padded with zeros to `stride`.
class Lifted {
 public:
  static constexpr Index STEP = 4;
  typedef double Wide __attribute__((vector_size(STEP * sizeof(double)), aligned(sizeof(double)), may_alias));

  Lifted(Index dimension, Index points)
      : size(dimension + 1), stride(round_up(size, STEP)), z_(std::size_t(points * stride)) {}

  void assign(Range points, const Real* rows, const Real* origin) {
    for (Index i = points.begin; i < points.end; ++i) {
      double* z = z_.data() + (i - points.begin) * stride;
      for (Index t = 0; t < size - 1; ++t) z[t] = double(rows[i * (size - 1) + t]) - double(origin[t]);
      z[size - 1] = 1;
    }
  }

  const double* operator[](Index j) const { return z_.data() + j * stride; }

  // to += weight * from, on the first `count` numbers and their padding.
  static void add(double* to, double weight, const double* from, Index count) {
    for (Index t = 0; t < count; t += STEP)
      *reinterpret_cast<Wide*>(to + t) += weight * *reinterpret_cast<const Wide*>(from + t);
  }

  const Index size, stride;

 private:
  std::vector<double> z_;
};

inline void second_moments(Call& call) {
  const BatchOfLogits batch(call, call["source"]);
  const Index dimension = call["rows"].size(-1), size = dimension + 1, stride = round_up(size, Lifted::STEP);
  const auto mass = call["mass"].in({1, batch.count}), rows = call["rows"].in({batch.count, dimension});
  const auto origin = call["origin"].in({1, dimension});
  const auto out = call.out<double>("out", {batch.rank, size, size});
  call.each_item(batch[0].work() + batch.count * size * size, [&](Index item, const Team& team) {
    const Logits logits = batch[item];
    // Each chunk has sums of its own, and all of them together may have this many numbers.
    constexpr Index MOST_PARTS = 1 << 22;
    const Index length = batch.rank * size * stride;
    const Index chunks = std::min(team.chunks(logits.work() + batch.count * size * size), MOST_PARTS / length + 1);
    std::vector<double> parts(std::size_t(chunks * length));
    team.run(chunks, [&](Index chunk) {
      Lifted lifted(dimension, logits.tile_width());
      const auto add_tile = [&](Range points, const Matrix& shares, const Real*) {
        lifted.assign(points, rows[item], origin[item]);
        each_share(logits, points, shares, [&](Index k, Index i, Real share) {
          const double weight = double(share) * double(mass[item][i]), *z = lifted[i - points.begin];
          double* lower = parts.data() + chunk * length + k * size * stride;
          for (Index s = 0; s < size; ++s) Lifted::add(lower + s * stride, weight * z[s], z, s + 1);
        });
      };
      each_share_tile(logits, share_of(batch.count, chunk, chunks), team.watch, add_tile);
    });
    for (Index chunk = 1; chunk < chunks; ++chunk) Lifted::add(parts.data(), 1, parts.data() + chunk * length, length);
    for (Index k = 0; k < batch.rank; ++k) {
      const double* lower = parts.data() + k * size * stride;
      double* moments = out[item] + k * size * size;
      for (Index s = 0; s < size; ++s) {
        for (Index t = 0; t <= s; ++t) moments[s * size + t] = moments[t * size + s] = lower[s * stride + t];
      }
    }
  });
}

inline void quadratic_forms(Call& call) {
  const BatchOfLogits batch(call, call["source"]);
  const Index dimension = call["rows"].size(-1), size = dimension + 1, stride = round_up(size, Lifted::STEP);
  const auto rows = call["rows"].in({batch.count, dimension}), origin = call["origin"].in({1, dimension});
  const auto forms = call["forms"].in<double>({batch.rank, size, size});
  const auto out = call.out("out", {batch.count, size});
  call.each_item(batch[0].work() + batch.count * size * size, [&](Index item, const Team& team) {
    const Logits logits = batch[item];
    std::vector<double> padded(std::size_t(batch.rank * size * stride));
    for (Index row = 0; row < batch.rank * size; ++row)
      std::copy_n(forms[item] + row * size, size, padded.data() + row * stride);
    team.split(batch.count, logits.work() / batch.count + size * size, [&](Range range) {
      Lifted lifted(dimension, logits.tile_width());
      std::vector<double> means(std::size_t(logits.tile_width() * stride));
      each_share_tile(logits, range, team.watch, [&](Range points, const Matrix& shares, const Real*) {
        lifted.assign(points, rows[item], origin[item]);
        std::fill(means.begin(), means.end(), 0.0);
        each_share(logits, points, shares, [&](Index k, Index i, Real share) {
          const double *z = lifted[i - points.begin], *form = padded.data() + k * size * stride;
          double* mean = means.data() + (i - points.begin) * stride;
          for (Index t = 0; t < size; t += Lifted::STEP) {
            Lifted::Wide product{};
            for (Index s = 0; s < size; ++s)
              product += z[s] * *reinterpret_cast<const Lifted::Wide*>(form + s * stride + t);
            *reinterpret_cast<Lifted::Wide*>(mean + t) += double(share) * product;
          }
        });
        for (Index j = 0; j < points.end - points.begin; ++j) {
          const double *z = lifted[j], *mean = means.data() + j * stride;
          Real* to = out[item] + (points.begin + j) * size;
          double value = mean[dimension];
          for (Index t = 0; t < dimension; ++t) to[t] = Real(mean[t]), value += mean[t] * z[t];
          to[dimension] = Real(value);
        }
      });
    });
  });
}

}  // namespace torch_lot
