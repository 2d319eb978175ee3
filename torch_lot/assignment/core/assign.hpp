// The assignment of a matrix: exactly, or by an auction to within a tolerance. Its reference is in exact.py.
#pragma once

#include "paths.hpp"

namespace torch_lot {

// Bertsekas's auction on a square matrix, with steps that shrink until the duality gap is small.
class Auction {
 public:
  Auction(const Real* costs, Index size) : costs_(costs), size_(size), prices_(size, 0), row_of_(std::size_t(size)) {}

  // Returns whether `columns` is then proven to be within `tolerance` of the least cost.
  bool solve(double tolerance, std::int64_t* columns, Watch& watch) {
    // The costs' mean height above their rows' least sets the first step.
    double bound = 0;
    Real spread = 0;
    for (Index i = 0; i < size_; ++i) {
      const Real least = offers(i).best;
      Vec total{};
      for (Index j = 0; j + LANES <= size_; j += LANES) total += load(costs_ + i * size_ + j) - least;
      for (Index j = size_ / LANES * LANES; j < size_; ++j) total[0] += costs_[i * size_ + j] - least;
      bound += double(least), spread += sum(total) / Real(size_ * size_);
    }
    Index budget = assignment::MOST_BIDS * size_;
    Real step = spread / Real(runtime::COOLING), rounding = 0;
    // NaN, infinity and costs that rounding would blur are all left to the exact solver.
    for (; step > runtime::NOISE * rounding && step < INFINITE; step /= Real(runtime::COOLING)) {
      std::fill(row_of_.begin(), row_of_.end(), -1);
      for (Index first = 0; first < size_; ++first) {
        watch.check();
        for (Index row = first; row >= 0; --budget) {
          const Offers found = offers(row);
          if (budget < 0 || !(found.second < INFINITE)) return false;
          prices_[found.column] -= found.second - found.best + step;
          std::swap(row, row_of_[std::size_t(found.column)]);
        }
      }
      const Real level = *std::max_element(prices_.data(), prices_ + size_);
      double cost = 0, dual = 0;
      for (Index j = 0; j < size_; ++j) {
        dual += double(prices_[j] -= level), rounding = std::max(rounding, -EPSILON * prices_[j]);
        cost += double(costs_[row_of_[std::size_t(j)] * size_ + j]), columns[row_of_[std::size_t(j)]] = j;
      }
      for (Index i = 0; i < size_; ++i) {
        const Real least = offers(i).best;
        dual += double(least - EPSILON * std::abs(least));
      }
      bound = std::max(bound, dual);
      if (cost - bound <= tolerance * std::min(std::abs(cost), std::abs(bound))) return true;
    }
    return false;
  }

  const Real* prices() const { return prices_; }

 private:
  // A row's two least costs less their prices, and the column of the least.
  struct Offers {
    Real best, second;
    Index column;
  };

  Offers offers(Index row) const {
    const Real *costs = costs_ + row * size_, *prices = prices_;
    const Index whole = size_ / PANEL * PANEL;
    Vec best[2] = {splat(INFINITE), splat(INFINITE)}, second[2] = {best[0], best[0]};
    for (Index j = 0; j < whole; j += PANEL) {
      for (Index half = 0; half < 2; ++half) {
        const Vec found = load(costs + j + half * LANES) - load(prices + j + half * LANES);
        second[half] = min(max(found, best[half]), second[half]), best[half] = min(found, best[half]);
      }
    }
    Offers found{INFINITE, smallest(min(second[0], second[1])), 0};
    const auto take = [&](Real offer, Index column) {
      found.second = std::min(found.second, std::max(offer, found.best));
      if (offer < found.best) found.best = offer, found.column = column;
    };
    for (Index lane = 0; lane < PANEL; ++lane) take(best[lane / LANES][lane % LANES], lane);
    for (Index j = whole; j < size_; ++j) take(costs[j] - prices[j], j);
    // A lane's best is at one of its columns.
    while (found.column + PANEL < whole && !(costs[found.column] - prices[found.column] <= found.best))
      found.column += PANEL;
    return found;
  }

