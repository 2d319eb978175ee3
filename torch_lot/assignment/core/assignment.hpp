// The exact assignment of a square matrix, by Jonker and Volgenant's shortest paths from any starting prices.
#pragma once

#include "call.hpp"

namespace torch_lot {

// Throughout, each assigned row has a column at which its cost less the column's price is least.
class Assignment {
 public:
  // `costs` has zeros in its padding, and `prices` has -infinity. The prices are updated. The rows in `alike`
  // differ only by constants.
  Assignment(const Matrix& costs, Real* prices, Index size, const std::vector<Index>& alike)
      : column_of(std::size_t(size), NONE), costs_(costs), prices_(prices), size_(size), alike_(alike) {
    for (Index row : alike) is_alike_[std::size_t(row)] = true;
  }

  // Returns false if some row can reach no free column, which takes NaN or an overflow.
  bool solve(Watch& watch) {
    std::vector<Index> waiting;
    for (Index row = 0; row < size_; ++row) {
      if (!take_cheapest(row)) waiting.push_back(row);
    }
    for (Index row : waiting) {
      if (size_ > TILE) watch.check();
      if (!augment(row)) return false;
    }
    return true;
  }

  std::vector<Index> column_of;

 private:
  static constexpr Index NONE = -1;

  // A row that the search has left from: reaching column j through it takes `start` + its reduced cost there.
  struct Visit {
    Index row;
    Real start;
  };
  struct Settled {
    Index column;
    Real distance;
  };

  void assign(Index row, Index column) { row_of_[std::size_t(column)] = row, column_of[std::size_t(row)] = column; }
  bool is_free(Index column) const { return row_of_[std::size_t(column)] == NONE; }

  // Lowers `distances_` to those through one more row, and returns the least.
  template <bool IS_FIRST>
  Real relax(const Visit& visit, const Real* prices) {
    const Real* costs = costs_[visit.row];
    Real* distances = distances_;
    const Index width = width_;
    const Vec start = splat(visit.start);
    Vec least[2] = {splat(INFINITE), splat(INFINITE)};
    for (Index j = 0; j < width; j += PANEL) {
      for (Index half = 0; half < 2; ++half) {
        const Index at = j + half * LANES;
        Vec distance = load(costs + at) - load(prices + at);
        if constexpr (!IS_FIRST) distance = min(distance + start, load(distances + at));
        store(distances + at, distance);
        least[half] = min(distance, least[half]);
      }
    }
    return smallest(min(least[0], least[1]));
  }

  // A column at distance `least`. If `prefers_free`, a free one if there is any.
  Index nearest(Real least, bool prefers_free) const {
    Index found = NONE;
    for (Index j = 0; j < width_; j += LANES) {
      int lanes = ~lanes_above(load(distances_ + j), splat(least)) & ((1 << LANES) - 1);
      for (; lanes; lanes &= lanes - 1) {
        const Index column = j + __builtin_ctz(unsigned(lanes));
        if (column >= size_) return found;
        if (!prefers_free || is_free(column)) return column;
        found = column;
      }
    }
    return found;
  }

  // Among equally cheap columns, a row keeps the one of its own number.
  bool take_cheapest(Index row) {
    const Real least = relax<true>({row, 0}, prices_);
    const Index column = distances_[row] <= least && is_free(row) ? row : nearest(least, false);
    if (column == NONE || !is_free(column)) return false;
    assign(row, column);
    return true;
  }

  // Dijkstra's search from `row` to the nearest free column.
  bool augment(Index row) {
    std::copy_n(prices_, width_, open_prices_.data());
    visits_.assign(1, {row, 0});
    settled_.clear(), passed_.clear();
    Real least = relax<true>(visits_[0], prices_), last = least;
    if (pass_alike(row, least)) least = relax<true>(visits_[0], open_prices_);
    for (;; last = least, least = relax<false>(visits_.back(), open_prices_)) {
      // Without the preference, repeated points would make every search visit all of them.
      const Index column = least < INFINITE ? nearest(least, least <= last) : NONE;
      if (column == NONE || !(open_prices_[column] > -INFINITE)) return false;
      settled_.push_back({column, least});
      if (is_free(column)) break;
      open_prices_[column] = -INFINITE, distances_[column] = INFINITE;
      const Index owner = row_of_[std::size_t(column)];
      pass_alike(owner, least);
      visits_.push_back({owner, least - (costs_[owner][column] - prices_[column])});
    }
    for (std::size_t place = settled_.size(); place > 0;) {
      const Index column = settled_[place - 1].column;
      place = best_visit(column, place);
      assign(visits_[place].row, column);
    }
    for (const Settled& each : settled_) prices_[each.column] -= least - each.distance;
    for (const Settled& each : passed_) prices_[each.column] -= least - each.distance;
    return true;
  }

  // Once a search reaches one of the rows that are alike, the others' columns are as near, and lead nowhere new.
  bool pass_alike(Index row, Real distance) {
    if (!is_alike_[std::size_t(row)]) return false;
    for (Index other : alike_) {
      const Index column = column_of[std::size_t(other)];
      if (column == NONE || other == row) continue;
      passed_.push_back({column, distance});
      open_prices_[column] = -INFINITE, distances_[column] = INFINITE;
    }
    return true;
  }

  // Which of the first `count` visits reached `column`. Finding it again is cheaper than recording it for all.
  std::size_t best_visit(Index column, std::size_t count) const {
    std::size_t best = 0;
    Real least = INFINITE;
    for (std::size_t place = 0; place < count; ++place) {
      const Real distance = costs_[visits_[place].row][column] - prices_[column] + visits_[place].start;
      if (distance < least) least = distance, best = place;
    }
    return best;
  }

  const Matrix& costs_;
  Real* prices_;
  Index size_, width_ = round_up(size_, PANEL);
  const std::vector<Index>& alike_;
  std::vector<bool> is_alike_ = std::vector<bool>(column_of.size());
  std::vector<Index> row_of_ = column_of;
  Buffer open_prices_{size_}, distances_{size_};
  std::vector<Visit> visits_;
  std::vector<Settled> settled_, passed_;
};

// Each row's column in the cheapest assignment of a square matrix. With NaN or an overflow, it is its own.
inline void assign(Call& call) {
  call.batch_like(call["costs"], 2);
  const Index size = call["costs"].size(-1);
  const auto costs = call["costs"].in({size, size});
  const auto out = call.out<std::int64_t>("out", {size});
  call.each_item(0, [&](Index item, const Team& team) {
    const Matrix matrix(costs[item], size, size);
    // Each column starts at its least cost, so that every one is some row's cheapest or near it.
    Buffer prices(size, INFINITE);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < matrix.width; j += LANES) store(prices + j, min(load(matrix[i] + j), load(prices + j)));
    }
    std::fill(prices + size, prices + matrix.width, -INFINITE);
    const std::vector<Index> none_alike;
    Assignment found(matrix, prices, size, none_alike);
    const bool is_solved = found.solve(team.watch);
    for (Index i = 0; i < size; ++i) out[item][i] = is_solved ? found.column_of[std::size_t(i)] : i;
  });
}

}  // namespace torch_lot
