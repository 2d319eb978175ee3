// Exact optimal transport by shortest augmenting paths. With masses of 1 it is Jonker and Volgenant's assignment.
#pragma once

#include "call.hpp"

namespace torch_lot {

// `size` numbers of any float type, aligned as a `Buffer` is, and not initialised.
template <class T>
class Aligned {
 public:
  explicit Aligned(Index size) : buffer_((size * Index(sizeof(T)) + Index(sizeof(Real)) - 1) / Index(sizeof(Real))) {}
  T* data() const { return reinterpret_cast<T*>(buffer_.data()); }
  T& operator[](Index place) const { return data()[place]; }

 private:
  Buffer buffer_;
};

// Sends the rows' mass to the columns. Throughout, a row sends mass only to the columns at which its cost less the
// column's price is least. Only the prices of full columns fall, so columns that may stay unfilled must start level.
template <class T>
class ShortestPaths {
  using Vector = std::conditional_t<std::is_same_v<T, float>, Floats, Doubles>;
  static constexpr Index WIDTH = VECTOR_BYTES / sizeof(T);

 public:
  static constexpr Index NONE = -1;
  static constexpr T FAR = std::numeric_limits<T>::infinity();
  static Index padded(Index columns) { return round_up(columns, 2 * WIDTH); }

  // The rows of `costs` are `padded` with anything but NaN, and the `prices` with -infinity. The prices are updated.
  // The rows that are `alike` differ only by constants, and have a mass of 1.
  ShortestPaths(const T* costs, Index stride, T* prices, std::vector<double> room, std::vector<Index> alike = {})
      : costs_(costs), stride_(stride), prices_(prices), room_(std::move(room)), alike_(std::move(alike)) {}

  // Returns false if some row can reach no column with room, as when forbidden pairs leave no plan.
  bool solve(std::vector<double> masses, Watch& watch) {
    // A handful of paths for each point suffice. This bounds them whatever the rounding.
    constexpr Index MOST_PATHS = 64;
    const Index rows = Index(masses.size());
    column_of.assign(masses.size(), NONE), is_alike_.assign(masses.size(), false), flows_.reserve(masses.size());
    for (Index row : alike_) is_alike_[std::size_t(row)] = true;
    for (Index row = 0; row < rows; ++row) masses[std::size_t(row)] -= send_directly(row, masses[std::size_t(row)]);
    Index budget = MOST_PATHS * (rows + columns_);
    for (Index row = 0; row < rows; ++row) {
      // With no room left, the rest is rounding error.
      for (double& left = masses[std::size_t(row)]; left > 0 && (open_ > 0 || column_of[std::size_t(row)] == NONE);) {
        if (rows > TILE) watch.check();
        if (--budget < 0 || !search(row)) return false;
        left -= augment(left);
      }
    }
    return true;
  }

  T reduced(Index row, Index column) const { return costs_[row * stride_ + column] - prices_[column]; }

  // Calls `body(row, mass)` for each row that sends mass to the column.
  template <class Body>
  void each_flow(Index column, const Body& body) const {
    for (Index at = first_[std::size_t(column)]; at != NONE; at = flows_[std::size_t(at)].next)
      body(flows_[std::size_t(at)].row, flows_[std::size_t(at)].mass);
  }

  // Adds to what the row sends to the column. A flow that this uses up is removed.
  void add(Index row, Index column, double mass) {
    Index* link = &first_[std::size_t(column)];
    const bool is_new = column_of[std::size_t(row)] == NONE;
    while (!is_new && *link != NONE && flows_[std::size_t(*link)].row != row) link = &flows_[std::size_t(*link)].next;
    if (mass > 0) column_of[std::size_t(row)] = column;
    if (!is_new && *link != NONE) {
      Flow& flow = flows_[std::size_t(*link)];
      if ((flow.mass += mass) <= 0) *link = std::exchange(flow.next, std::exchange(unused_, *link));
      return;
    }
    link = &first_[std::size_t(column)];
    if (unused_ == NONE) unused_ = Index(flows_.size()), flows_.push_back({row, 0, NONE});
    const Index place = std::exchange(unused_, flows_[std::size_t(unused_)].next);
    flows_[std::size_t(place)] = {row, mass, std::exchange(*link, place)};
  }

  // Where each row last sent mass. With masses of 1, that is the assignment.
  std::vector<Index> column_of;

 private:
  // One of a column's list.
  struct Flow {
    Index row;
    double mass;
    Index next;
  };
  // A row that the search has left from: reaching column j through it takes `start` + its reduced cost there. The
  // search came to it from the settled column at `place`, to which it sends this `mass`.
  struct Visit {
    Index row;
    T start;
    Index place;
    double mass;
  };
  // A column whose distance was found from the first so many `visits`.
  struct Settled {
    Index column;
    T distance;
    std::size_t visits;
  };

  static Vector at(const T* from) {
    Vector found;
    std::memcpy(&found, from, sizeof found);
    return found;
  }

  bool has_room(Index column) const { return room_[std::size_t(column)] > 0 || open_ == 0; }

  double fill(Index column, double mass) {
    if (open_ == 0) return mass;
    double& room = room_[std::size_t(column)];
    mass = std::min(mass, room), room -= mass, open_ -= room <= 0;
    return mass;
  }

  // Lowers `distances_` to those through one more row, and returns each lane's least.
  template <bool IS_FIRST>
  Vector relax(const Visit& visit, const T* prices) {
    const T *costs = costs_ + visit.row * stride_, start = visit.start;
    T* distances = distances_.data();
    const Index width = width_;
    Vector least[2] = {FAR - Vector{}, FAR - Vector{}};
    for (Index j = 0; j < width; j += 2 * WIDTH) {
      for (Index half = 0; half < 2; ++half) {
        const Index first = j + half * WIDTH;
        Vector distance = at(costs + first) - at(prices + first);
        if constexpr (!IS_FIRST) distance = min(distance + start, at(distances + first));
        std::memcpy(distances + first, &distance, sizeof distance);
        least[half] = min(distance, least[half]);
      }
    }
    return min(least[0], least[1]);
  }

