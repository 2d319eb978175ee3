// One batch item's centred problem, its subsamples, and the sums of a pass over its points, as in problem.py.
#pragma once

#include <optional>

#include "costs/core/cloud.hpp"
#include "costs/core/cost.hpp"
#include "factor.hpp"

namespace torch_lot {

// An array that is indexed by `Index`.
template <class T>
struct Array : std::vector<T> {
  Array() = default;
  explicit Array(Index size, T value = T()) : std::vector<T>(std::size_t(size), value) {}
  Array(const T* from, Index size) : std::vector<T>(from, from + size) {}
  T& operator[](Index at) { return this->data()[at]; }
  const T& operator[](Index at) const { return this->data()[at]; }
};
using Reals = Array<Real>;
using Numbers = Array<double>;

// With no features, the solver works on the cost's entries.
struct Side {
  Index count, width;
  const Real *weights, *offsets, *leverage, *features;
  double rho;

  // Reads a `Side` of problem.py.
  class OfEachItem {
   public:
    OfEachItem(const Argument& side, bool with_features)
        : count(side["weights"].size(-1)),
          width(with_features && side["features"].is_given() ? side["features"].size(-2) : 0),
          weights_(side["weights"].in({1, count})),
          offsets_(side["offsets"].in({1, count})),
          leverage_(side["leverage"].in({1, count})),
          features_(width ? side["features"].in({width, count}) : Items<const Real>()),
          rho_(side["rho"].number()) {}

    Side operator[](Index item) const {
      return {count, width, weights_[item], offsets_[item], leverage_[item], features_[item], rho_};
    }

    const Index count, width;

   private:
    Items<const Real> weights_, offsets_, leverage_, features_;
    double rho_;
  };

  bool is_relaxed() const { return std::isfinite(rho); }
  // How many numbers a component's mean has.
  Index length() const { return features ? width : count; }
  Index weighted() const {
    return std::count_if(weights, weights + count, [](Real weight) { return weight > 0; });
  }

  template <class Function>
  double mean(const Real* values, const Function& function) const {
    double total = 0;
    for (Index i = 0; i < count; ++i) total += double(weights[i]) * double(function(values[i]));
    return total;
  }
};

// The columns `index` of a matrix of `rows` by `columns`.
inline Reals columns_of(const Real* from, Index rows, Index columns, const Array<std::int64_t>& index) {
  const Index count = Index(index.size());
  Reals found(rows * count);
  for (Index t = 0; t < rows; ++t) {
    for (Index i = 0; i < count; ++i) found[t * count + i] = from[t * columns + index[i]];
  }
  return found;
}

// About `size` of a side's weighted points.
class Drawn {
 public:
  Drawn(const Side& from, Index size, std::uint32_t offset) : index(size), weights_(size) {
    draw_subsample(from.weights, from.leverage, from.count, size, size, offset, index.data(), weights_.data());
    index.resize(
        std::size_t(std::max<Index>(std::count_if(weights_.begin(), weights_.end(), [](Real w) { return w > 0; }), 1)));
    offsets_ = columns_of(from.offsets, 1, from.count, index),
    leverage_ = columns_of(from.leverage, 1, from.count, index);
    features_ = columns_of(from.features, from.width, from.count, index);
    side = {Index(index.size()),
            from.width,
            weights_.data(),
            offsets_.data(),
            leverage_.data(),
            from.features ? features_.data() : nullptr,
            from.rho};
  }

  Array<std::int64_t> index;
  Side side;

 private:
  Reals weights_, offsets_, leverage_, features_;
};

// What one pass gives of a side's factor. Of `gram`, only the upper triangle is filled.
struct Sums {
  Numbers masses, gram;
  Reals means;
  double penalty = 0;
};

struct Problem {
  std::array<Side, 2> sides;
  std::optional<CostView> cost;
  Index rank;
  double epsilon;

