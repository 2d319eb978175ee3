// A fixed number of Sinkhorn's iterations on a matrix of scores, and their gradient. See ../unrolled.py.
#pragma once

#include <deque>

#include "call.hpp"

namespace torch_lot {

// The scores are centred: less their columns' peaks, and then less their rows'. A masked point's peak is +infinity.
//
// With g the columns' term, the plan's row i is a_i softmax(centred_i + g). So one pass over the rows, with one
// exponential an entry, makes a whole iteration, forward or backward.
//
// A vector's lanes go along a row or, if the arrays are `INTERLEAVED`, along the items of a group.
template <bool INTERLEAVED>
class Unrolled {
 public:
  static constexpr Index ITEMS = INTERLEAVED ? LANES : 1;
  // Forward keeps the columns' peaks, each iteration's g and the column sums that led to it, and the rows' peaks.
  static Index kept_size(Index n, Index m, Index steps) { return (1 + 2 * steps) * padded(m) / ITEMS + n; }

  Unrolled(Index n, Index m, Index steps, const Real* scores, const Real* a, const Real* kept, const Team& team)
      : n_(n), width_(m * ITEMS), length_(padded(m)), steps_(steps), scores_(scores), a_(a), kept_(kept), team_(team) {}

  // `kept` is the constructor's.
  void forward(const Real* b, Real* kept, Real* logs) {
    find_peaks(b, kept);
    for (Index step = 0; step < steps_; ++step) {
      const Real* sums = column_sums([&, step](Index i, Real* totals, Real* plan) {
        const Row row = row_at(i);
        const Vec scale = step ? weight(i) / shares(row, step - 1, plan) : splat(1);
        for (Index j = 0; j < row.width; j += LANES)
          add(totals + j, scale * (step ? load(plan + j) : exp_or_zero(row.uncentred(j))));
      });
      for (Index j = 0; j < width_; j += LANES) {
        const Vec total = max(splat(TINY), load(sums + j)), before = step ? load(g(step - 1) + j) : Vec{};
        const Vec wanted = b ? row_at(0).part(b, j, 1) : splat(Real(n_ * ITEMS) / Real(width_));
        store(kept + (1 + 2 * step) * length_ + j, load(kept + j) == INFINITE ? Vec{} : before + log(wanted / total));
        store(kept + (2 + 2 * step) * length_ + j, total);
      }
    }
    column_sums([&](Index i, Real*, Real* plan) {
      const Row row = row_at(i);
      const Vec peak = logits(row, steps_ - 1, plan);
      Vec total{};
      for (Index j = 0; j < row.width; j += LANES) total += exp_or_zero(load(plan + j) - peak);
      const Vec shift = log(weight(i) / max(splat(1), row_sum(total)));
      Real* out = logs + i * width_;
      for (Index j = 0; j < row.width; j += LANES) row.write(out, j, (load(plan + j) - peak) + shift);
    });
  }

  // The gradients in the scores, and in the logarithms of the weights.
  void backward(const Real* upstream, Real* in_scores, Real* in_a, Real* in_b) {
    const Real* change = column_sums([&](Index i, Real* totals, Real* plan) {
      const Row row = row_at(i);
      const Real* own = upstream + i * width_;
      Real* out = in_scores + i * width_;
      const auto given = [&](Index j) { return row.uncentred(j) == -INFINITE ? Vec{} : row.part(own, j); };
      Vec total{};
      for (Index j = 0; j < row.width; j += LANES) total += given(j);
      set_row(in_a, i, total = row_sum(total));
      const Vec scale = total / shares(row, steps_ - 1, plan);
      for (Index j = 0; j < row.width; j += LANES) {
        const Vec found = given(j) - scale * load(plan + j);
        row.write(out, j, found), add(totals + j, found);
      }
    });
    Matrix vectors(3, width_);
    vectors.fill(0);
    Real *in_g = vectors[0], *of_b = vectors[2];
    for (Index step = steps_ - 1; step >= 0; --step) {
      for (Index j = 0; j < width_; j += LANES) {
        add(in_g + j, load(change + j)), add(of_b + j, load(in_g + j));
        const Vec sums = load(g(step) + length_ + j);
        store(vectors[1] + j, sums > TINY ? load(in_g + j) / sums : Vec{});
      }
      change = column_sums([&](Index i, Real* totals, Real* plan) {
        const Row row = row_at(i);
        const Real* per_mass = vectors[1];
        const bool is_first = step == 0;
        Real* out = in_scores + i * width_;
        Vec scale = splat(1), mean{};
        if (!is_first) {
          const Vec inverse = 1 / shares(row, step - 1, plan);
          for (Index j = 0; j < row.width; j += LANES) mean += load(plan + j) * load(per_mass + j);
          scale = weight(i) * inverse, mean = row_sum(mean) * inverse;
          set_row(in_a, i, of_row(in_a, i) - weight(i) * mean);
        }
        for (Index j = 0; j < row.width; j += LANES) {
          const Vec share = is_first ? exp_or_zero(row.uncentred(j)) : load(plan + j);
          const Vec found = scale * share * (mean - load(per_mass + j));
          row.write(out, j, row.part(out, j) + found), add(totals + j, found);
        }
      });
    }
    std::copy_n(of_b, width_, in_b);
  }

