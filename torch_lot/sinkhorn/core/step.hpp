// A whole step under the squared or cosine cost: from the points to the value and its gradient, as in solve.py and
// value.py. An item that is invalid, has several scales or does not converge gets NaN, and is left to those.
#pragma once

#include <deque>

#include "anneal.hpp"
#include "costs/core/cost_passes.hpp"
#include "fine_scale.hpp"

namespace torch_lot {

// The weighted points among some rows of one item's cloud, less their mean.
struct CentredCloud {
  // The rows are order[first], order[first + step], ...; with no `order`, those indices themselves.
  CentredCloud(const Real* from, const Real* given, const std::int64_t* order, Index count, Index columns, Index first,
               Index step, bool is_cosine, const Team& team)
      : width(columns) {
    double own = 0;
    for (Index i = 0; i < count; ++i) total += given ? double(given[i]) : 1 / double(count);
    for (Index k = first; k < count; k += step) {
      const Index i = order ? Index(order[k]) : k;
      const Real weight = given ? given[i] : 1;
      is_valid = is_valid && weight >= 0, own += double(weight);
      if (weight > 0) rows.push_back(i);
    }
    n = Index(rows.size()), is_valid = is_valid && n > 0 && std::isfinite(total);
    if (!is_valid) return;
    shares = Buffer(n, Real(0)), norms = Buffer(n, Real(0)), inverse_lengths = Buffer(n, Real(1));
    points = Matrix(n, width), panels.resize(std::size_t((n + PANEL - 1) / PANEL));

    const Index chunks = std::min(team.chunks(n * width * LANES), Index(panels.size()));
    const Index length = round_up(width + 1, CACHE_LINE);
    mean.resize(std::size_t(chunks * length));
    team.run(chunks, [&](Index chunk) {
      const Range range = share_of(n, chunk, chunks, PANEL);
      double* __restrict sums = mean.data() + chunk * length;
      for (Index i = range.begin; i < range.end; ++i) {
        const Real* __restrict point = from + rows[std::size_t(i)] * width;
        const Real square = is_cosine ? dot_unpadded(point, point, width) : 0;
        if (square != 0)
          inverse_lengths[i] = square > TINY / EPSILON && square < INFINITE ? 1 / std::sqrt(square) : Real(NAN);
        const Real scale = inverse_lengths[i];
        const double share = shares[i] = Real((given ? double(given[rows[std::size_t(i)]]) : 1) / own);
        for (Index t = 0; t < width; ++t) sums[t] += share * double(scale * point[t]);
        sums[width] += share;
      }
    });
    add_up_chunks(mean, length);
    // The mean in two parts: the second is what a far offset rounds away.
    Buffer rough(width), rest(width);
    for (std::size_t t = 0; t < std::size_t(width); ++t) {
      rough[t] = Real(mean[t] /= mean[std::size_t(width)]), rest[t] = Real(mean[t] - double(rough[t]));
    }
    team.run(chunks, [&](Index chunk) {
      const Range range = share_of(n, chunk, chunks, PANEL);
      for (Index i = range.begin; i < range.end; ++i) {
        const Real *point = from + rows[std::size_t(i)] * width, *high = rough, *low = rest, scale = inverse_lengths[i];
        Real* __restrict row = points[i];
        for (Index t = 0; t < width; ++t) row[t] = scale * point[t] - high[t] - low[t];
        std::fill(row + width, row + points.width, Real(0));
        norms[i] = dot(row, row, points.width);
        if (i % PANEL == PANEL - 1 || i == n - 1) {
          panels[std::size_t(i / PANEL)] = transposed(points[i - i % PANEL], points.stride, i % PANEL + 1, width);
        }
      }
    });
  }

  // The points times `scale`, as a `CostView` takes them.
  Buffer features(Real scale) const {
    Buffer found(n * width);
    for (Index j = 0; j < n; j += PANEL) {
      for (Index t = 0; t < width; ++t) {
        const Real* from = panels[std::size_t(j / PANEL)][t];
        for (Index k = 0; k < std::min(PANEL, n - j); ++k) found[t * n + j + k] = scale * from[k];
      }
    }
    return found;
  }

