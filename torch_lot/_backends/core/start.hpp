// Pair the points of a small block roughly, then cluster the pairs. The twin of solvers/low_rank/clustering.py.
#pragma once

#include "clustering.hpp"
#include "scaling.hpp"

namespace torch_lot {

// A cost of `n` by `m` with its weights, all padded with zeros.
struct Block {
  Block(const Real* entries, const Real* row_weights, const Real* column_weights, Index rows, Index columns)
      : n(rows), m(columns), costs(entries, n, m), a(row_weights, n), b(column_weights, m) {}

  // The weighted means of `function` of the entries, for each row and for each column.
  template <class Function>
  std::pair<Buffer, Buffer> means(const Function& function) const {
    Buffer rows(n, Real(0)), columns(m, Real(0));
    for (Index i = 0; i < n; ++i) {
      Vec total{};
      for (Index j = 0; j < costs.width; j += LANES) {
        const Vec entry = function(load(costs[i] + j));
        total += entry * load(b + j);
        store(columns + j, load(columns + j) + a[i] * entry);
      }
      rows[i] = sum(total);
    }
    return {std::move(rows), std::move(columns)};
  }

  Real mean_size() const {
    return dot(means([](Vec entry) { return abs(entry); }).first, a, a.padded_size());
  }

  // Takes the row and column means off the costs, and returns the column means.
  Buffer centre() {
    Buffer columns = means([](Vec entry) { return entry; }).second;
    for (Index i = 0; i < n; ++i) {
      Real* row = costs[i];
      add_scaled(row, -1, columns, costs.width);
      const Real mean = dot(row, b, costs.width);
      for (Index j = 0; j < costs.width; j += LANES) store(row + j, load(row + j) - mean);
    }
    return columns;
  }

  // Whether to cluster the columns: the side with fewer points, by a rule that is symmetric in the two.
  bool should_flip() const {
    const auto positives = [](const Real* weights, Index count) {
      return std::count_if(weights, weights + count, [](Real weight) { return weight > 0; });
    };
    if (positives(a, n) != positives(b, m)) return positives(b, m) < positives(a, n);
    const auto sizes = means([](Vec entry) { return abs(entry); });
    double rows = 0, columns = 0;
    for (Index i = 0; i < n; ++i) rows += double(a[i] * std::sqrt(sizes.first[i]));
    for (Index j = 0; j < m; ++j) columns += double(b[j] * std::sqrt(sizes.second[j]));
    return columns < rows;
  }

  void flip() {
    costs = transposed(costs[0], costs.stride, n, m);
    std::swap(n, m);
    std::swap(a, b);
  }