 private:
  static Index padded(Index m) { return round_up(m * ITEMS, LANES); }
  static void add(Real* to, Vec values) { store(to, load(to) + values); }
  static Vec exp_or_zero(Vec x) { return x < LEAST_EXPONENT ? Vec{} : exp(x); }

  // A number for each row, in all of that row's lanes.
  static Vec of_row(const Real* from, Index i) { return INTERLEAVED ? load(from + i * LANES) : splat(from[i]); }
  static void set_row(Real* to, Index i, Vec value) {
    INTERLEAVED ? store(to + i * LANES, value) : void(to[i] = value[0]);
  }
  static Vec row_sum(Vec parts) { return INTERLEAVED ? parts : splat(sum(parts)); }
  static Vec row_max(Vec parts) { return INTERLEAVED ? parts : splat(largest(parts)); }

  const Real* g(Index step) const { return kept_ + (1 + 2 * step) * length_; }
  Vec weight(Index i) const { return a_ ? of_row(a_, i) : splat(1); }

  // One row of the scores. Loops hold it by value, so that their stores cannot make them read its fields again.
  struct Row {
    const Real *scores, *column_peaks;
    Index width;
    Vec peak;

    // Of any array of this width, with `padding` where that ends within the vector.
    Vec part(const Real* from, Index j, Real padding = 0) const {
      if (INTERLEAVED || __builtin_expect(j + LANES <= width, true)) return load(from + j);
      Vec found = splat(padding);
      for (Index lane = 0; j + lane < width; ++lane) found[lane] = from[j + lane];
      return found;
    }

    void write(Real* to, Index j, Vec values) const {
      if (INTERLEAVED || __builtin_expect(j + LANES <= width, true)) return store(to + j, values);
      for (Index lane = 0; j + lane < width; ++lane) to[j + lane] = values[lane];
    }

    // Less the columns' peaks alone.
    Vec uncentred(Index j) const {
      const Vec peaks = load(column_peaks + j);
      return ((peaks == INFINITE) | (peak == INFINITE)) ? splat(-INFINITE) : part(scores, j) - peaks;
    }
  };

  Row row_at(Index i, Vec peak) const { return {scores_ + i * width_, kept_, width_, peak}; }
  Row row_at(Index i) const { return row_at(i, of_row(g(steps_), i)); }

  void find_peaks(const Real* b, Real* kept) {
    team_.split(length_ / LANES, n_ * LANES, [&, kept](Range run) {
      std::fill(kept + run.begin * LANES, kept + run.end * LANES, -INFINITE);
      for (Index i = 0; i < n_; ++i) {
        const Row row = row_at(i, Vec{});
        const auto is_masked = weight(i) == 0;
        for (Index j = run.begin * LANES; j < run.end * LANES; j += LANES) {
          const Vec found = is_masked ? splat(-INFINITE) : row.part(row.scores, j, -INFINITE);
          store(kept + j, found < INFINITE ? max(found, load(kept + j)) : found - found);  // NaN stays
        }
      }
    });
    for (Index j = 0; j < length_; ++j) {
      if (j >= width_ || kept[j] == -INFINITE || (b && b[j] == 0)) kept[j] = INFINITE;
    }
    column_sums([&](Index i, Real*, Real*) {
      const Row row = row_at(i, weight(i) == 0 ? splat(INFINITE) : Vec{});
      Vec peaks = splat(-INFINITE), faults{};
      for (Index j = 0; j < row.width; j += LANES) {
        const Vec found = row.uncentred(j);
        peaks = max(found, peaks), faults = found < INFINITE ? faults : found;
      }
      const Vec peak = row_max(peaks) + row_sum(faults);
      set_row(kept + (1 + 2 * steps_) * length_, i, peak == -INFINITE ? splat(INFINITE) : peak);
    });
  }

  // Writes centred_i + g, and returns its largest entry.
  Vec logits(const Row row, Index step, Real* __restrict out) const {
    const Real* terms = g(step);
    Vec peak = splat(std::numeric_limits<Real>::lowest());
    for (Index j = 0; j < row.width; j += LANES) {
      const Vec found = (row.uncentred(j) - row.peak) + load(terms + j);
      store(out + j, found), peak = max(peak, found);
    }
    return row_max(peak);
  }

  // Writes the softmax's numerators, and returns its denominator.
  Vec shares(const Row row, Index step, Real* __restrict out) const {
    const Vec peak = logits(row, step, out);
    Vec total{};
    for (Index j = 0; j < row.width; j += LANES) {
      const Vec found = exp_or_zero(load(out + j) - peak);
      store(out + j, found), total += found;
    }
    return max(splat(1), row_sum(total));
  }