  // From both sides' means, each side's field.
  std::array<Reals, 2> fields(const std::array<Reals, 2>& means, const Team& team) const {
    if (!cost) return {means[1], means[0]};
    const Cost entries(*cost);
    const Index n = entries.n, m = entries.m, chunks = entries.chunks(team, 2 * rank);
    const Matrix partners(means[1].data(), rank, m);
    std::array<Reals, 2> found{Reals(rank * n), Reals(rank * m)};
    std::vector<Matrix> parts(static_cast<std::size_t>(chunks));
    team.run(chunks, [&](Index chunk) {
      Matrix &total = parts.data()[chunk] = Matrix(rank, m), product(rank, m);
      total.fill(0);
      Numbers dots;
      entries.each_band(share_of(n, chunk, chunks), team.watch, [&](Range rows, const Real* band, Index stride) {
        const Index height = rows.end - rows.begin;
        dots.assign(std::size_t(rank * height), 0);
        add_dots(Rows::of(partners), {band, stride}, rank, height, entries.length, dots.data());
        multiply({means[0].data() + rows.begin, n, 1}, {band, PANEL, stride}, rank, entries.length, height, product[0],
                 product.stride);
        for (Index k = 0; k < rank; ++k) {
          std::copy_n(&dots[k * height], height, &found[0][k * n + rows.begin]);
          add_scaled(total[k], 1, product[k], entries.length);
        }
      });
    });
    for (const Matrix& part : parts) {
      for (Index k = 0; k < rank; ++k) {
        for (Index j = 0; j < m; ++j) found[1][k * m + j] += part[k][j];
      }
    }
    return found;
  }

  double rate(const Side& side, double temperature) const { return 1 / std::max(temperature, side.rho + epsilon); }

  // Writes the mass of each point of a relaxed side, and returns rho KL(masses, weights).
  double relax(const Side& side, const Logits& logits, double temperature, Real* masses, const Team& team) const {
    const Real scale = Real(rate(side, temperature));
    team.split(side.count, logits.work() / side.count, [&](Range range) {
      each_share_tile(logits, range, team.watch, [&](Range points, const Matrix&, const Real* log_totals) {
        for (Index i = points.begin; i < points.end; ++i) {
          const Real weight = side.weights[i],
                     entropy = epsilon > 0 && weight > 0 ? Real(epsilon) * std::log(weight) : 0;
          const Real gain = Real(temperature) * log_totals[i - points.begin] - side.offsets[i] - entropy;
          masses[i] = weight > 0 ? gain * scale : -INFINITE;
        }
      });
    });
    const double peak = *std::max_element(masses, masses + side.count);
    double total = 0, divergence = 0;
    for (Index i = 0; i < side.count; ++i) total += double(side.weights[i]) * std::exp(double(masses[i]) - peak);
    for (Index i = 0; i < side.count; ++i) {
      const double log_ratio = std::max(double(masses[i]) - peak - std::log(total), double(LEAST_LOG_SHARE));
      const double excess = std::expm1(log_ratio), weight = side.weights[i];
      masses[i] = Real(weight * std::exp(log_ratio)), divergence += weight * (log_ratio * (excess + 1) - excess);
    }
    return side.rho * divergence;
  }
};

// A problem on points that are drawn from another's.
class Subsample {
 public:
  Subsample(const Problem& whole, Index size, std::uint32_t offset)
      : drawn{Drawn(whole.sides[0], size, offset), Drawn(whole.sides[1], size, offset)},
        problem{{drawn[0].side, drawn[1].side}, whole.cost, whole.rank, whole.epsilon},
        whole_(whole) {
    if (!whole.cost) return;
    const CostView& cost = *whole.cost;
    const Index n = drawn[0].side.count, m = drawn[1].side.count;
    if (cost.width) {
      left_ = columns_of(cost.left, cost.width + cost.has_offsets, cost.n, drawn[0].index);
      right_ = columns_of(cost.right, cost.width + cost.has_offsets, cost.m, drawn[1].index);
    } else {
      const Index row_step = cost.form == CostView::MATRIX ? cost.m : 1,
                  step = cost.form == CostView::MATRIX ? 1 : cost.n;
      left_ = Reals(n * m);
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < m; ++j)
          left_[i * m + j] = cost.left[drawn[0].index[i] * row_step + drawn[1].index[j] * step];
      }
    }
    problem.cost = {
        cost.width ? cost.form : CostView::MATRIX, n, m, cost.width, cost.has_offsets, left_.data(), right_.data()};
  }

  // Means on this sample, as means on all the points.
  std::array<Reals, 2> lifted(std::array<Reals, 2> means) const {
    for (std::size_t side = 0; side < 2 && problem.cost; ++side) {
      const Index count = whole_.sides[side].count, own = drawn[side].side.count;
      Reals found(problem.rank * count);
      for (Index k = 0; k < problem.rank; ++k) {
        for (Index i = 0; i < own; ++i) found[k * count + drawn[side].index[i]] = means[side][k * own + i];
      }
      means[side] = std::move(found);
    }
    return means;
  }

  const std::array<Drawn, 2> drawn;
  Problem problem;

 private:
  const Problem& whole_;
  Reals left_, right_;
};

