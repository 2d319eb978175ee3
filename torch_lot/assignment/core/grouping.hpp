// Cuts clouds into blocks of neighbours, of equal size.
#pragma once

#include "algebra.hpp"
#include "call.hpp"

namespace torch_lot {

// Block k of each cloud ends as its order[count k / blocks : count (k + 1) / blocks]. All clouds get the cuts of the
// first.
inline void group(Items<const Real> clouds, const std::int32_t* draws, Index count, Index dimension, Index blocks,
                  Items<std::int64_t> orders, const Team& team) {
  // Runs of blocks are shared among the threads once there are this many.
  constexpr std::size_t RUNS = 16;

  struct Keyed {
    Real key;
    std::int32_t draw;
    Index point;
  };
  std::vector<Keyed> keyed(static_cast<std::size_t>(clouds.batch * count));
  for (Index i = 0; i < clouds.batch * count; ++i) keyed[std::size_t(i)] = {0, draws[i % count], i % count};
  const auto start_of = [&](Index cloud, Index block) {
    return keyed.begin() + cloud * count + count * block / blocks;
  };

  // A cut is across the line between two points. For several clouds it is turned towards the first one's long axis.
  const auto line_of = [&](Range run) {
    const auto begin = start_of(0, run.begin), end = start_of(0, run.end);
    const auto ends = std::minmax_element(begin, end, [](auto& a, auto& b) { return a.draw < b.draw; });
    const auto row = [&](auto each) { return clouds.data + each->point * dimension; };
    Buffer line(dimension), mean(dimension, Real(0));
    for (Index t = 0; t < dimension; ++t) line[t] = row(ends.second)[t] - row(ends.first)[t];
    if (clouds.batch == 1) return line;
    std::vector<double> turned(static_cast<std::size_t>(dimension));
    for (auto each = begin; each != end; ++each) {
      for (Index t = 0; t < dimension; ++t) mean[t] += row(each)[t] / Real(end - begin);
    }
    const Real middle = dot_unpadded(mean, line, dimension);
    for (auto each = begin; each != end; ++each) {
      const Real along = dot_unpadded(row(each), line, dimension) - middle;
      for (Index t = 0; t < dimension; ++t) turned[std::size_t(t)] += double(along * (row(each)[t] - mean[t]));
    }
    std::copy(turned.begin(), turned.end(), line.data());
    return line;
  };
  const auto cut = [&](Range run) {
    const Buffer line = line_of(run);
    const Index middle = (run.begin + run.end) / 2;
    for (Index cloud = 0; cloud < clouds.batch; ++cloud) {
      const auto begin = start_of(cloud, run.begin), end = start_of(cloud, run.end);
      for (auto each = begin; each != end; ++each) {
        const Real key = dot_unpadded(clouds[cloud] + each->point * dimension, line, dimension);
        each->key = key == key ? key : 0;
      }
      // Ties are broken by the coordinates, so that a cloud and its copy are cut alike.
      std::nth_element(begin, start_of(cloud, middle), end, [&](auto& a, auto& b) {
        if (a.key != b.key || clouds.batch == 1) return a.key < b.key;
        const Real *p = clouds[cloud] + a.point * dimension, *q = clouds[cloud] + b.point * dimension;
        return std::lexicographical_compare(p, p + dimension, q, q + dimension);
      });
    }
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
  for (Index i = 0; i < clouds.batch * count; ++i) orders.data[i] = keyed[std::size_t(i)].point;
}

inline void group_points(Call& call) {
  const Index count = call["points"].size(-2), dimension = call["points"].size(-1), blocks = call["blocks"].integer();
  const std::int32_t* draws = call["draws"].in<std::int32_t>({count}).data;
  call.batch_like(call["points"], 2);
  const auto points = call["points"].in({count, dimension});
  const auto order = call.out<std::int64_t>("out", {count});
  if (blocks < 1 || blocks > count) call["blocks"].fail("must be from 1 to the number of points");
  call.work([&](const Team& team) { group(points, draws, count, dimension, blocks, order, team); });
}

}  // namespace torch_lot
