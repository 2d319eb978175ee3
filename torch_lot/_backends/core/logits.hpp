// From one side's logits to its factor, and the sums over its points. The twin of solvers/low_rank/logits.py.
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

struct Side {
  const Real *weights, *offsets;
  double rho;

  bool is_relaxed() const { return std::isfinite(rho); }
};

struct Relaxation {
  double sharpness, tilt, epsilon;

  double rate(double rho) const { return std::min(sharpness, 1 / (rho + epsilon)); }
};

// The sums over one side's points. If it `stores`, it keeps its logits and its factor from one pass to the next.
class Tally {
 public:
  enum Part : unsigned { SUMS = 1, GRAM = 2, MOMENTS = 4 };

  // With no features, the moments are the factor itself, and go straight to `moments`.
  Tally(Side points, Logits values, bool stores, Index chunks, Real* moments)
      : side(points), logits(values), stores_(stores), moments_(moments), chunks_(std::size_t(chunks)) {}

  // Before a pass with SUMS. After a small change of the correction, a stored factor is only scaled, which saves its
  // exponentials. That would also scale the shares that were raised to the least one, so each component must hold far
  // more than those.
  void plan_pass(Relaxation relaxation) {
    constexpr Real LARGEST_DRIFT = 4;
    const double least_sum = std::exp(double(LEAST_LOG_SHARE) / 3);
    const bool is_first = applied_.empty();
    applied_.resize(std::size_t(logits.rank)), gains_.resize(applied_.size());
    rescales_ = stores_ && !is_first && !side.is_relaxed() && relaxation.epsilon == 0;
    Real largest_change = 0;
    for (std::size_t k = 0; k < applied_.size(); ++k) {
      const Real change = logits.correction[k] - std::exchange(applied_[k], logits.correction[k]);
      rescales_ = rescales_ && sums()[k] > least_sum && std::isfinite(change);
      largest_change = std::max(largest_change, std::abs(change));
      gains_[k] = rescales_ ? std::exp(change) : 1;
    }
    rescales_ = rescales_ && drift_ + largest_change <= LARGEST_DRIFT;
    drift_ = rescales_ ? drift_ + largest_change : 0;
  }

  // One chunk of a pass. Without SUMS, the correction must be that of the last pass.
  void work(Index index, unsigned parts, Relaxation relaxation, Watch& watch) {
    Chunk& chunk = chunks_[std::size_t(index)];
    const Index rank = logits.rank, width = logits.width;
    if (parts & SUMS) chunk.sums.assign(std::size_t(rank), 0);
    if (parts & GRAM) chunk.gram.assign(std::size_t(rank * rank), 0);
    if (parts & MOMENTS) chunk.moments.assign(std::size_t(rank * width), 0), chunk.penalty = 0;
    if (parts & GRAM && !chunk.scaled.width) chunk.scaled = Matrix(rank, logits.tile_width());
    std::size_t place = 0;
    each_tile(share_of(logits.count, index, Index(chunks_.size()), PANEL), watch, [&](Range points) {
      const bool is_new = place == chunk.tiles.size(), needs_logits = is_new || !stores_;
      if (is_new) chunk.tiles.emplace_back(logits, stores_);
      Tile& tile = chunk.tiles[place];
      place += stores_;
      const Index length = round_up(points.end - points.begin, PANEL);
      if (needs_logits) logits.peaked(points, tile.features, tile.logits, tile.points[PEAK]);
      if (rescales_ && parts & SUMS) {
        rescale_factor(tile, length, chunk.sums);
      } else if (needs_logits || parts & SUMS) {
        fill_factor(tile, points, relaxation, parts & SUMS ? &chunk.sums : nullptr);
      }
      if (parts & GRAM) add_gram(tile, length, chunk);
      if (parts & MOMENTS) add_moments(tile, points, relaxation, chunk);
    });
  }