// One thread's share of a pass over a side, with the memory that it keeps from one pass to the next.
class PartOfPass {
 public:
  PartOfPass(const Side& side, Index rank)
      : side_(side),
        rank_(rank),
        packed_(side.width, std::min(side.count, TILE)),
        factor_(rank, std::min(side.count, TILE)),
        rows_(ROWS, std::min(side.count, TILE)) {}

  // With no features, the moments are the factor itself, and go straight to `dense`.
  void add(const Logits& logits, const Real* mass, double epsilon, Real least_share, Range range, Real* dense,
           Watch& watch) {
    masses.assign(std::size_t(rank_), 0), gram.assign(std::size_t(rank_ * rank_), 0);
    moments.assign(std::size_t(rank_ * side_.width), 0), penalty = 0;
    each_tile(range, watch, [&](Range points) {
      const Index count = points.end - points.begin, length = round_up(count, PANEL);
      Real *scale = rows_[SCALE], *root = rows_[ROOT];
      logits.peaked(points, packed_, factor_, rows_[PEAK]);
      logits.exponentiate(length, factor_, factor_, scale, rows_[SHIFT], epsilon > 0 ? rows_[ENTROPY] : nullptr);
      for (Index j = 0; j < count; ++j) {
        const double own = mass[points.begin + j];
        penalty += own * double(side_.offsets[points.begin + j]);
        if (epsilon > 0 && own > 0) penalty += epsilon * own * (std::log(own) + double(rows_[ENTROPY][j]));
      }

      // The shares and the features each take the root of a point's mass, so one array serves both products.
      std::fill(std::copy_n(mass + points.begin, count, root), root + length, Real(0));
      for (Index j = 0; j < length; j += LANES) {
        store(root + j, sqrt(load(root + j))), store(scale + j, load(root + j) / load(scale + j));
      }
      for (Index k = 0; k < rank_; ++k) {
        Vec total{};
        for (Index j = 0; j < length; j += LANES) {
          const Vec entry = load(factor_[k] + j) * load(scale + j);
          store(factor_[k] + j, entry), total += entry * load(root + j);
        }
        masses[k] += double(sum(total));
        for (Index j = 0; !side_.features && j < count; ++j)
          dense[k * side_.count + points.begin + j] = factor_[k][j] * root[j];
      }
      for (Index t = 0; t < side_.width; ++t) {
        for (Index j = 0; j < length; j += LANES) store(packed_[t] + j, load(packed_[t] + j) * load(root + j));
      }
      add_dots(Rows::of(factor_), Rows::of(packed_), rank_, side_.width, length, moments.data());
      if (!add_sparse_gram(length, least_share))
        add_dots(Rows::of(factor_), Rows::of(factor_), rank_, rank_, length, gram.data(), true);
    });
  }

  Numbers masses, gram, moments;
  double penalty = 0;

 private:
  enum Row { PEAK, SHIFT, SCALE, ROOT, ENTROPY, ROWS };

  // An entry of the factor, and the place in the list of the same point's previous one.
  struct Share {
    int component, earlier;
    Real entry;
  };

  // Once the logits are sharp, a point has few shares above `least_share`, and their pairs are far fewer than rank^2.
  // Returns false, having added nothing, if the dense product would be faster.
  bool add_sparse_gram(Index length, Real least_share) {
    // Listing one share takes about as long as this many vector multiply-adds.
    constexpr Index LISTING = 64;
    const Index allowance = length * rank_ * rank_ / (2 * LANES * LISTING);
    if (allowance < length) return false;
    shares_.resize(std::size_t(allowance + length)), latest_.assign(std::size_t(length), -1);
    int count = 0;
    for (Index k = 0; k < rank_; ++k) {
      const Real *row = factor_[k], *root = rows_[ROOT];
      for (Index j = 0; j < length; j += PANEL) {
        const auto above = [&](Index at) {
          return unsigned(lanes_above(load(row + at), least_share * load(root + at)));
        };
        for (unsigned lanes = above(j) | above(j + LANES) << LANES; lanes; lanes &= lanes - 1, ++count) {
          const Index point = j + __builtin_ctz(lanes);
          shares_[count] = {int(k), std::exchange(latest_[point], count), row[point]};
        }
      }
      // The components so far are a fair sample of the rest.
      if (count > allowance * (k + 1) / rank_ + length / 2 || count > allowance) return false;
    }
    for (int index = 0; index < count; ++index) {
      const Share& own = shares_[index];
      for (int other = index; other >= 0; other = shares_[other].earlier)
        gram[shares_[other].component * rank_ + own.component] += double(own.entry * shares_[other].entry);
    }
    return true;
  }