  // `add_row(i, totals, scratch)` adds row i's part. The team shares the rows.
  template <class AddRow>
  const Real* column_sums(const AddRow& add_row) {
    if (!INTERLEAVED) team_.watch.check();
    team_.run(chunks_, [&](Index chunk) {
      const auto [begin, end] = share_of(n_, chunk, chunks_);
      std::fill_n(rows_[2 * chunk], length_, Real(0));
      for (Index i = begin; i < end; ++i) add_row(i, rows_[2 * chunk], rows_[2 * chunk + 1]);
    });
    for (Index chunk = 1; chunk < chunks_; ++chunk) {
      for (Index j = 0; j < width_; j += LANES) add(rows_[0] + j, load(rows_[2 * chunk] + j));
    }
    return rows_[0];
  }

  const Index n_, width_, length_, steps_;
  const Real *scores_, *a_, *kept_;
  const Team& team_;
  const Index chunks_ = std::min(team_.chunks(n_ * width_ * EXPONENTIAL_WORK), n_);
  Matrix rows_{2 * chunks_, width_};
};

// The arrays of `items` batch items from the `first`, with their numbers interleaved. The last item fills the group.
class Group {
 public:
  Group(Index first, Index items) : first_(first), items_(items) {}

  const Real* in(Items<const Real> from) {
    if (items_ == 1 || !from.data) return from[first_];
    Real* copy = buffers_.emplace_back(from.size * items_);
    for (Index lane = 0; lane < items_; ++lane) {
      const Real* own = from[std::min(first_ + lane, from.batch - 1)];
      for (Index k = 0; k < from.size; ++k) copy[k * items_ + lane] = own[k];
    }
    return copy;
  }

  Real* out(Items<Real> to) {
    return items_ == 1 ? to[first_] : outs_.emplace_back(to, buffers_.emplace_back(to.size * items_)).second;
  }

  void write_out() const {
    for (const auto& [to, copy] : outs_) {
      for (Index lane = 0; lane < std::min(items_, to.batch - first_); ++lane) {
        for (Index k = 0; k < to.size; ++k) to[first_ + lane][k] = copy[k * items_ + lane];
      }
    }
  }

 private:
  Index first_, items_;
  std::deque<Buffer> buffers_;
  std::vector<std::pair<Items<Real>, Real*>> outs_;
};

// Short rows would leave lanes idle, and spend their time on sums across them.
template <class Body>
inline void with_layout(Call& call, const Body& body) {
  call.batch_like(call["scores"], 2);
  const Index n = call["scores"].size(-2), m = call["scores"].size(-1), steps = call["steps"].integer();
  const bool is_small = m <= 4 * LANES && n <= TILE && call.count() >= LANES;
  is_small ? body(std::true_type(), n, m, steps) : body(std::false_type(), n, m, steps);
}

template <class Task>
inline void each_group(Call& call, Index items, Index entries, const Task& task) {
  call.work([&](const Team& everyone) {
    everyone.each_item((call.count() + items - 1) / items, entries * EXPONENTIAL_WORK, [&](Index k, const Team& team) {
      Group group(k * items, items);
      task(group, team);
      group.write_out();
    });
  });
}

inline void log_plan(Call& call) {
  with_layout(call, [&](auto is_interleaved, Index n, Index m, Index steps) {
    using Loop = Unrolled<is_interleaved()>;
    const auto scores = call["scores"].in({n, m}), a = call["a"].optional({n}), b = call["b"].optional({m});
    const auto logs = call.out("logs", {n, m}), saved = call.out("saved", {Loop::kept_size(n, m, steps)});
    each_group(call, Loop::ITEMS, n * m, [&](Group& group, const Team& team) {
      Real* kept = group.out(saved);
      Loop(n, m, steps, group.in(scores), group.in(a), kept, team).forward(group.in(b), kept, group.out(logs));
    });
  });
}

inline void log_plan_gradients(Call& call) {
  with_layout(call, [&](auto is_interleaved, Index n, Index m, Index steps) {
    using Loop = Unrolled<is_interleaved()>;
    const auto scores = call["scores"].in({n, m}), upstream = call["upstream"].in({n, m}), a = call["a"].optional({n});
    const auto saved = call["saved"].in({Loop::kept_size(n, m, steps)});
    const auto in_scores = call.out("in_scores", {n, m}), in_a = call.out("in_a", {n}), in_b = call.out("in_b", {m});
    each_group(call, Loop::ITEMS, n * m, [&](Group& group, const Team& team) {
      Loop(n, m, steps, group.in(scores), group.in(a), group.in(saved), team)
          .backward(group.in(upstream), group.out(in_scores), group.out(in_a), group.out(in_b));
    });
  });
}

}  // namespace torch_lot
