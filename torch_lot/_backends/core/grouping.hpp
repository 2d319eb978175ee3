// Cuts a cloud into blocks of neighbours, of equal size.
#pragma once

#include "algebra.hpp"
#include "call.hpp"

namespace torch_lot {

// Block k ends as order[count k / blocks : count (k + 1) / blocks]. Each cut is across the line between two points.
inline void group(const Real* points, const std::int32_t* draws, Index count, Index dimension, Index blocks,
                  std::int64_t* order, const Team& team) {
  // Runs of blocks are shared among the threads once there are this many.
  constexpr std::size_t RUNS = 16;

  struct Keyed {
    Real key;
    std::int32_t draw;
    Index point;
  };
  std::vector<Keyed> keyed(static_cast<std::size_t>(count));
  for (Index i = 0; i < count; ++i) keyed[std::size_t(i)] = {0, draws[i], i};
  const auto start_of = [&](Index block) { return keyed.begin() + count * block / blocks; };

  const auto cut = [&](Range run) {
    const auto begin = start_of(run.begin), end = start_of(run.end);
    const auto [low, high] = std::minmax_element(begin, end, [](auto& a, auto& b) { return a.draw < b.draw; });
    const Real *from = points + low->point * dimension, *to = points + high->point * dimension;
    std::vector<Real> line(static_cast<std::size_t>(dimension));
    for (Index t = 0; t < dimension; ++t) line[std::size_t(t)] = to[t] - from[t];
    for (auto each = begin; each != end; ++each) {
      const Real key = dot_unpadded(points + each->point * dimension, line.data(), dimension);
      each->key = key == key ? key : 0;
    }
    const Index middle = (run.begin + run.end) / 2;
    std::nth_element(begin, start_of(middle), end, [](auto& a, auto& b) { return a.key < b.key; });
    return middle;
  };
  const auto cut_fully = [&](const auto& self, Range run) -> void {
    if (run.end - run.begin < 2) return;
    const Index middle = cut(run);
    self(self, {run.begin, middle}), self(self, {middle, run.end});
  };

  std::vector<Range> runs{{0, blocks}};
  while (runs.size() < RUNS && Index(2 * runs.size()) <= blocks) {
    std::vector<Range> halves(2 * runs.size());
    team.run(Index(runs.size()), [&](Index index) {
      const std::size_t k = std::size_t(index);
      const Index middle = cut(runs[k]);
      halves[2 * k] = {runs[k].begin, middle}, halves[2 * k + 1] = {middle, runs[k].end};
    });
    runs = std::move(halves);
  }
  team.run(Index(runs.size()),
           [&](Index index) { team.watch.check(), cut_fully(cut_fully, runs[std::size_t(index)]); });
  for (Index i = 0; i < count; ++i) order[i] = keyed[std::size_t(i)].point;
}

inline void group_points(Call& call) {
  const Index count = call["points"].size(-2), dimension = call["points"].size(-1), blocks = call["blocks"].integer();
  const Real* points = call["points"].in({count, dimension}).data;
  const std::int32_t* draws = call["draws"].in<std::int32_t>({count}).data;
  std::int64_t* order = call.out<std::int64_t>("order", {count}).data;
  if (blocks < 1 || blocks > count) call["blocks"].fail("must be from 1 to the number of points");
  call.work([&](const Team& team) { group(points, draws, count, dimension, blocks, order, team); });
}

}  // namespace torch_lot
