// Passes over a finished factor: its shares, the moments under them, and the gradient that they give.
#pragma once

#include "logits.hpp"

namespace torch_lot {

// Calls `body(points, shares, log_totals)` on each tile of `range`. With no bias, the field holds the shares already.
// The padding of `shares` is zero.
template <class Body>
inline void each_share_tile(const Logits& logits, Range range, Watch& watch, const Body& body) {
  enum Row { PEAK, SHIFT, TOTAL, ROWS };
  Matrix packed(logits.width, logits.tile_width()), shares(logits.rank, logits.tile_width());
  Matrix rows(ROWS, logits.tile_width());
  each_tile(range, watch, [&](Range points) {
    const Index count = points.end - points.begin, length = round_up(count, PANEL);
    if (!logits.bias) {
      shares.assign(logits.field + points.begin, logits.count, logits.rank, count);
      return body(points, shares, rows[PEAK]);
    }
    logits.peaked(points, packed, shares, rows[PEAK]);
    logits.exponentiate(length, shares, shares, rows[TOTAL], rows[SHIFT], nullptr);
    Real* inverse = rows[TOTAL];
    for (Index j = 0; j < length; j += LANES) {
      store(rows[PEAK] + j, log(load(inverse + j)) + load(rows[SHIFT] + j) + load(rows[PEAK] + j));
      store(inverse + j, 1 / load(inverse + j));
    }
    std::fill(inverse + count, inverse + length, Real(0));
    for (Index k = 0; k < logits.rank; ++k) {
      Real* row = shares[k];
      for (Index j = 0; j < length; j += LANES) store(row + j, load(row + j) * load(inverse + j));
    }
    body(points, shares, rows[PEAK]);
  });
}

// Calls `body(k, i, share)` for each share that is above the least one. A finished factor has few.
template <class Body>
inline void each_share(const Logits& logits, Range points, const Matrix& shares, const Body& body) {
  const Real threshold = 2 * std::exp(LEAST_LOG_SHARE);
  for (Index k = 0; k < logits.rank; ++k) {
    each_above(shares[k], round_up(points.end - points.begin, PANEL), threshold,
               [&](Index j) { body(k, points.begin + j, shares[k][j]); });
  }
}

inline void softmax(Call& call) {
  const BatchOfLogits batch(call, call["source"]);
  const auto out = call.out("shares", {batch.rank, batch.count});
  call.each_item(batch[0].work(), [&](Index item, const Team& team) {
    team.split(batch.count, batch[item].work() / batch.count, [&](Range range) {
      each_share_tile(batch[item], range, team.watch, [&](Range points, const Matrix& shares, const Real*) {
        for (Index k = 0; k < batch.rank; ++k)
          std::copy_n(shares[k], points.end - points.begin, out[item] + k * batch.count + points.begin);
      });
    });
  });
}

// Adds `weight` times z = row - origin, |z|^2 and 1, in float64.
inline void add_lifted(double* __restrict to, double weight, const Real* row, const Real* origin, Index dimension) {
  constexpr Index STEP = 4;
  typedef double Wide __attribute__((vector_size(STEP * sizeof(double))));
  typedef Real Narrow __attribute__((vector_size(STEP * sizeof(Real))));
  Wide squares{};
  Index t = 0;
  for (; t + STEP <= dimension; t += STEP) {
    Narrow point, centre;
    Wide total;
    std::memcpy(&point, row + t, sizeof point);
    std::memcpy(&centre, origin + t, sizeof centre);
    std::memcpy(&total, to + t, sizeof total);
    const Wide z = __builtin_convertvector(point, Wide) - __builtin_convertvector(centre, Wide);
    total += weight * z;
    squares += z * z;
    std::memcpy(to + t, &total, sizeof total);
  }
  double square = (squares[0] + squares[1]) + (squares[2] + squares[3]);
  for (; t < dimension; ++t) {
    const double z = double(row[t]) - double(origin[t]);
    to[t] += weight * z;
    square += z * z;
  }
  to[dimension] += weight * square;
  to[dimension + 1] += weight;
}

// For each component, the sums of z, |z|^2 and 1 under its shares and the points' `mass`.
inline std::vector<double> moments_of(const Logits& logits, const Real* mass, const Real* rows, const Real* origin,
                                      Index dimension, const Team& team) {
  const Index length = dimension + 2, size = logits.rank * length;
  const Index chunks = team.chunks(logits.work() + logits.count * dimension * LANES);
  std::vector<double> parts(std::size_t(chunks * size)), whole(std::size_t(length), 0);
  team.run(chunks, [&](Index chunk) {
    const auto add_tile = [&](Range points, const Matrix& shares, const Real*) {
      each_share(logits, points, shares, [&](Index k, Index i, Real share) {
        add_lifted(parts.data() + chunk * size + k * length, double(share) * double(mass[i]), rows + i * dimension,
                   origin, dimension);
      });
    };
    each_share_tile(logits, share_of(logits.count, chunk, chunks, PANEL), team.watch, add_tile);
  });
  add_up_chunks(parts, size);
  parts.resize(std::size_t(size));
  // The shares that were left out keep an empty component defined.
  const double least = std::exp(double(LEAST_LOG_SHARE));
  for (Index k = 0; k < logits.rank; ++k) {
    for (Index t = 0; t < length; ++t) whole.data()[t] += parts.data()[k * length + t];
  }
  for (Index k = 0; k < logits.rank; ++k) {
    for (Index t = 0; t < length; ++t) parts.data()[k * length + t] += least * whole.data()[t];
  }
  return parts;
}

inline void moments(Call& call) {
  const BatchOfLogits batch(call, call["source"]);
  const Index dimension = call["rows"].size(-1);
  const auto mass = call["mass"].in({1, batch.count}), rows = call["rows"].in({batch.count, dimension});
  const auto origin = call["origin"].in({1, dimension});
  const auto out = call.out<double>("out", {batch.rank, dimension + 2});
  call.each_item(batch[0].work(), [&](Index item, const Team& team) {
    const auto found = moments_of(batch[item], mass[item], rows[item], origin[item], dimension, team);
    std::copy(found.begin(), found.end(), out[item]);
  });
}

// Adds to each row of `out` its point's `mass` times the mean of the components' `slopes` under its shares.
inline void add_mean_slopes(const Logits& logits, const Real* mass, const Real* slopes, Index dimension, Real* out,
                            const Team& team) {
  team.split(logits.count, logits.work() / logits.count + dimension * LANES, [&](Range range) {
    each_share_tile(logits, range, team.watch, [&](Range points, const Matrix& shares, const Real*) {
      each_share(logits, points, shares, [&](Index k, Index i, Real share) {
        const Real weight = share * mass[i], *slope = slopes + k * dimension;
        Real* __restrict to = out + i * dimension;
        for (Index t = 0; t < dimension; ++t) to[t] += weight * slope[t];
      });
    });
  });
}

inline void add_slopes(Call& call) {
  const BatchOfLogits batch(call, call["source"]);
  const Index dimension = call["rows"].size(-1);
  const auto mass = call["mass"].in({1, batch.count}), rows = call["rows"].in({batch.count, dimension});
  const auto origins = call["origin"].in({1, dimension}), slopes = call["slopes"].in({batch.rank, dimension});
  const auto out = call["out"].in_place({batch.count, dimension});
  const Real curvature = Real(call["curvature"].number());
  call.each_item(batch[0].work(), [&](Index item, const Team& team) {
    add_mean_slopes(batch[item], mass[item], slopes[item], dimension, out[item], team);
    team.split(batch.count, dimension * LANES, [&](Range points) {
      for (Index i = points.begin; i < points.end; ++i) {
        const Real weight = curvature * mass[item][i], *row = rows[item] + i * dimension, *origin = origins[item];
        Real* __restrict to = out[item] + i * dimension;
        for (Index t = 0; t < dimension; ++t) to[t] += weight * (row[t] - origin[t]);
      }
    });
  });
}

}  // namespace torch_lot