  // A column at distance `least`. If `prefers_room`, one with room if there is any.
  Index nearest(T least, bool prefers_room) const {
    Index found = NONE;
    for (Index j = 0; j < width_ && least < FAR; j += WIDTH) {
      int lanes = ~lanes_above(at(distances_.data() + j), least - Vector{}) & ((1 << WIDTH) - 1);
      for (; lanes; lanes &= lanes - 1) {
        const Index column = j + __builtin_ctz(unsigned(lanes));
        if (column >= columns_) return found;
        if (!prefers_room || has_room(column)) return column;
        found = column;
      }
    }
    return found;
  }

  // Returns how much fitted into the row's cheapest column. Among equals, a row keeps the one of its own number.
  double send_directly(Index row, double mass) {
    const T least = smallest(relax<true>({row, 0, NONE, 0}, prices_));
    const bool keeps = least < FAR && row < columns_ && distances_[row] <= least && has_room(row);
    const Index column = keeps ? row : nearest(least, false);
    if (column == NONE || !has_room(column)) return 0;
    add(row, column, mass = fill(column, mass));
    return mass;
  }

  // Dijkstra's search from `row` to the nearest column with room, which is then the last one settled.
  bool search(Index row) {
    std::copy_n(prices_, width_, open_prices_.data());
    visits_.assign(1, {row, 0, NONE, 0});
    settled_.clear(), passed_.clear();
    T least = smallest(relax<true>(visits_[0], prices_)), last = least;
    if (pass_alike(row, least)) least = smallest(relax<true>(visits_[0], open_prices_.data()));
    for (;;) {
      // Without the preference, repeated points would make every search visit all of them.
      const Index column = nearest(least, least <= last);
      if (column == NONE || !(open_prices_[column] > -FAR)) return false;
      settled_.push_back({column, last = least, visits_.size()});
      if (has_room(column)) return true;
      close(column);
      Vector lanes{};
      each_flow(column, [&](Index sender, double mass) {
        pass_alike(sender, last);
        visits_.push_back({sender, last - reduced(sender, column), Index(settled_.size()) - 1, mass});
        lanes = relax<false>(visits_.back(), open_prices_.data());
      });
      least = smallest(lanes);
    }
  }

  void close(Index column) { open_prices_[column] = -FAR, distances_[column] = FAR; }

  // Once a search reaches one of the rows that are alike, the others' columns are as near, and lead nowhere new.
  bool pass_alike(Index row, T distance) {
    if (alike_.empty() || !is_alike_[std::size_t(row)]) return false;
    for (Index other : alike_) {
      const Index column = column_of[std::size_t(other)];
      if (column != NONE && other != row) passed_.push_back({column, distance, 0}), close(column);
    }
    return true;
  }

  // Sends as much of `mass` as the path that was found can carry, and returns that.
  double augment(double mass) {
    path_.clear();
    for (Index place = Index(settled_.size()) - 1; place != NONE; place = path_.back()->place) {
      path_.push_back(best_visit(settled_[std::size_t(place)]));
      if (path_.back()->place != NONE) mass = std::min(mass, path_.back()->mass);
    }
    Index column = settled_.back().column;
    mass = fill(column, mass);
    for (const Visit* visit : path_) {
      add(visit->row, column, mass);
      if (visit->place != NONE) add(visit->row, column = settled_[std::size_t(visit->place)].column, -mass);
    }
    const T length = settled_.back().distance;
    for (const Settled& each : settled_) prices_[each.column] -= length - each.distance;
    for (const Settled& each : passed_) prices_[each.column] -= length - each.distance;
    return mass;
  }

  // Which visit reached the column. Finding it again is cheaper than recording it for all.
  const Visit* best_visit(const Settled& settled) const {
    const Visit* best = visits_.data();
    T least = FAR;
    for (const Visit* visit = best; visit < visits_.data() + settled.visits; ++visit) {
      const T distance = reduced(visit->row, settled.column) + visit->start;
      if (distance < least) least = distance, best = visit;
    }
    return best;
  }

  const T* costs_;
  Index stride_;
  T* prices_;
  std::vector<double> room_;
  std::vector<Index> alike_;
  Index columns_ = Index(room_.size()), width_ = padded(columns_), open_ = columns_;
  std::vector<bool> is_alike_;
  std::vector<Index> first_ = std::vector<Index>(room_.size(), NONE);
  Index unused_ = NONE;  // the list of the flows that were removed
  std::vector<Flow> flows_;
  Aligned<T> open_prices_{width_}, distances_{width_};
  std::vector<Visit> visits_;
  std::vector<Settled> settled_, passed_;
  std::vector<const Visit*> path_;
};

// Costs and prices in float64, in which float32 costs add up with no rounding that could change the best plan.
struct WideProblem {
  using Paths = ShortestPaths<double>;

  WideProblem(Index rows, Index columns) : stride(Paths::padded(columns)), costs(rows * stride), prices(stride) {
    std::fill(std::fill_n(prices.data(), columns, 0.0), prices.data() + stride, -Paths::FAR);
    for (Index i = 0; i < rows; ++i) std::fill((*this)[i] + columns, (*this)[i] + stride, 0.0);
  }

  double* operator[](Index row) const { return costs.data() + row * stride; }
  Paths paths(std::vector<double> room) { return {costs.data(), stride, prices.data(), std::move(room)}; }

  Index stride;
  Aligned<double> costs, prices;
};

}  // namespace torch_lot