  // Adds up the chunks of a pass.
  void collect(unsigned parts) {
    Chunk& total = chunks_[0];
    const auto add = [](std::vector<double>& to, const std::vector<double>& from) {
      for (std::size_t k = 0; k < to.size(); ++k) to[k] += from[k];
    };
    for (std::size_t index = 1; index < chunks_.size(); ++index) {
      if (parts & SUMS) add(total.sums, chunks_[index].sums);
      if (parts & GRAM) add(total.gram, chunks_[index].gram);
      if (parts & MOMENTS) add(total.moments, chunks_[index].moments), total.penalty += chunks_[index].penalty;
    }
    if (parts & MOMENTS) std::copy(total.moments.begin(), total.moments.end(), moments_);
  }

  void pass(unsigned parts, Relaxation relaxation, const Team& team) {
    team.run(Index(chunks_.size()), [&](Index chunk) { work(chunk, parts, relaxation, team.watch); });
    collect(parts);
  }

  void turn_moments_into_means() const {
    const Index length = logits.field_size() / logits.rank;
    for (Index k = 0; k < logits.rank; ++k) {
      const Real inverse = Real(1 / sums()[k]);
      for (Index t = 0; t < length; ++t) moments_[k * length + t] *= inverse;
    }
  }

  Index chunks() const { return Index(chunks_.size()); }
  const double* sums() const { return chunks_[0].sums.data(); }
  // Only its upper triangle is filled.
  const double* gram() const { return chunks_[0].gram.data(); }
  double penalty() const { return chunks_[0].penalty; }

  const Side side;
  const Logits logits;

 private:
  enum Row { PEAK, SHIFT, SCALE, MASS, LOG_RATIO, ENTROPY, ROWS };

  struct Tile {
    Tile(const Logits& of, bool stores)
        : features(of.width, of.tile_width()),
          logits(of.rank, of.tile_width()),
          kept(stores ? of.rank : 0, of.tile_width()),
          points(ROWS, of.tile_width()) {}
    Matrix& factor() { return kept[0] ? kept : logits; }
    Matrix features, logits, kept, points;
  };

  // An entry of the factor, and the place in the list of the same point's previous one.
  struct Share {
    int component, point, earlier;
    Real entry;
  };

  struct Chunk {
    std::vector<Tile> tiles;
    std::vector<Share> shares;
    std::vector<int> latest;
    Matrix scaled;
    std::vector<double> sums, gram, moments;
    double penalty = 0;
  };

  void fill_factor(Tile& tile, Range points, Relaxation relaxation, std::vector<double>* totals) const {
    const Index count = points.end - points.begin, length = round_up(count, PANEL);
    Real *scale = tile.points[SCALE], *mass = tile.points[MASS];
    Matrix& factor = tile.factor();
    Real* entropies = relaxation.epsilon > 0 ? tile.points[ENTROPY] : nullptr;
    logits.exponentiate(length, tile.logits, factor, scale, tile.points[SHIFT], entropies);
    std::fill(std::copy_n(side.weights + points.begin, count, mass), mass + length, Real(0));
    if (side.is_relaxed()) relax(tile, points, relaxation);
    for (Index j = 0; j < length; j += LANES) store(scale + j, load(mass + j) / load(scale + j));
    scale_factor<false>(factor, scale, length, totals);
  }

  void rescale_factor(Tile& tile, Index length, std::vector<double>& totals) const {
    Real *scale = tile.points[SCALE], *mass = tile.points[MASS];
    std::fill_n(scale, length, Real(0));
    for (Index k = 0; k < logits.rank; ++k) add_scaled(scale, gains_[std::size_t(k)], tile.factor()[k], length);
    for (Index j = 0; j < length; j += LANES) {
      store(scale + j, load(scale + j) == 0 ? Vec{} : load(mass + j) / load(scale + j));
    }
    scale_factor<true>(tile.factor(), scale, length, &totals);
  }