  Index n, m;
  Matrix costs;
  Buffer a, b;
};

inline Real positive(Real value) { return value > 0 ? value : 1; }

inline void block_spread(Call& call) {
  call.batch_like(call["costs"], 2);
  const Index n = call["costs"].size(-2), m = call["costs"].size(-1);
  const auto costs = call["costs"].in({n, m}), a = call["a"].in({1, n}), b = call["b"].in({1, m});
  const auto out = call.out("out", {1, 1});
  call.each_item(0, [&](Index item, const Team&) {
    Block block(costs[item], a[item], b[item], n, m);
    const Real uncentred = block.mean_size();
    block.centre();
    *out[item] = positive(std::max(block.mean_size(), uncentred));
  });
}

// The twin is in solvers/low_rank/atoms.py.
inline void atom_radius(Call& call) {
  call.batch_like(call["anchors"], 2);
  const Index width = call["anchors"].size(-2), n = call["anchors"].size(-1), every = low_rank::PROBE_EVERY;
  const auto anchors = call["anchors"].in({width, n}), weights = call["weights"].in({1, n});
  const auto out = call.out("out", {1, 1});
  call.each_item(0, [&](Index item, const Team&) {
    const Index count = (n + every - 1) / every;
    const Matrix points(anchors[item], width, n);
    const Buffer mass(weights[item], n);
    Matrix distances(count, n);
    Buffer norms(n, Real(0));
    for (Index t = 0; t < width; ++t) {
      for (Index j = 0; j < points.width; j += LANES)
        store(norms + j, load(norms + j) + load(points[t] + j) * load(points[t] + j));
    }
    multiply({points[0], every, points.stride}, RightFactor::of(points), count, points.width, width, distances[0],
             distances.stride);
    // How many pairs are within a squared radius, and the sum of their squared distances.
    const auto within = [&](Real radius) {
      Vec pairs{}, total{};
      for (Index k = 0; k < count; ++k) {
        for (Index j = 0; mass[k * every] > 0 && j < points.width; j += LANES) {
          const Vec distance =
              load(mass + j) > 0 ? norms[k * every] + load(norms + j) - 2 * load(distances[k] + j) : splat(INFINITE);
          pairs += distance < radius ? splat(1) : Vec{};
          total += distance < radius ? distance : Vec{};
        }
      }
      return std::pair(sum(pairs), sum(total));
    };
    Real probes = 0;
    for (Index k = 0; k < count; ++k) probes += mass[k * every] > 0;
    const auto all = within(INFINITE);
    Real radius = Real(low_rank::WIDEST_ATOM) * all.second / all.first;
    *out[item] = 0;
    for (Index size = 0; size < low_rank::ATOM_SIZES; ++size, radius /= 10) {
      const auto [near, total] = within(radius);
      const Real pairs = near - probes;
      if (2 * pairs >= probes && total < Real(low_rank::TIGHTNESS) * radius * pairs) *out[item] = radius;
    }
  });
}

// A rough Sinkhorn plan with rows that sum to 1, and the potential of the columns. It overwrites the block's costs.
inline std::pair<Matrix, Buffer> pair(Block& block, Real depth, Index most_deeper, const Team& team) {
  constexpr Index STAGES = low_rank::PAIRING_STAGES;
  constexpr Real COLDEST = Real(low_rank::PAIRING_EPSILON), COOLING = Real(solvers::COOLING);
  const Index n = block.n, length = block.costs.width;
  const Real* b = block.b;
  Buffer columns = block.centre();
  const Real unit = positive(block.mean_size());
  Vec peaks{};
  for (Index i = 0; i < n; ++i) {
    const Real scale = block.a[i] > 0 ? 1 / unit : 0;
    for (Index j = 0; j < length; j += LANES) {
      const Vec entry = load(b + j) > 0 ? load(block.costs[i] + j) * scale : Vec{};
      store(block.costs[i] + j, entry);
      peaks = max(abs(entry), peaks);
    }
  }
  const Real hottest = std::max(Real(low_rank::PAIRING_HOT_SHARE) * largest(peaks), Real(low_rank::PAIRING_LEAST_HOT));

  const Index chunks = std::min(team.chunks(n * length * LANES / 2), n);
  Matrix gibbs(n, block.m), totals(chunks, block.m);
  Buffer potential(length, Real(0)), open(length), scaling(length), weighted(length), sums(n);
  Index deeper = 0;
  while (deeper < most_deeper && depth < std::pow(COOLING, Real(-deeper))) ++deeper;
  for (Index stage = 0; stage < STAGES + deeper; ++stage) {
    team.watch.check();
    const Real epsilon = stage < STAGES ? hottest * std::pow(COLDEST / hottest, Real(stage) / Real(STAGES - 1))
                                        : COLDEST * std::max(depth, std::pow(COOLING, Real(STAGES - 1 - stage)));
    for (Index j = 0; j < length; ++j) open[j] = b[j] > 0 ? potential[j] : Real(solvers::LOG_ZERO), weighted[j] = b[j];
    const auto exponentiate = [&](Index i) {
      const Real *costs = block.costs[i], *prices = open, sharpness = 1 / epsilon;
      Real* row = gibbs[i];
      Vec low = splat(-INFINITE), high = low;
      for (Index j = 0; j < length; j += PANEL) {
        low = max(low, load(prices + j) - load(costs + j));
        high = max(high, load(prices + j + LANES) - load(costs + j + LANES));
      }
      const Real peak = largest(max(low, high));
      for (Index j = 0; j < length; j += LANES) {
        store(row + j, exp((load(prices + j) - load(costs + j) - peak) * sharpness, LEAST_LOG_SHARE));
      }
    };
    for (Index sweep = 0; sweep < low_rank::START_SWEEPS; ++sweep) {
      team.run(chunks, [&](Index chunk) {
        const auto [begin, end] = share_of(n, chunk, chunks);
        for (Index i = begin; sweep == 0 && i < end; ++i) exponentiate(i);
        std::fill_n(totals[chunk], length, Real(0));
        scale_rows(gibbs[begin], gibbs.stride, end - begin, length, weighted, block.a + begin, sums + begin,
                   totals[chunk]);
      });
      for (Index chunk = 1; chunk < chunks; ++chunk) add_scaled(totals[0], 1, totals[chunk], length);
      for (Index j = 0; j < length; j += LANES) {
        store(scaling + j, 1 / load(totals[0] + j));
        store(weighted + j, load(b + j) * load(scaling + j));
      }
    }
    for (Index j = 0; j < length; j += LANES)
      store(potential + j, load(potential + j) + epsilon * log(load(scaling + j)));
  }
  team.split(n, length * LANES / 2, [&](Range rows) {
    for (Index i = rows.begin; i < rows.end; ++i) {
      const Real inverse = 1 / dot(gibbs[i], weighted, length);
      for (Index j = 0; j < length; j += LANES) store(gibbs[i] + j, load(gibbs[i] + j) * load(weighted + j) * inverse);
    }
  });
  add_scaled(columns, unit, potential, length);
  return {std::move(gibbs), std::move(columns)};
}

// What each two rows lose by swapping `partners`, in units of its mean. `reduced` is the transposed costs less the
// columns' potential.
inline Matrix swap_costs(const Matrix& reduced, const Matrix& partners, const Real* a, Index n, const Team& team) {
  Matrix excess(n, n);
  Buffer own(n, Real(0));
  team.split(n, n * partners.width / LANES, [&](Range rows) {
    SparseRow plan;
    for (Index i = rows.begin; i < rows.end; ++i) {
      plan.assign(partners[i], partners.width, EPSILON);
      plan.times(reduced[0], reduced.stride, excess.width, excess[i]);
      own[i] = excess[i][i];
    }
  });
  for (Index i = 0; i < n; ++i) add_scaled(excess[i], -1, own, excess.width);
  Matrix distances = transposed(excess[0], excess.stride, n, n);
  double mean = 0;
  for (Index i = 0; i < n; ++i) {
    Real* row = distances[i];
    for (Index j = 0; j < excess.width; j += LANES) store(row + j, max(Vec{}, load(row + j) + load(excess[i] + j)));
    mean += double(a[i] * dot(row, a, excess.width));
  }
  const Real scale = 1 / positive(Real(mean));
  for (Index i = 0; i < n; ++i) {
    Real* row = distances[i];
    for (Index j = 0; j < n; ++j) row[j] = row[j] * scale + Real(low_rank::LEAST_DISTANCE);
    row[i] = 0;
  }
  return distances;
}

inline void paired_clusters(Call& call) {
  call.batch_like(call["costs"], 2);
  const Index sizes[2] = {call["costs"].size(-2), call["costs"].size(-1)}, rank = call["rank"].integer();
  const auto costs = call["costs"].in({sizes[0], sizes[1]}), a = call["a"].in({1, sizes[0]}),
             b = call["b"].in({1, sizes[1]});
  const auto alive = call["alive"].optional<bool>({rank, 1});
  const auto depth = call["depth"].per_item();
  const Items<Real> factors[2] = {call.out("q", {rank, sizes[0]}), call.out("r", {rank, sizes[1]})};
  const auto multipliers = call.out("multipliers", {rank, 1}, BOTH_SIDES);
  const Index deeper = call["deeper"].integer(), tries = std::max<Index>(call["tries"].integer(), 1);
  const ClusteringOptions clustering{rank, tries, std::uint32_t(call["offset"].integer())};

  call.each_item(sizes[0] * sizes[1] * LANES / 2, [&](Index item, const Team& team) {
    Block block(costs[item], a[item], b[item], sizes[0], sizes[1]);
    const Index first = block.should_flip();
    if (first) block.flip();
    const Index n = block.n, m = block.m;
    Matrix reduced = first ? Matrix(costs[item], m, n) : transposed(costs[item], m, n, m);
    const auto paired = pair(block, depth[item], deeper, team);
    const Matrix& partners = paired.first;
    const Real* potential = paired.second;
    for (Index j = 0; j < m; ++j) {
      for (Index i = 0; i < n; ++i) reduced[j][i] -= potential[j];
    }
    const Matrix distances = swap_costs(reduced, partners, block.a, n, team);
    const Matrix rows = cluster(distances, block.a, n, alive[item], clustering, team);

    team.split(rank, n * m, [&](Range components) {
      Buffer columns(m), to_columns(n);
      SparseRow sparse;
      for (Index k = components.begin; k < components.end; ++k) {
        Vec total{}, peak{};
        for (Index i = 0; i < rows.width; i += LANES) total += load(rows[k] + i), peak = max(load(rows[k] + i), peak);
        // A trace is lost in rounding, unless it is all that the cluster has.
        const Real size = sum(total), negligible = EPSILON * largest(peak) / Real(n);
        sparse.assign(rows[k], rows.width, negligible);
        sparse.times(partners[0], partners.stride, partners.width, columns);
        sparse.assign(columns, partners.width, negligible);
        sparse.times(reduced[0], reduced.stride, reduced.width, to_columns);
        multipliers(first, item)[k] = dot(columns, potential, partners.width) / size;
        multipliers(1 - first, item)[k] = dot(to_columns, rows[k], rows.width) / size / size;
        std::copy_n(rows[k], n, factors[first][item] + k * n);
        std::copy_n(columns.data(), m, factors[1 - first][item] + k * m);
      }
    });
  });
}

}  // namespace torch_lot
