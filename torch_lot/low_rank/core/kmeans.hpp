// k-means, as in kmeans.py: on a cloud's features, and on a small matrix of distances.
#pragma once

#include "problem.hpp"

namespace torch_lot {

// Writes, for each of `length` columns, the first of `rank` rows at which the value plus its `bias` is largest.
inline void find_nearest(const Matrix& values, const Real* bias, Index rank, Index length, Real* labels) {
  for (Index j = 0; j < length; j += PANEL) {
    Vec peaks[2] = {splat(-INFINITE), splat(-INFINITE)}, found[2] = {};
    for (Index k = 0; k < rank; ++k) {
      for (Index h = 0; h < 2; ++h) {
        const Vec value = load(values[k] + j + h * LANES) + bias[k];
        found[h] = value > peaks[h] ? splat(Real(k)) : found[h], peaks[h] = max(value, peaks[h]);
      }
    }
    store(labels + j, found[0]), store(labels + j + LANES, found[1]);
  }
}

// Lloyd's steps on a side's features, under minus their product.
struct Lloyd {
  // It reassigns the points until a step gains only `slack`. An empty cluster keeps its mean.
  Lloyd(const Problem& problem, Reals first, double temperature, double slack, Index steps, const Team& team)
      : means(std::move(first)), field(means), bias(problem.rank), labels(problem.sides[0].count, NONE) {
    const Side& side = problem.sides[0];
    const Index rank = problem.rank, width = side.width, size = rank * (width + 1);
    const Reals blank(rank);
    const Logits logits{side.count, width, rank, side.features, field.data(), bias.data(), blank.data()};
    const Index chunks = team.chunks(side.count * rank * (width + LANES));
    Reals relaxed(side.is_relaxed() ? side.count : 0);
    const Real* mass = side.is_relaxed() ? relaxed.data() : side.weights;
    moments = Numbers(size);
    double offsets = 0;
    for (Index step = 0; step < steps && gain > slack; ++step) {
      team.watch.check();
      for (Index k = 0; k < rank; ++k) {
        bias[k] = -dot_unpadded(&means[k * width], &means[k * width], width) / 2 / Real(temperature);
        for (Index t = k * width; t < (k + 1) * width; ++t) field[t] = means[t] / Real(temperature);
      }
      const double previous = std::exchange(objective, 0);
      if (side.is_relaxed()) {  // every mass changes, so the sums start again
        objective = 2 * problem.relax(side, logits, temperature, relaxed.data(), team);
        moments = Numbers(size), offsets = 0, labels = Array<int>(side.count, NONE);
      }
      std::vector<double> sums(std::size_t(chunks * (size + CACHE_LINE)));
      team.run(chunks, [&](Index chunk) {
        assign(logits, mass, side.offsets, share_of(side.count, chunk, chunks, PANEL),
               sums.data() + chunk * (size + CACHE_LINE), team.watch);
      });
      add_up_chunks(sums, size + CACHE_LINE);
      for (Index t = 0; t < size; ++t) moments[t] += sums.data()[t];
      objective += 2 * (offsets += sums.data()[size]);
      for (Index k = 0; k < rank; ++k) {
        const double *own = &moments[k * (width + 1)], total = own[width];
        for (Index t = 0; total > low_rank::EMPTY && t < width; ++t) {
          means[k * width + t] = Real(own[t] / total), objective -= own[t] * own[t] / total;
        }
      }
      gain = std::isnan(previous - objective) ? 0 : previous - objective;
    }
  }

  // `field` and `bias` are those of the last assignment, which gave the `labels`.
  Reals means, field, bias;
  Array<int> labels;
  // Each cluster's sums of the features and of 1.
  Numbers moments;
  double objective = double(INFINITE), gain = double(INFINITE);

 private:
  static constexpr int NONE = -1;