  // Multiplies each point's entries by its `scale`, and each component's by its gain if it `HAS_GAINS`.
  template <bool HAS_GAINS>
  void scale_factor(Matrix& factor, const Real* scale, Index length, std::vector<double>* totals) const {
    for (Index k = 0; k < logits.rank; ++k) {
      Real *row = factor[k], gain = HAS_GAINS ? gains_[std::size_t(k)] : 1;
      Vec total[2] = {};
      for (Index j = 0; j < length; j += PANEL) {
        for (Index h = 0; h < 2; ++h) {
          const Vec entry = load(row + j + h * LANES) * load(scale + j + h * LANES) * gain;
          store(row + j + h * LANES, entry);
          total[h] += entry;
        }
      }
      if (totals) (*totals)[std::size_t(k)] += double(sum(total[0] + total[1]));
    }
  }

  // Gives each point the mass that is best at its soft minimum cost.
  void relax(Tile& tile, Range points, Relaxation relaxation) const {
    const Index count = points.end - points.begin, length = round_up(count, PANEL);
    Real *ratio = tile.points[LOG_RATIO], *mass = tile.points[MASS];
    std::fill(std::copy_n(side.offsets + points.begin, count, ratio), ratio + length, Real(0));
    for (Index j = 0; j < length; j += LANES) {
      const Vec weight = load(mass + j);
      const Vec total = log(load(tile.points[SCALE] + j)) + load(tile.points[SHIFT] + j) + load(tile.points[PEAK] + j);
      const Vec gain = total / Real(relaxation.sharpness) - load(ratio + j) + Real(relaxation.tilt) -
                       Real(relaxation.epsilon) * log(weight > 0 ? weight : splat(1));
      const Vec found =
          min(splat(-LEAST_LOG_SHARE), max(splat(LEAST_LOG_SHARE), gain * Real(relaxation.rate(side.rho))));
      store(ratio + j, found);
      store(mass + j, weight * exp(found));
    }
  }

  // Once the logits are sharp, a point has few shares above rounding, and their pairs are far fewer than rank^2.
  // Returns false, having added nothing, if the dense product would be faster.
  bool add_sparse_gram(Tile& tile, Index length, Chunk& chunk) const {
    // Listing one share takes about as long as this many vector multiply-adds.
    constexpr Index LISTING = 64;
    const Index rank = logits.rank, allowance = length * rank * rank / (2 * LANES * LISTING);
    if (allowance < length) return false;
    const Real* mass = tile.points[MASS];
    chunk.shares.resize(std::size_t(allowance + length));
    chunk.latest.assign(std::size_t(length), -1);
    int count = 0;
    for (Index k = 0; k < rank; ++k) {
      const Real* row = tile.factor()[k];
      for (Index j = 0; j < length; j += PANEL) {
        const auto above = [&](Index at) { return unsigned(lanes_above(load(row + at), EPSILON * load(mass + at))); };
        for (unsigned lanes = above(j) | above(j + LANES) << LANES; lanes; lanes &= lanes - 1) {
          const Index point = j + __builtin_ctz(lanes);
          chunk.shares.data()[count] = {int(k), int(point), std::exchange(chunk.latest.data()[point], count),
                                        row[point]};
          ++count;
        }
      }
      // The components so far are a fair sample of the rest.
      if (count > allowance * (k + 1) / rank + length / 2 || count > allowance) return false;
    }
    const Share* shares = chunk.shares.data();
    for (int index = 0; index < count; ++index) {
      const Share& own = shares[index];
      const Real share = mass[own.point] > TINY ? own.entry / mass[own.point] : 0;
      double* column = chunk.gram.data() + own.component;
      for (int other = index; other >= 0; other = shares[other].earlier)
        column[shares[other].component * rank] += double(share * shares[other].entry);
    }
    return true;
  }