  // Its upper triangle, which is made once.
  const std::vector<double>& covariance(const Team& team) {
    if (!covariance_.empty()) return covariance_;
    const Index chunks = std::min(team.chunks(n * width * width / 2), n), size = width * width;
    covariance_.resize(std::size_t(chunks * size));
    team.run(chunks, [&](Index chunk) {
      each_tile(share_of(n, chunk, chunks, PANEL), team.watch, [&](Range range) {
        const Matrix tile = transposed(points[range.begin], points.stride, range.end - range.begin, width);
        for (Index j = 0; j < tile.width; j += LANES) {
          const Vec root = sqrt(load(shares + range.begin + j));
          for (Index t = 0; t < width; ++t) store(tile[t] + j, load(tile[t] + j) * root);
        }
        add_dots(Rows::of(tile), Rows::of(tile), width, width, tile.width, covariance_.data() + chunk * size, true);
      });
    });
    return add_up_chunks(covariance_, size), covariance_;
  }

  Index n, width;
  bool is_valid = true;
  // Of the whole cloud's weights.
  double total = 0;
  std::vector<Index> rows;
  std::vector<double> mean;
  Buffer shares, norms, inverse_lengths;
  Matrix points;
  // The points again, PANEL at a time and transposed.
  std::vector<Matrix> panels;

 private:
  std::vector<double> covariance_;
};

// What all the terms of a call share. An entry of the cost is |u - v|^2, or under the cosine 1 - <u, v>.
struct StepOptions {
  Schedule schedule;
  double rho[2];
  Index most_entries;
  bool is_cosine;

  Real inner() const { return is_cosine ? -1 : -2; }
  bool is_relaxed() const { return std::isfinite(rho[0]) || std::isfinite(rho[1]); }
};

// One transport problem between two centred clouds.
class SinkhornTerm {
 public:
  SinkhornTerm(CentredCloud& x, CentredCloud& y, const StepOptions& options, const Team& team)
      : clouds_{&x, &y}, options_(options), team_(team) {
    const Index entries = x.n * y.n, width = x.width;
    if (entries <= options.most_entries && (width >= sinkhorn::WIDE || entries <= runtime::CPU_TILE)) {
      multiply_out();
    } else {
      left_ = x.features(options.inner()), right_ = y.features(1);
      cost_ = {CostView::PRODUCT, x.n, y.n, width, false, left_, right_};
    }
    double at_means = options.is_cosine;
    for (Index side = 0; side < 2; ++side) slopes[side] = Buffer(width, Real(0));
    for (std::size_t t = 0; t < std::size_t(width); ++t) {
      const double u = x.mean[t], v = y.mean[t];
      at_means += options.is_cosine ? -u * v : (u - v) * (u - v);
      slopes[0][t] = Real(options.is_cosine ? -v : 2 * (u - v)),
      slopes[1][t] = Real(options.is_cosine ? -u : 2 * (v - u));
    }
    for (Index side = 0; side < 2; ++side) {
      const CentredCloud& cloud = *clouds_[side];
      offsets_[side] = Buffer(cloud.n, Real(0)), weights_[side] = Buffer(cloud.shares, cloud.n);
      for (Index i = 0; i < cloud.n; ++i) {
        const Real linear = dot(cloud.points[i], slopes[side], cloud.points.width) + Real(at_means / 2);
        offsets_[side][i] = linear + (options.is_cosine ? 0 : cloud.norms[i]);
        offset_size_ += cloud.shares[i] * std::abs(offsets_[side][i]);
        if (options.is_relaxed()) weights_[side][i] *= Real(cloud.total);
      }
    }
  }

  // The standard deviation of the centred cost.
  Real spread() {
    CentredCloud &x = *clouds_[0], &y = *clouds_[1];
    if (variance_ >= 0) return Real(std::sqrt(variance_));
    const auto &left = x.covariance(team_), &right = y.covariance(team_);
    double total = 0;
    for (std::size_t t = 0, size = std::size_t(x.width); t < size; ++t) {
      for (std::size_t s = t; s < size; ++s) total += (s == t ? 1 : 2) * left[t * size + s] * right[t * size + s];
    }
    return Real(std::sqrt(variance_ = std::abs(total) * double(options_.inner() * options_.inner())));
  }

  // Whether the spread has kept its digits.
  bool is_measured() { return spread() > std::sqrt(TINY) / EPSILON && spread() < INFINITE; }

