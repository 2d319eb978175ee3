// Matches the points within each block of a matching's pairs exactly, under the cost -<x, y>.
#pragma once

#include "algebra.hpp"
#include "paths.hpp"

namespace torch_lot {

// Slot s has the point y[s], and holds x[sources[s]] or, if that is -1, nothing, at a cost of vacancy[s].
struct Slots {
  const Real *x, *y;
  Index dimension;
  std::int64_t* sources;
  const double* vacancy;
  double* prices;
};

// Points are taken about one of the block's own pairs, so that small differences are not rounded away.
class SlotBlock {
 public:
  SlotBlock(const Slots& all, std::vector<Index> members)
      : all_(all), slots_(std::move(members)), size_(Index(slots_.size())), sources_(slots_.size()) {
    for (std::size_t k = 0; k < slots_.size(); ++k) sources_[k] = all.sources[slots_[k]];
  }

  // Returns what was saved.
  double solve(Watch& watch) {
    const auto held = std::find_if(sources_.begin(), sources_.end(), [](auto source) { return source >= 0; });
    if (size_ < 2 || held == sources_.end()) return 0;
    const Index origin = held - sources_.begin();
    x_origin_ = x_of(origin), y_origin_ = y_of(origin);

    // About the origin, each column's costs are higher by its shift, but for a constant in each row.
    std::vector<double> shifts(slots_.size());
    Buffer prices(size_, -INFINITE);
    for (Index j = 0; j < size_; ++j) {
      double shift = 0;
      for (Index t = 0; t < all_.dimension; ++t)
        shift += double(x_origin_[t]) * (double(y_of(j)[t]) - double(y_origin_[t]));
      shifts[std::size_t(j)] = shift;
      prices[j] = Real(all_.prices[slot(j)] - all_.prices[slot(origin)] + shift);
    }
    const Buffer before(prices, size_);
    const Matrix matrix = costs(shifts);
    std::vector<Index> vacant;
    for (Index i = 0; i < size_; ++i) {
      if (is_vacant(i)) vacant.push_back(i);
    }
    const std::vector<double> ones(slots_.size(), 1.0);
    ShortestPaths<Real> assignment(matrix[0], matrix.stride, prices, ones, vacant);
    if (!assignment.solve(ones, watch)) return 0;

    // Prices are found up to a constant. Keeping their level lets blocks that overlap in later sweeps agree.
    std::vector<double> changes(slots_.size());
    for (Index j = 0; j < size_; ++j) changes[std::size_t(j)] = double(prices[j]) - double(before[j]);
    const double level = std::accumulate(changes.begin(), changes.end(), 0.0) / double(size_);
    for (Index j = 0; j < size_; ++j) all_.prices[slot(j)] += changes[std::size_t(j)] - level;
    return apply(assignment.column_of);
  }

 private:
  Index slot(Index k) const { return slots_[std::size_t(k)]; }
  bool is_vacant(Index k) const { return sources_[std::size_t(k)] < 0; }
  const Real* x_of(Index k) const { return all_.x + sources_[std::size_t(k)] * all_.dimension; }
  const Real* y_of(Index k) const { return all_.y + slot(k) * all_.dimension; }

  Matrix costs(const std::vector<double>& shifts) const {
    const Index dimension = all_.dimension;
    Buffer left(size_ * dimension), right(size_ * dimension);
    for (Index k = 0; k < size_; ++k) {
      const Real *x = is_vacant(k) ? x_origin_ : x_of(k), *y = y_of(k);
      for (Index t = 0; t < dimension; ++t) left[k * dimension + t] = x_origin_[t] - x[t];
      for (Index t = 0; t < dimension; ++t) right[k * dimension + t] = y[t] - y_origin_[t];
    }
    const Matrix columns = transposed(right, dimension, size_, dimension);
    Matrix matrix(size_, size_);
    multiply({left, dimension, 1}, RightFactor::of(columns), size_, size_, dimension, matrix[0], matrix.stride);
    for (Index i = 0; i < size_; ++i) {
      if (!is_vacant(i)) continue;
      const double own = all_.vacancy[slot(i)] + shifts[std::size_t(i)];
      for (Index j = 0; j < size_; ++j) matrix[i][j] = Real(all_.vacancy[slot(j)] + shifts[std::size_t(j)] - own);
    }
    return matrix;
  }

  // In float64, what row `i` saves by moving from its own slot to that of `j`.
  double saving(Index i, Index j) const {
    if (is_vacant(i)) return all_.vacancy[slot(i)] - all_.vacancy[slot(j)];
    const Real *x = x_of(i), *from = y_of(i), *to = y_of(j);
    double total = 0;
    for (Index t = 0; t < all_.dimension; ++t) total += double(x[t]) * (double(to[t]) - double(from[t]));
    return total;
  }

  // Makes each cycle of moves that pays, so that no rounding in the solve can raise the cost.
  double apply(const std::vector<Index>& column_of) {
    const auto next = [&](Index row) { return column_of[std::size_t(row)]; };
    std::vector<bool> is_seen(slots_.size());
    double saved = 0;
    for (Index first = 0; first < size_; ++first) {
      if (next(first) == first || is_seen[std::size_t(first)]) continue;
      double total = 0;
      for (Index row = first; !is_seen[std::size_t(row)]; row = next(row))
        total += saving(row, next(row)), is_seen[std::size_t(row)] = true;
      if (!(total > 0)) continue;
      saved += total;
      Index row = first;
      do all_.sources[slot(next(row))] = sources_[std::size_t(row)];
      while ((row = next(row)) != first);
    }
    return saved;
  }

  const Slots& all_;
  std::vector<Index> slots_;
  Index size_;
  std::vector<std::int64_t> sources_;
  const Real *x_origin_ = nullptr, *y_origin_ = nullptr;
};

// Block k has the slots order[begin : end : step], for row k of `slices`. No two share a slot.
inline void solve_blocks(Call& call) {
  const Argument given = call["slots"];
  const Index n = given["x"].size(-2), count = given["y"].size(-2), dimension = given["y"].size(-1);
  const Index blocks = call["slices"].size(-2), length = call["order"].size(-1);
  const auto x = given["x"].in({n, dimension}), y = given["y"].in({count, dimension});
  const auto sources = given["sources"].in_place<std::int64_t>({count});
  const auto vacancy = given["vacancy"].in<double>({count});
  const Slots slots{x.data,       y.data,       dimension,
                    sources.data, vacancy.data, given["prices"].in_place<double>({count})[0]};
  const std::int64_t* order = call["order"].in<std::int64_t>({length}).data;
  const std::int64_t* slices = call["slices"].in<std::int64_t>({blocks, 3}).data;
  double* savings = call.out<double>("out", {blocks}).data;
  const auto within = [](Index index, Index least, Index end) {
    return least <= index && index < end ? index : throw std::invalid_argument("a block has an index out of range");
  };

  call.work([&](const Team& team) {
    team.run(blocks, [&](Index block) {
      team.watch.check();
      const std::int64_t* slice = slices + 3 * block;
      std::vector<Index> members;
      for (Index place = slice[0]; place < slice[1]; place += within(slice[2], 1, length + 1)) {
        members.push_back(within(order[within(place, 0, length)], 0, count));
        within(slots.sources[members.back()], -1, n);
      }
      savings[block] = SlotBlock(slots, std::move(members)).solve(team.watch);
    });
  });
}

}  // namespace torch_lot