  const Real* costs_;
  Index size_;
  Buffer prices_;
  std::vector<Index> row_of_;
};

// As `Failure` in exact.py.
enum Failure { SOLVED, NOT_A_NUMBER, INFEASIBLE };

// Between the real points of both sides. The side that has fewer searches for the other. A square matrix may
// have prices to `start` from.
inline Failure assign_exactly(const Real* costs, Index m, const std::vector<Index> (&real)[2], const Real* start,
                              std::int64_t* columns, Watch& watch) {
  const bool is_turned = real[0].size() > real[1].size();
  const Index few = Index(real[is_turned].size()), many = Index(real[!is_turned].size());
  if (few == 0) return SOLVED;
  WideProblem problem(few, many);
  const Index *rows = real[0].data(), *kept = real[1].data(), height = Index(real[0].size()),
              width = Index(real[1].size());
  bool is_valid = true;
  const auto read = [&](Index i, Index j) {
    const Real cost = costs[rows[i] * m + (width == m ? j : kept[j])];
    return is_valid &= cost > -INFINITE, double(cost);
  };
  // If it is turned, a cache line of the result at a time.
  for (Index top = 0, band = is_turned ? Index(CACHE_LINE / sizeof(double)) : 1; top < height; top += band) {
    for (Index j = 0; j < width && !is_turned; ++j) problem[top][j] = read(top, j);
    for (Index j = 0; j < width && is_turned; ++j) {
      for (Index i = top; i < std::min(top + band, height); ++i) problem[j][i] = read(i, j);
    }
  }
  if (!is_valid) return NOT_A_NUMBER;
  if (start) {
    std::copy_n(start, many, problem.prices.data());
  } else if (few ==
             many) {  // each column starts at its least cost, so that every one is some row's cheapest or near it
    double* __restrict prices = problem.prices.data();
    std::copy_n(problem[0], many, prices);
    for (Index i = 1; i < few; ++i) {
      for (Index j = 0; j < many; ++j) prices[j] = std::min(prices[j], problem[i][j]);
    }
    if (*std::max_element(prices, prices + many) == WideProblem::Paths::FAR) return INFEASIBLE;
  }
  auto paths = problem.paths(std::vector<double>(std::size_t(many), 1.0));
  if (!paths.solve(std::vector<double>(std::size_t(few), 1.0), watch)) return INFEASIBLE;
  for (std::size_t k = 0; k < paths.column_of.size(); ++k) {
    const std::size_t partner = std::size_t(paths.column_of[k]);
    columns[real[0][is_turned ? partner : k]] = real[1][is_turned ? k : partner];
  }
  return SOLVED;
}

inline void assign(Call& call) {
  call.batch_like(call["costs"], 2);
  const Index n = call["costs"].size(-2), m = call["costs"].size(-1);
  const auto costs = call["costs"].in({n, m});
  const Items<const bool> masks[2] = {call["rows"].optional<bool>({n}), call["columns"].optional<bool>({m})};
  const double tolerance = call["tolerance"].number();
  const auto out = call.out<std::int64_t>("columns", {n}), failures = call.out<std::int64_t>("failures", {});
  // From an auction's prices, the paths of a large matrix are far shorter.
  const bool may_bid = (tolerance > 0 || n > 2 * TILE) && n == m && !masks[0].data && !masks[1].data;
  call.each_item(0, [&](Index item, const Team& team) {
    *failures[item] = SOLVED;
    Auction auction(costs[item], may_bid ? n : 0);
    const bool is_near =
        may_bid && auction.solve(tolerance > 0 ? tolerance : 1.0 / runtime::DIGITS, out[item], team.watch);
    if (is_near && tolerance > 0) return;
    std::vector<Index> real[2];
    for (Index side = 0; side < 2; ++side) {
      for (Index k = 0; k < (side ? m : n); ++k) {
        if (!masks[side].data || masks[side][item][k]) real[side].push_back(k);
      }
    }
    std::fill_n(out[item], n, -1);
    *failures[item] = assign_exactly(costs[item], m, real, is_near ? auction.prices() : nullptr, out[item], team.watch);
  });
}

}  // namespace torch_lot
