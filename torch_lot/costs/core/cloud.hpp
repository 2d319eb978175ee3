// Passes over a weighted cloud: centring it, and drawing a subsample. The draws are those of _runtime/sampling.py.
#pragma once

#include "algebra.hpp"
#include "call.hpp"

namespace torch_lot {

constexpr std::uint32_t GOLDEN_STEP = runtime::GOLDEN_STEP, MIXER = runtime::MIXER;

inline float to_unit_interval(std::uint32_t word) {
  return (float(word >> (32 - runtime::KEPT_BITS)) + 0.5f) / float(1 << runtime::KEPT_BITS);
}

inline float uniform(std::uint32_t key) {
  for (int round = 0; round < 2; ++round) key = (key ^ (key >> 16)) * MIXER;
  return to_unit_interval(key ^ (key >> 16));
}

// The weighted mean of `count` rows, in float64.
inline std::vector<double> mean_row(const Real* rows, const Real* weights, Index count, Index width, const Team& team) {
  const Index chunks = team.chunks(count * width * LANES), length = round_up(width + 1, CACHE_LINE);
  std::vector<double> totals(std::size_t(chunks * length));
  team.run(chunks, [&](Index chunk) {
    const Range points = share_of(count, chunk, chunks);
    double* __restrict total = totals.data() + chunk * length;
    for (Index i = points.begin; i < points.end; ++i) {
      const double weight = weights[i];
      for (Index t = 0; t < width; ++t) total[t] += weight * (double(rows[i * width + t]) - double(rows[t]));
      total[width] += weight;
    }
  });
  add_up_chunks(totals, length);
  for (Index t = 0; t < width; ++t)
    totals[std::size_t(t)] = double(rows[t]) + totals[std::size_t(t)] / totals[std::size_t(width)];
  return totals;
}

// One side's arguments to `centre`, and its results.
class Centring {
 public:
  Centring(Call& call, Index side)
      : count_(call["cost"]["tensors"].item(side).size(-2)),
        width_(call["cost"]["tensors"].item(0).size(-1)),
        scale_(call["cost"]["scales"].item(side).number()),
        curvature_(call["cost"]["CURVATURE"].number()),
        inner_(call["cost"]["INNER"].number()),
        rows_(call["cost"]["tensors"].item(side).in({count_, width_})),
        weights_(call[side ? "b" : "a"].in({count_})),
        features_(call.out(side ? "right" : "left", {count_, width_}, TRANSPOSED)),
        norms_(call.out(side ? "norms_y" : "norms_x", {1, count_})),
        offsets_(call.out(side ? "column" : "row", {count_})) {}

  Index work() const { return count_ * width_ * LANES; }
  bool has_points_of(const Centring& other) const {
    return rows_.data == other.rows_.data && weights_.data == other.weights_.data && count_ == other.count_;
  }

  std::vector<double> mean(Index item, const Team& team) const {
    return mean_row(rows_[item], weights_[item], count_, width_, team);
  }

  // Writes the features, their norms and the offsets, from this side's mean and the other's.
  void write(Index item, const double* mean, const double* other, const Team& team) const {
    // The mean in two parts: the second is what a far offset rounds away.
    Buffer rough(width_), rest(width_), slope(width_);
    double at_means = 0;
    for (Index t = 0; t < width_; ++t) {
      rough[t] = Real(mean[t]);
      rest[t] = Real(mean[t] - double(rough[t]));
      slope[t] = Real((2 * curvature_ * mean[t] + inner_ * other[t]) / scale_);
      at_means +=
          curvature_ * (mean[t] - other[t]) * (mean[t] - other[t]) + (inner_ + 2 * curvature_) * mean[t] * other[t];
    }
    const Index chunks = team.chunks(work());
    team.run(chunks, [&](Index chunk) {
      const Range points = share_of(count_, chunk, chunks, PANEL);
      for (Index i = points.begin; i < points.end; i += PANEL) {
        const Index count = std::min(PANEL, count_ - i);
        const Matrix columns = transposed(rows_[item] + i * width_, width_, count, width_);
        const auto put = [&](Real* to, const Vec(&both)[2]) {
          count == PANEL ? std::memcpy(to + i, both, sizeof both)
                         : std::memcpy(to + i, both, std::size_t(count) * sizeof(Real));
        };
        Vec squares[2] = {}, offsets[2] = {}, features[2];
        for (Index t = 0; t < width_; ++t) {
          for (Index h = 0; h < 2; ++h) {
            features[h] = (load(columns[t] + h * LANES) - rough[t] - rest[t]) * Real(scale_);
            squares[h] += features[h] * features[h];
            offsets[h] += slope[t] * features[h];
          }
          put(features_[item] + t * count_, features);
        }
        for (Index h = 0; h < 2; ++h)
          offsets[h] += Real(at_means / 2) + Real(curvature_ / (scale_ * scale_)) * squares[h];
        put(norms_[item], squares);
        put(offsets_[item], offsets);
      }
    });
  }

