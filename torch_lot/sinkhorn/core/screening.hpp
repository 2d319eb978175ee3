// In a few dimensions, neighbouring rows of a sharp Gibbs matrix have all their mass in the same few columns. A bound
// finds those, and the rest are never computed.
#pragma once

#include "costs/core/cost.hpp"

namespace torch_lot {

class Screen {
 public:
  // A group's bound costs about two of its rows, and gets looser as it grows.
  static constexpr Index GROUP = 64, MOST_WIDTH = 8;
  // What is left out is below this share of its row's largest entry.
  static constexpr Real NEGLIGIBLE = EPSILON / 8;

  static bool suits(CostView cost) { return cost.width > 0 && cost.width <= MOST_WIDTH && cost.n > GROUP; }

  explicit Screen(CostView cost) : cost_(cost), order_(std::size_t(cost.n)) {
    std::iota(order_.begin(), order_.end(), Index(0));
    sort(0, cost.n);
  }

  Index groups() const { return (cost_.n + GROUP - 1) / GROUP; }

  // Some rows, the columns that matter to them, and copies of what the sums need of both.
  struct Part {
    explicit Part(CostView whole)
        : left((whole.width + 1) * GROUP),
          right((whole.width + 1) * whole.m),
          f(GROUP),
          g(whole.m),
          v(whole.m),
          exponents(whole.m) {}

    const Index* rows = nullptr;
    std::vector<Index> columns;
    CostView cost{};
    Buffer left, right, f, g, v, exponents;
  };

  // Fills `part` with a group, and returns its matrix.
  Gibbs select(Index group, const Gibbs& whole, Part& part) const {
    const Index height = std::min(GROUP, cost_.n - group * GROUP), depth = cost_.width + cost_.has_offsets;
    part.rows = order_.data() + group * GROUP;
    for (Index i = 0; i < height; ++i) {
      part.f[i] = whole.f[part.rows[i]];
      for (Index t = 0; t < depth; ++t) part.left[t * height + i] = cost_.left[t * cost_.n + part.rows[i]];
    }
    find_columns(whole, height, part);
    const Index count = Index(part.columns.size());
    const auto gather = [&](const Real* from, Real* to) {
      for (Index j : part.columns) *to++ = from[j];
    };
    for (Index t = 0; t < depth; ++t) gather(cost_.right + t * cost_.m, part.right + t * count);
    gather(whole.g, part.g);
    gather(whole.v, part.v);
    for (Index j = count; j < round_up(count, PANEL); ++j) part.g[j] = 0, part.v[j] = LOG_ZERO;
    part.cost = {cost_.form, height, count, cost_.width, cost_.has_offsets, part.left, part.right};
    return {part.f, part.g, part.v, whole.epsilon};
  }

 private:
  Real coordinate(Index t, Index i) const { return cost_.left[t * cost_.n + i]; }

  // Halves the rows across their widest coordinate, down to groups.
  void sort(Index begin, Index end) {
    if (end - begin <= GROUP) return;
    const auto first = order_.begin() + begin, last = order_.begin() + end;
    Index widest = 0;
    const auto is_before = [&](Index t) {
      // NaN counts as 0, since a sort needs a true order.
      const auto key = [this, t](Index i) { return std::isnan(coordinate(t, i)) ? 0 : coordinate(t, i); };
      return [key](Index i, Index j) { return key(i) < key(j); };
    };
    Real extent = 0;
    for (Index t = 0; t < cost_.width; ++t) {
      const auto [low, high] = std::minmax_element(first, last, is_before(t));
      if (coordinate(t, *high) - coordinate(t, *low) > extent)
        extent = coordinate(t, *high) - coordinate(t, *low), widest = t;
    }
    const Index middle = begin + round_up((end - begin) / 2, GROUP);
    std::nth_element(first, order_.begin() + middle, last, is_before(widest));
    sort(begin, middle);
    sort(middle, end);
  }

  // Compares each column with the one that is best for the centre of the rows' box. Within the box, the difference
  // of two costs changes by at most <half widths, |difference of the columns|> for a product, and by twice the box's
  // radius for a distance.
  void find_columns(const Gibbs& whole, Index height, Part& part) const {
    const Index m = cost_.m;
    const bool is_product = cost_.form == CostView::PRODUCT;
    const Real sharpness = 1 / whole.epsilon;
    Real* __restrict exponents = part.exponents;
    Real half_widths[MOST_WIDTH], radius = 0;
    std::fill_n(exponents, m, Real(0));
    for (Index t = 0; t < cost_.width; ++t) {
      const auto [low, high] = std::minmax_element(part.left + t * height, part.left + (t + 1) * height);
      const Real centre = (*low + *high) / 2, *right = cost_.right + t * m;
      half_widths[t] = (*high - *low) / 2;
      radius = std::hypot(radius, half_widths[t]);
      for (Index j = 0; j < m; ++j)
        exponents[j] += is_product ? centre * right[j] : (centre - right[j]) * (centre - right[j]);
    }
    for (Index j = 0; !is_product && j < m; ++j) exponents[j] = std::sqrt(exponents[j]);
    for (Index j = 0; cost_.has_offsets && j < m; ++j) exponents[j] -= cost_.right[cost_.width * m + j];
    for (Index j = 0; j < m; ++j) exponents[j] = (whole.g[j] - exponents[j]) * sharpness + whole.v[j];
    std::fill(exponents + m, exponents + round_up(m, PANEL), -INFINITE);

    const Index best = std::max_element(exponents, exponents + m) - exponents;
    const Real least = exponents[best] + std::log(NEGLIGIBLE) - (is_product ? 0 : 2 * radius * sharpness);
    for (Index t = 0; is_product && t < cost_.width; ++t) {
      const Real *right = cost_.right + t * m, anchor = right[best], scale = half_widths[t] * sharpness;
      for (Index j = 0; j < m; ++j) exponents[j] += scale * std::abs(right[j] - anchor);
    }
    exponents[best] = -INFINITE;
    part.columns.assign(1, best);
    each_above(exponents, round_up(m, PANEL), least, [&](Index j) { part.columns.push_back(j); });
  }

  CostView cost_;
  std::vector<Index> order_;
};

}  // namespace torch_lot