  const Side& side_;
  Index rank_;
  Matrix packed_, factor_, rows_;
  Array<Share> shares_;
  Array<int> latest_;
};

// Makes passes over both sides of a problem.
class Passes {
 public:
  Passes(const Problem& problem, const Team& team) : problem_(problem), team_(team) {
    Index work = 0;
    for (const Side& side : problem.sides) work += side.count * problem.rank * (side.width + EXPONENTIAL_WORK);
    chunks_ = team.chunks(work);
    for (Index part = 0; part < 2 * chunks_; ++part)
      parts_.emplace_back(problem.sides.data()[part / chunks_], problem.rank);
    for (std::size_t side = 0; side < 2; ++side) {
      sums[side].means = Reals(problem.rank * problem.sides[side].length());
      if (problem.sides[side].is_relaxed()) relaxed[side] = Reals(problem.sides[side].count);
    }
  }

  // In float32, the Gram matrix leaves out shares whose blur is far below `tolerated`.
  void make(const std::array<Logits, 2>& logits, double temperature, double tolerated) {
    const Real least_share =
        IS_DOUBLE ? EPSILON : std::clamp(Real(tolerated / temperature) / 16, EPSILON, Real(low_rank::FINAL));
    const Real* masses[2];
    for (std::size_t side = 0; side < 2; ++side) {
      const Side& own = problem_.sides[side];
      masses[side] = own.is_relaxed() ? relaxed[side].data() : own.weights;
      sums[side].penalty =
          own.is_relaxed() ? problem_.relax(own, logits[side], temperature, relaxed[side].data(), team_) : 0;
    }
    team_.run(chunks_, [&](Index chunk) {
      for (std::size_t side = 0; side < 2; ++side) {
        const Range points = share_of(logits[side].count, chunk, chunks_, PANEL);
        part(side, chunk)
            .add(logits[side], masses[side], problem_.epsilon, least_share, points, sums[side].means.data(),
                 team_.watch);
      }
    });
    for (std::size_t side = 0; side < 2; ++side) collect(side);
  }

  std::array<Sums, 2> sums;
  // The masses of a relaxed side's points.
  std::array<Reals, 2> relaxed;

 private:
  PartOfPass& part(std::size_t side, Index chunk) { return parts_.data()[Index(side) * chunks_ + chunk]; }

  void collect(std::size_t side) {
    PartOfPass& total = part(side, 0);
    const auto add = [](Numbers& to, const Numbers& from) {
      std::transform(to.begin(), to.end(), from.begin(), to.begin(), std::plus<>());
    };
    for (Index chunk = 1; chunk < chunks_; ++chunk) {
      const PartOfPass& other = part(side, chunk);
      add(total.masses, other.masses), add(total.gram, other.gram), add(total.moments, other.moments);
      total.penalty += other.penalty;
    }
    Sums& found = sums[side];
    found.masses.swap(total.masses), found.gram.swap(total.gram), found.penalty += total.penalty;
    const Index length = problem_.sides[side].length();
    for (Index k = 0; k < problem_.rank; ++k) {
      const double inverse = 1 / found.masses[k];
      Real* mean = &found.means[k * length];
      if (total.moments.empty()) {
        for (Index t = 0; t < length; ++t) mean[t] *= Real(inverse);
      } else {
        for (Index t = 0; t < length; ++t) mean[t] = Real(total.moments[k * length + t] * inverse);
      }
    }
  }

  const Problem& problem_;
  const Team& team_;
  Index chunks_;
  std::vector<PartOfPass> parts_;
};

}  // namespace torch_lot