  // Adds to `sums` what changes as points move between clusters. After the first step, few do.
  void assign(const Logits& logits, const Real* mass, const Real* offsets, Range range, double* sums, Watch& watch) {
    const Index width = logits.width;
    Matrix packed(width, logits.tile_width()), values(logits.rank, logits.tile_width());
    const Buffer nearest(logits.tile_width());
    each_tile(range, watch, [&](Range points) {
      const Index count = points.end - points.begin, length = round_up(count, PANEL);
      packed.assign(logits.features + points.begin, logits.count, width, count);
      multiply({logits.field, width, 1}, RightFactor::of(packed), logits.rank, length, width, values[0], values.stride);
      find_nearest(values, logits.bias, logits.rank, length, nearest);
      for (Index i = points.begin, j = 0; i < points.end; ++i, ++j) {
        const auto add = [&](Index k, double weight) {
          double* own = sums + k * (width + 1);
          for (Index t = 0; t < width; ++t) own[t] += weight * double(packed[t][j]);
          own[width] += weight;
        };
        const int old = std::exchange(labels[i], int(nearest[j]));
        if (old == labels[i]) continue;
        add(labels[i], mass[i]);
        old == NONE ? void(sums[logits.rank * (width + 1)] += double(mass[i]) * double(offsets[i]))
                    : add(old, -double(mass[i]));
      }
    });
  }
};

inline void lloyd(Call& call) {
  call.batch_like(call["means"], 2);
  const Side::OfEachItem sides(call["problem"]["x"], true);
  const Index rank = call["means"].size(-2), width = sides.width, steps = call["steps"].integer();
  const auto first = call["means"].in({rank, width});
  const auto temperature = call["temperature"].per_item(), slack = call["slack"].per_item();
  const double epsilon = call["problem"]["options"]["epsilon"].number();
  const auto field = call.out("field", {rank, width}), means = call.out("means", {rank, width});
  const auto bias = call.out("bias", {rank, 1}), masses = call.out("masses", {rank, 1});
  const auto objective = call.out("objective", {1, 1}), gain = call.out("gain", {1, 1});
  call.each_item(sides.count * rank * (width + LANES), [&](Index item, const Team& team) {
    const Problem problem{{sides[item], sides[item]}, {}, rank, epsilon};
    const Lloyd found(problem, Reals(first[item], rank * width), temperature[item], slack[item], steps, team);
    std::copy(found.field.begin(), found.field.end(), field[item]),
        std::copy(found.means.begin(), found.means.end(), means[item]);
    for (Index k = 0; k < rank; ++k)
      bias[item][k] = found.bias[k], masses[item][k] = Real(found.moments[k * (width + 1) + width]);
    *objective[item] = Real(found.objective), *gain[item] = Real(found.gain);
  });
}

// The number of clusters and of tries, and the key of the seed.
struct ClusteringOptions {
  Index rank, tries;
  std::uint32_t offset;
};

// One try on a matrix of squared distances. The padding of `distances` and of `weights` is zero.
class Clustering {
 public:
  Clustering(const Matrix& distances, const Real* weights, Index count, const ClusteringOptions& options)
      : members(options.rank, count),
        masses(options.rank),
        distances_(distances),
        weights_(weights),
        count_(count),
        options_(options) {}

  // `farthest` is each point's largest distance, plus 1.
  void run(Index attempt, const Buffer& farthest) {
    seed(attempt, farthest);
    for (Index step = 0; step < low_rank::LLOYD_STEPS; ++step) reassign();
  }

  // Each cluster's distribution over the points.
  Matrix members;
  Numbers masses;
  double scatter = 0;

 private:
  static constexpr Index MEAN = -1;

  void seed(Index attempt, const Buffer& farthest) {
    constexpr Index CANDIDATES = low_rank::CANDIDATES;
    Buffer nearest(farthest, length_), race(count_, Real(0.5));
    const bool is_first = attempt == 0 && options_.tries > 1;
    for (Index k = 0; k < options_.rank; ++k) {
      if (is_first && k == 0) {
        start_at(0, MEAN);
        for (Index j = 0; j < length_; ++j) nearest[j] = std::max(-scores_[0][j] - biases_[0], Real(0));
        continue;
      }
      const std::uint32_t key = std::uint32_t(k * options_.tries + attempt) * GOLDEN_STEP + options_.offset + 1;
      Real* __restrict urgency = race;
      for (std::uint32_t i = 0; i < std::uint32_t(count_); ++i) urgency[i] = Real(uniform(key + i));
      std::fill(urgency + count_, urgency + length_, Real(0.5));
      for (Index j = 0; j < length_; j += LANES) {
        store(urgency + j, load(nearest + j) * (load(weights_ + j) / -log(load(urgency + j))));
      }
      std::array<Real, CANDIDATES> peaks{};
      std::array<int, CANDIDATES> winners{};
      for (Index lap = 0; lap < count_; lap += CANDIDATES) {
        for (Index lane = 0; lane < std::min(CANDIDATES, length_ - lap); ++lane) {
          const bool wins = urgency[lap + lane] > peaks.data()[lane];
          winners.data()[lane] = wins ? int(lap + lane) : winners.data()[lane];
          peaks.data()[lane] = wins ? urgency[lap + lane] : peaks.data()[lane];
        }
      }
      Real least = INFINITE;
      Index best = 0;
      for (Index turn = 0; turn < (is_first ? CANDIDATES : low_rank::COMPARED_CANDIDATES); ++turn) {
        const auto lane = std::max_element(peaks.begin(), peaks.end()) - peaks.begin();
        if (!(std::exchange(peaks.data()[lane], Real(0)) > 0)) break;
        Vec left_over{};
        for (Index j = 0; j < length_; j += LANES) {
          left_over += min(load(distances_[winners.data()[lane]] + j), load(nearest + j)) * load(weights_ + j);
        }
        if (sum(left_over) < least) least = sum(left_over), best = winners.data()[lane];
      }
      start_at(k, best);
      for (Index j = 0; j < length_; j += LANES) store(nearest + j, min(load(distances_[best] + j), load(nearest + j)));
    }
  }