 private:
  Index count_, width_;
  double scale_, curvature_, inner_;
  Items<const Real> rows_, weights_;
  Items<Real> features_, norms_, offsets_;
};

inline void centre(Call& call) {
  call.batch_like(call["a"], 1);
  const Centring x(call, 0), y(call, 1);
  call.each_item(x.work(), [&](Index item, const Team& team) {
    const std::vector<double> mean_x = x.mean(item, team), mean_y = y.has_points_of(x) ? mean_x : y.mean(item, team);
    x.write(item, mean_x.data(), mean_y.data(), team);
    y.write(item, mean_y.data(), mean_x.data(), team);
  });
}

// Writes the `index` and the weights of about `size` points, padded to `length` with the last at weight 0.
inline void draw_subsample(const Real* weights, const Real* leverage, Index count, Index size, Index length,
                           std::uint32_t offset, std::int64_t* index, Real* kept) {
  const double aim = runtime::FILL * double(size);
  Buffer chances(count);
  double total = 0;
  Index weighted = 0;
  for (Index i = 0; i < count; ++i) total += double(weights[i] * leverage[i]), weighted += weights[i] > 0;
  const auto rescale = [&](double factor, auto chance_of) {
    total = 0;
    for (Index i = 0; i < count; ++i) total += double(chances[i] = chance_of(i, Real(factor)));
    total = std::max(total, double(TINY));
  };
  rescale(std::max(total, double(TINY)), [&](Index i, Real by) { return weights[i] * leverage[i] / by + weights[i]; });
  for (int round = 0; round < 2; ++round) {
    rescale(aim / total, [&](Index i, Real by) { return std::min(chances[i] * by, Real(1)); });
  }
  Index found = 0;
  std::uint32_t place = 0;
  total = 0;
  for (Index i = 0; i < count; ++i) {
    if (!(weights[i] > 0)) continue;
    const bool is_drawn = Real(to_unit_interval(++place * GOLDEN_STEP + offset)) < chances[i];
    if (weighted > size && !is_drawn) continue;
    const Real weight = weighted > size ? weights[i] / chances[i] : weights[i];
    total += double(weight);
    if (found < length) index[found] = i, kept[found++] = weight;
  }
  for (Index k = 0; k < found && weighted > size; ++k) kept[k] /= Real(total);
  std::fill(index + found, index + length, found ? index[found - 1] : 0);
  std::fill(kept + found, kept + length, Real(0));
}

inline void subsample(Call& call) {
  call.batch_like(call["weights"], 2);
  const Index count = call["weights"].size(-1), size = call["size"].integer(), length = call["length"].integer();
  const auto weights = call["weights"].in({1, count}), leverage = call["leverage"].in({1, count});
  const auto index = call.out<std::int64_t>("index", {length});
  const auto kept = call.out("kept", {length});
  const auto offset = std::uint32_t(call["offset"].integer());
  call.each_item(0, [&](Index item, const Team&) {
    draw_subsample(weights[item], leverage[item], count, size, length, offset, index[item], kept[item]);
  });
}

}  // namespace torch_lot
