// One Sinkhorn sweep on rows of a Gibbs matrix that are in the cache.
#pragma once

#include "algebra.hpp"

namespace torch_lot {

// For each of `count` rows K_i: sums_i = <K_i, scaling> and, if there is a `mass`, columns += K_i mass_i / sums_i.
inline void scale_rows(const Real* rows, Index stride, Index count, Index length, const Real* scaling, const Real* mass,
                       Real* sums, Real* columns) {
  constexpr int GROUP = 4;  // these share each load of `scaling` and of `columns`
  for (Index first = 0; first < count; first += GROUP) {
    with_constant<GROUP>(count - first, [&](auto height) {
      const Real* band = rows + first * stride;
      Vec totals[height()][2] = {};
      for (Index j = 0; j < length; j += PANEL) {
        const Vec low = load(scaling + j), high = load(scaling + j + LANES);
#pragma GCC unroll 4
        for (int i = 0; i < decltype(height)::value; ++i) {
          totals[i][0] += load(band + i * stride + j) * low;
          totals[i][1] += load(band + i * stride + j + LANES) * high;
        }
      }
      Real factors[height()];
      for (int i = 0; i < decltype(height)::value; ++i) {
        sums[first + i] = sum(totals[i][0] + totals[i][1]);
        factors[i] = mass ? mass[first + i] / sums[first + i] : 0;
      }
      for (Index j = 0; mass && j < length; j += LANES) {
        Vec total = load(columns + j);
#pragma GCC unroll 4
        for (int i = 0; i < decltype(height)::value; ++i) total += factors[i] * load(band + i * stride + j);
        store(columns + j, total);
      }
    });
  }
}

}  // namespace torch_lot