  // Whether the near pairs have about the spread of all, so that it sets the default epsilon.
  bool has_one_scale() {
    if (!(spread() > Real(sinkhorn::OFFSET_SPREAD) * offset_size_)) return false;
    const CentredCloud &x = *clouds_[0], &y = *clouds_[1];
    const std::vector<Index> rows = sample_of(x.shares, x.n), columns = sample_of(y.shares, y.n);
    const Index n = Index(rows.size()), m = Index(columns.size());
    std::vector<double> block(std::size_t(n * m));
    Matrix noise(n, m);
    Buffer lengths(m, Real(0)), offsets(m), costs(m);
    for (Index l = 0; l < m; ++l) {
      lengths[l] = std::sqrt(y.norms[columns[std::size_t(l)]]), offsets[l] = offsets_[1][columns[std::size_t(l)]];
    }
    noise.fill(0);
    for (Index k = 0; k < n; ++k) {
      const Index i = rows[std::size_t(k)];
      for (Index l = 0; l < m; ++l) {
        const Index j = columns[std::size_t(l)];
        costs[l] = cost_.width ? options_.inner() * dot(x.points[i], y.points[j], x.points.width) : left_[i * y.n + j];
      }
      const Real own = offsets_[0][i];
      for (Index l = 0; l < m; ++l) block[std::size_t(k * m + l)] = costs[l] + own + offsets[l];
      add_scaled(noise[k], Real(sinkhorn::ROUNDING) * EPSILON * std::sqrt(x.norms[i]), lengths, noise.width);
    }
    Excess excess(block, std::move(noise), n, m);
    const Real fine = excess.spread_within(excess.reach());
    // Products round more than differences do, so near pairs that seem to tie may not.
    return spread() <= Real(sinkhorn::ONE_SCALE) * fine && (fine < INFINITE || std::min(n, m) <= 2);
  }

  // Returns whether it converged. If the clouds may be equal, the self terms' potentials are tried first.
  bool solve(Real epsilon, const SinkhornTerm* of_x = nullptr, const SinkhornTerm* of_y = nullptr) {
    const bool is_symmetric = clouds_[0] == clouds_[1];
    const double* rho = options_.rho;
    Sinkhorn solver({cost_,
                     {weights_[0], weights_[1]},
                     {offsets_[0], offsets_[1]},
                     {rho[0], rho[1]},
                     cost_.n * cost_.m <= options_.most_entries,
                     is_symmetric},
                    team_);
    Schedule schedule = options_.schedule;
    if (cost_.n * cost_.m <= sinkhorn::POLISHED_ENTRIES || double(epsilon) >= std::min(rho[0], rho[1]))
      schedule.goal = schedule.polished_goal;
    Real hottest = is_symmetric ? epsilon : Real(sinkhorn::HOTTEST) * spread();
    if (is_symmetric) {
      schedule.tolerance = schedule.goal, schedule.budget = schedule.self_budget;
      add_scaled(solver.f, -1, offsets_[0], solver.f.padded_size()), solver.g.assign(solver.f);
    } else if (of_x) {
      Schedule trial = schedule;
      of_x->write_potentials(0, solver.f), of_y->write_potentials(1, solver.g);
      trial.budget = 1, solver.anneal(epsilon, epsilon, trial);
      const bool fits = solver.error < Real(sinkhorn::GOOD_GUESS) * schedule.tolerance;
      fits ? void(hottest = epsilon) : (solver.f.fill(0), solver.g.fill(0));
    }
    solver.anneal(epsilon, hottest, schedule);
    conclude(solver);
    return solver.error <= options_.schedule.tolerance;
  }

  // Adds `scale` times the gradient in the points of `side` to their rows of `out`.
  void add_gradient(Index side, Real scale, Real* out) const {
    const CentredCloud &own = *clouds_[side], &other = *clouds_[1 - side];
    Buffer logs = log_weights(weights_[1 - side]);
    add_scaled(logs, 1, scalings_[1 - side], logs.padded_size());
    const Gibbs matrix{potentials_[side], potentials_[1 - side], logs, epsilon_};
    const Real inner = options_.inner(), curvature = options_.is_cosine ? 0 : 2;
    const auto add = [&](Index i, const Real* __restrict mean) {
      const Real weight = scale * masses_[side][i], *__restrict point = own.points[i], *__restrict slope = slopes[side];
      Real* __restrict to = out + own.rows[std::size_t(i)] * own.width;
      for (Index t = 0; t < own.width; ++t) to[t] += weight * (curvature * point[t] + inner * mean[t] + slope[t]);
    };
    each_row_mean(Cost(side ? cost_.transposed() : cost_), matrix, other.points, own.width, team_, add);
  }