  void add_gram(Tile& tile, Index length, Chunk& chunk) const {
    if (add_sparse_gram(tile, length, chunk)) return;
    Real* inverse = tile.points[SCALE];
    for (Index j = 0; j < length; j += LANES) {
      const Vec mass = load(tile.points[MASS] + j);
      store(inverse + j, mass > TINY ? 1 / mass : Vec{});
    }
    for (Index k = 0; k < logits.rank; ++k) {
      const Real* from = tile.factor()[k];
      Real* to = chunk.scaled[k];
      for (Index j = 0; j < length; j += LANES) store(to + j, load(from + j) * load(inverse + j));
    }
    add_dots(Rows::of(tile.factor()), Rows::of(chunk.scaled), logits.rank, logits.rank, length, chunk.gram.data(),
             true);
  }

  void add_moments(Tile& tile, Range points, Relaxation relaxation, Chunk& chunk) const {
    const Index count = points.end - points.begin;
    if (logits.features) {
      add_dots(Rows::of(tile.factor()), Rows::of(tile.features), logits.rank, logits.width, round_up(count, PANEL),
               chunk.moments.data());
    } else {
      for (Index k = 0; k < logits.rank; ++k) {
        std::copy_n(tile.factor()[k], count, moments_ + k * logits.count + points.begin);
      }
    }
    for (Index j = 0; j < count && (relaxation.epsilon > 0 || side.is_relaxed()); ++j) {
      const double mass = tile.points[MASS][j];
      if (relaxation.epsilon > 0 && mass > 0) {
        chunk.penalty += relaxation.epsilon * mass * (std::log(mass) + double(tile.points[ENTROPY][j]) - 1);
      }
      if (side.is_relaxed()) {
        const double ratio = tile.points[LOG_RATIO][j], excess = std::expm1(ratio);
        chunk.penalty += mass * double(side.offsets[points.begin + j]) +
                         side.rho * double(side.weights[points.begin + j]) * (ratio * (excess + 1) - excess);
      }
    }
  }

  bool stores_, rescales_ = false;
  // The correction of the last pass, exp of its change, and the sum of such changes since the last exponentials.
  std::vector<Real> applied_, gains_;
  Real drift_ = 0;
  Real* moments_;
  std::vector<Chunk> chunks_;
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

inline void tally(Call& call) {
  const BatchOfLogits batch(call, call["source"]);
  const Argument side = call["side"], relaxation = call["relaxation"];
  const Index rank = batch.rank, length = batch.width ? batch.width : batch.count;
  if (!batch[0].bias) call["source"].fail("must be logits");
  const auto weights = side["weights"].in({1, batch.count}), offsets = side["offsets"].in({1, batch.count});
  const auto sharpness = relaxation["sharpness"].per_item(), tilt = relaxation["tilt"].per_item();
  const auto sums = call.out("sums", {rank, 1}), penalty = call.out("penalty", {1, 1});
  const auto gram = call["with_gram"].flag() ? call.out("gram", {rank, rank}) : Items<Real>();
  const auto moments = call["with_moments"].flag() ? call.out("moments", {rank, length}) : Items<Real>();
  const double rho = side["rho"].number(), epsilon = relaxation["epsilon"].number();
  const unsigned parts = Tally::SUMS | (gram.data ? Tally::GRAM : 0u) | (moments.data ? Tally::MOMENTS : 0u);

  call.each_item(batch[0].work(), [&](Index item, const Team& team) {
    Tally found({weights[item], offsets[item], rho}, batch[item], false, team.chunks(batch[item].work()),
                moments[item]);
    found.pass(parts, {double(sharpness[item]), double(tilt[item]), epsilon}, team);
    std::copy_n(found.sums(), rank, sums[item]);
    *penalty[item] = Real(found.penalty());
    for (Index k = 0; gram.data && k < rank; ++k) {
      for (Index l = k; l < rank; ++l)
        gram[item][k * rank + l] = gram[item][l * rank + k] = Real(found.gram()[k * rank + l]);
    }
  });
}

}  // namespace torch_lot