  void start_at(Index k, Index point) {
    for (Index j = 0; j < length_; ++j) members[k][j] = point == MEAN ? weights_[j] : Real(j == point);
    score(k);
  }

  // Minus each point's distance to the cluster's centre is its score plus the bias. Returns the mean distance within.
  Real score(Index k) {
    sparse_.assign(members[k], length_, 0);
    sparse_.times(distances_[0], distances_.stride, length_, scores_[k]);
    const Real within = dot(members[k], scores_[k], length_);
    for (Index j = 0; j < length_; j += LANES) store(scores_[k] + j, -load(scores_[k] + j));
    return biases_[k] = within / 2, within;
  }

  void reassign() {
    const Buffer labels(count_);
    find_nearest(scores_, biases_.data(), options_.rank, length_, labels);
    std::fill(masses.begin(), masses.end(), 0.0), scatter = 0;
    for (Index i = 0; i < count_; ++i) masses[Index(labels[i])] += double(weights_[i]);
    for (Index k = 0; k < options_.rank; ++k) {
      if (!(masses[k] > low_rank::EMPTY)) continue;
      const Real label = Real(k), inverse = Real(1 / masses[k]);
      for (Index j = 0; j < length_; j += LANES)
        store(members[k] + j, load(labels + j) == label ? load(weights_ + j) * inverse : Vec{});
      scatter += masses[k] * double(score(k));
    }
  }

  const Matrix& distances_;
  const Real* weights_;
  Index count_, length_ = distances_.width;
  const ClusteringOptions& options_;
  Matrix scores_{options_.rank, count_};
  Reals biases_{options_.rank};
  SparseRow sparse_;
};

// What each two points lose by swapping partners, in units of its mean, from each one's `costs` to each one's partners.
inline Matrix swap_costs(Matrix costs, const Real* weights, Index count) {
  Buffer own(count, Real(0));
  for (Index i = 0; i < count; ++i) own[i] = costs[i][i];
  for (Index i = 0; i < count; ++i) add_scaled(costs[i], -1, own, costs.width);
  Matrix distances = transposed(costs[0], costs.stride, count, count);
  double mean = 0;
  for (Index i = 0; i < count; ++i) {
    Real* row = distances[i];
    for (Index j = 0; j < costs.width; j += LANES) store(row + j, max(Vec{}, load(row + j) + load(costs[i] + j)));
    std::fill(row + count, row + costs.width, Real(0));
    mean += double(weights[i] * dot(row, weights, costs.width));
  }
  const Real scale = mean > double(TINY) ? Real(1 / mean) : 1;
  for (Index i = 0; i < count; ++i) {
    Real* row = distances[i];
    for (Index j = 0; j < count; ++j) row[j] = row[j] * scale + Real(low_rank::LEAST_DISTANCE);
    row[i] = 0;
  }
  return distances;
}

// The best of a few tries on the `swap_costs` of these `costs`. The padding of `weights` is zero.
inline std::pair<Matrix, Numbers> cluster(Matrix costs, const Real* weights, Index count,
                                          const ClusteringOptions& options, const Team& team) {
  const Matrix distances = swap_costs(std::move(costs), weights, count);
  Buffer farthest(count, Real(0));
  for (Index i = 0; i < count; ++i) {
    for (Index j = 0; weights[i] > 0 && j < distances.width; j += LANES) {
      store(farthest + j, max(load(farthest + j), load(distances[i] + j) + 1));
    }
  }
  std::vector<Clustering> tries;
  for (Index attempt = 0; attempt < options.tries; ++attempt) tries.emplace_back(distances, weights, count, options);
  team.split(options.tries, low_rank::LLOYD_STEPS * count * count, [&](Range attempts) {
    for (Index attempt = attempts.begin; attempt < attempts.end; ++attempt)
      tries.data()[attempt].run(attempt, farthest);
  });
  const auto is_better = [](const Clustering& one, const Clustering& other) { return one.scatter < other.scatter; };
  const double least = double(std::min_element(tries.begin(), tries.end(), is_better)->scatter);
  const auto is_near = [&](const Clustering& each) {
    return !(double(each.scatter) > (1 + low_rank::TRY_MARGIN) * std::abs(least));
  };
  Clustering& best = *std::find_if(tries.begin(), tries.end(), is_near);
  return {std::move(best.members), std::move(best.masses)};
}

}  // namespace torch_lot