  // The dual objective, and the plan's total mass.
  double value = 0, mass = 0;
  // The cost's gradient in each side's mean, at the two means.
  Buffer slopes[2];

 private:
  // A band at a time. A cloud against itself is computed up to its diagonal, and mirrored.
  void multiply_out() {
    const CentredCloud &x = *clouds_[0], &y = *clouds_[1];
    const Index height = 16 * PRODUCT_ROWS, bands = (x.n + height - 1) / height, m = y.n;
    const Real inner = options_.inner();
    left_ = Buffer(x.n * m), cost_ = {CostView::MATRIX, x.n, m, 0, false, left_, nullptr};
    std::vector<double> variances(static_cast<std::size_t>(bands));
    Team(team_.chunks(x.n * m * (x.width + LANES)) > 1 ? team_ : Team(1, team_.watch)).run(bands, [&](Index index) {
      const Index begin = (bands - 1 - index) * height, end = std::min(begin + height, x.n);  // the longest first
      const Index columns = &x == &y ? end : m, mirrored = &x == &y ? begin : 0;
      const Matrix band(end - begin, columns);
      team_.watch.check();
      for (Index j = 0; j < columns; j += PANEL) {
        multiply({x.points[begin], x.points.stride, 1}, RightFactor::of(y.panels[std::size_t(j / PANEL)]), end - begin,
                 PANEL, x.width, band[0] + j, band.stride);
      }
      Buffer counted(y.shares, columns);
      for (Index j = 0; j < mirrored; ++j) counted[j] *= 2;
      for (Index i = begin; i < end; ++i) {
        Real* row = band[i - begin];
        Vec squares{};
        for (Index j = 0; j < band.width; j += LANES) {
          const Vec cost = inner * load(row + j);
          store(row + j, cost), squares += load(counted + j) * cost * cost;
        }
        variances[std::size_t(index)] += double(x.shares[i]) * double(sum(squares));
        std::copy_n(row, columns, left_ + i * m);
      }
      for (Index j = 0; j < mirrored; ++j) {
        for (Index i = begin; i < end; ++i) left_[j * m + i] = band[i - begin][j];
      }
    });
    variance_ = std::accumulate(variances.begin(), variances.end(), 0.0);
  }

  // Keeps what is linear in the points, and finds the value.
  void conclude(Sinkhorn& solver) {
    const bool is_relaxed = options_.is_relaxed();
    double totals[2] = {0, 0};
    epsilon_ = solver.epsilon;
    for (Index side = 0; side < 2; ++side) {
      const Real* log_sums = side ? solver.column_log_sums : solver.row_log_sums;
      potentials_[side] = std::move(side ? solver.g : solver.f),
      scalings_[side] = std::move(side ? solver.v : solver.u);
      masses_[side] = Buffer(weights_[side], clouds_[side]->n);
      const double rho = options_.rho[side];
      double worth = 0;
      for (Index i = 0; i < clouds_[side]->n; ++i) {
        const double weight = weights_[side][i], scaling = scalings_[side][i];
        const double whole = double(potentials_[side][i]) + double(offsets_[side][i]) + double(epsilon_) * scaling +
                             (side ? -solver.shift : solver.shift);
        worth += weight * (std::isfinite(rho) ? -rho * std::expm1(-whole / rho) : whole), totals[side] += weight;
        const double own = is_relaxed ? weight * std::exp(scaling + double(log_sums[i])) : weight;
        masses_[side][i] = Real(own), mass += side ? 0 : own;
      }
      value += is_relaxed ? worth : worth / totals[side];
    }
    if (is_relaxed) value += double(epsilon_) * (totals[0] * totals[1] - mass);
  }

  void write_potentials(Index side, Buffer& to) const {
    to.assign(potentials_[side]), add_scaled(to, epsilon_, scalings_[side], to.padded_size());
  }

  CentredCloud* clouds_[2];
  const StepOptions& options_;
  const Team& team_;
  CostView cost_{};
  Real epsilon_ = 0, offset_size_ = 0;
  double variance_ = -1;
  Buffer left_, right_, offsets_[2], weights_[2], potentials_[2], scalings_[2], masses_[2];
};

// Makes the rows of a balanced `gradient` sum to `wanted`, as if both marginals were met, so that a translation's
// gradient is exact. Under the cosine, it then goes from the cloud's directions to its `points`.
inline void finish_gradient(const CentredCloud& cloud, const Real* points, Buffer wanted, const StepOptions& options,
                            Real* gradient) {
  const Index width = cloud.width;
  Real* __restrict lack = wanted;
  for (Index i = 0; i < cloud.n; ++i) {
    const Real* row = gradient + cloud.rows[std::size_t(i)] * width;
    for (Index t = 0; t < width; ++t) lack[t] -= row[t];
  }
  for (Index i = 0; i < cloud.n; ++i) {
    const Real *point = points + cloud.rows[std::size_t(i)] * width, scale = cloud.inverse_lengths[i];
    const Real share = options.is_relaxed() ? 0 : cloud.shares[i];
    Real* __restrict row = gradient + cloud.rows[std::size_t(i)] * width;
    for (Index t = 0; t < width; ++t) row[t] += share * lack[t];
    if (!options.is_cosine) continue;
    const Real radial = dot_unpadded(row, point, width) * scale * scale;
    for (Index t = 0; t < width; ++t) row[t] = scale * (row[t] - radial * point[t]);
  }
}

inline void sinkhorn_step(Call& call) {
  call.batch_like(call["x"], 2);
  const Index counts[2] = {call["x"].size(-2), call["y"].size(-2)}, width = call["x"].size(-1);
  const Items<const Real> points[2] = {call["x"].in({counts[0], width}), call["y"].in({counts[1], width})};
  const Items<const Real> weights[2] = {call["a"].optional({counts[0]}), call["b"].optional({counts[1]})};
  Items<Real> gradients[2];
  const std::int64_t* orders[2] = {nullptr, nullptr};
  for (Index side = 0; side < 2; ++side) {
    if (call["wanted"].item(side).flag()) gradients[side] = call.out(side ? "in_y" : "in_x", {counts[side], width});
    if (call["orders"].is_given()) orders[side] = call["orders"].item(side).permutation(counts[side]);
  }
  const auto values = call.out("value", {});
  const bool is_split = call["is_split"].flag(), is_debiased = call["is_debiased"].flag();
  const bool needs_convergence = call["needs_convergence"].flag();
  const Real given_epsilon = Real(call["epsilon"].number());
  const StepOptions options{Schedule(call["schedule"]),
                            {call["rhos"].item(0).number(), call["rhos"].item(1).number()},
                            call["most_entries"].integer(),
                            call["is_cosine"].flag()};

  // Each returns the value, or NaN. They add to the gradients, and to what each cloud's rows of those should sum to.
  using Clouds = std::deque<CentredCloud>;
  const auto add_gradient = [&](Index item, const SinkhornTerm& term, Index side, Index cloud, Real scale,
                                Buffer* sums) {
    if (Real* out = gradients[cloud % 2][item]) term.add_gradient(side, scale, out);
    add_scaled(sums[cloud], scale, term.slopes[side], sums[cloud].padded_size());
  };
  const auto epsilon_for = [&](SinkhornTerm& cross, SinkhornTerm& measure, Real share) {
    if (!cross.is_measured() || !(given_epsilon > 0 || measure.has_one_scale())) return Real(NAN);
    const Real epsilon = given_epsilon > 0 ? given_epsilon : Real(sinkhorn::DEFAULT_EPSILON) * share * measure.spread();
    return EPSILON * Real(runtime::DIGITS) * cross.spread() > epsilon ? Real(NAN) : epsilon;
  };
  const auto plain = [&](Index item, Clouds& clouds, Index x, Index y, Real scale, Buffer* sums, const Team& team) {
    SinkhornTerm term(clouds[std::size_t(x)], clouds[std::size_t(y)], options, team);
    const Real epsilon = epsilon_for(term, term, 1);
    if (!(epsilon > 0 && (term.solve(epsilon) || !needs_convergence))) return double(NAN);
    add_gradient(item, term, 0, x, scale, sums), add_gradient(item, term, 1, y, scale, sums);
    return double(scale) * term.value;
  };
  const auto debiased = [&](Index item, Clouds& clouds, Buffer* sums, const Team& team) {
    SinkhornTerm cross(clouds[0], clouds[1], options, team);
    SinkhornTerm own[2] = {{clouds[0], clouds[0], options, team}, {clouds[1], clouds[1], options, team}};
    const auto spread_of = [&](Index side) { return given_epsilon > 0 ? 0 : own[side].spread(); };
    SinkhornTerm& wider = own[spread_of(1) > spread_of(0)];
    const bool is_flat = Real(sinkhorn::SELF_SPREAD) * std::max(spread_of(0), spread_of(1)) > cross.spread();
    const Real epsilon = epsilon_for(cross, is_flat ? wider : cross, is_flat ? Real(sinkhorn::SELF_SPREAD) : 1);
    const auto solves = [&](SinkhornTerm& term) { return term.solve(epsilon) || !needs_convergence; };
    if (!(epsilon > 0) || !(solves(own[0]) && solves(own[1]))) return double(NAN);
    const double spread = cross.spread(), gap = std::abs(own[0].value - own[1].value);
    const bool may_be_equal =
        gap <= sinkhorn::EQUAL_SPREADS * spread + sinkhorn::EQUAL_VALUES * std::abs(own[0].value) &&
        std::abs(spread_of(0) - spread_of(1)) <= Real(sinkhorn::EQUAL_VALUES) * spread_of(0);
    if (!cross.solve(epsilon, may_be_equal ? own : nullptr, own + 1) && needs_convergence) return double(NAN);

    const double excess = options.is_relaxed() ? clouds[0].total - clouds[1].total : 0;
    const double value = cross.value - (own[0].value + own[1].value) / 2 + double(epsilon) / 2 * excess * excess;
    const double size = options.is_relaxed() ? (spread + double(epsilon)) * cross.mass : spread;
    if (!(value > double(runtime::VALUE_DIGITS) * double(EPSILON) * size)) return double(NAN);
    // A self term's rows stand for its columns too, which cancels its factor of a half.
    for (Index side = 0; side < 2; ++side) {
      add_gradient(item, cross, side, side, 1, sums), add_gradient(item, own[side], 0, side, -1, sums);
    }
    return value;
  };

  const auto step = [&](Index item, const Team& team) {
    // Clouds 0 and 1 are x and y or, if they are split, their first halves; 2 and 3 are then their second.
    Clouds clouds;
    Buffer sums[4];
    for (Index k = 0; k < (is_split ? 4 : 2); ++k) {
      clouds.emplace_back(points[k % 2][item], weights[k % 2][item], orders[k % 2], counts[k % 2], width, k / 2,
                          1 + is_split, options.is_cosine, team);
      if (!clouds.back().is_valid) return double(NAN);
      sums[k] = Buffer(width, Real(0));
    }
    double value = 0;
    if (is_split) {
      for (const auto& [x, y] : {std::pair(0, 1), {2, 3}, {0, 2}, {1, 3}}) {
        if (std::isfinite(value)) value += plain(item, clouds, x, y, Real(y - x == 1 ? 0.5 : -0.5), sums, team);
      }
    } else {
      value = is_debiased ? debiased(item, clouds, sums, team) : plain(item, clouds, 0, 1, 1, sums, team);
    }
    for (std::size_t k = 0; std::isfinite(value) && k < clouds.size(); ++k) {
      if (Real* out = gradients[k % 2][item])
        finish_gradient(clouds[k], points[k % 2][item], std::move(sums[k]), options, out);
    }
    return value;
  };

  std::atomic<Index> left{0};
  call.each_item(counts[0] * counts[1] * (width + LANES) / (is_split ? 4 : 1), [&](Index item, const Team& team) {
    const auto clear = [&] {
      for (Index side = 0; side < 2; ++side) {
        if (gradients[side].data) std::fill_n(gradients[side][item], gradients[side].size, Real(0));
      }
    };
    clear();
    if (!std::isfinite(*values[item] = Real(step(item, team)))) *values[item] = NAN, clear(), ++left;
  });
  call.give("left", owned(PyLong_FromSsize_t(left)));
}

}  // namespace torch_lot
