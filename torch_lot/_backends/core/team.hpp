// Sharing work among threads. It is cut into chunks by its size and the thread count alone, so who runs a chunk never
// changes a bit.
#pragma once

#include <chrono>
#include <exception>

#include "threads.hpp"

namespace torch_lot {

struct Interrupted {};

// Lets the caller's thread report progress and notice Ctrl-C, and tells the other threads.
class Watch {
 public:
  // `poll` gets the iterations done so far, and returns whether to go on.
  explicit Watch(std::function<bool(Index)> poll) : poll_(std::move(poll)) {}

  const unsigned callers_mode = FloatMode::current();
  bool is_caller() const { return std::this_thread::get_id() == caller_; }

  void look() {
    if (!is_caller() || is_stopped_ || Clock::now() < next_) return;
    if (!poll_(iterations_)) stop();
    next_ = Clock::now() + INTERVAL;
  }

  void check() {
    look();
    if (is_stopped_) throw Interrupted();
  }

  void stop() { is_stopped_ = true; }

  // Some batch item has done this many iterations.
  void reach(Index count) {
    if (count > iterations_.load(std::memory_order_relaxed)) iterations_.store(count, std::memory_order_relaxed);
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds INTERVAL{50};

  std::function<bool(Index)> poll_;
  std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_ = Clock::now() + INTERVAL;
  std::atomic<bool> is_stopped_{false};
  std::atomic<Index> iterations_{0};
};

struct Range {
  Index begin, end;
};

// Chunk `chunk` of `chunks` of `count` things, cut at multiples of `grain`.
inline Range share_of(Index count, Index chunk, Index chunks, Index grain = 1) {
  const Index grains = (count + grain - 1) / grain;
  return {std::min(grains * chunk / chunks * grain, count), std::min(grains * (chunk + 1) / chunks * grain, count)};
}

// Points go along the vector lanes, this many at a time.
constexpr Index TILE = 256;
// An exponential and its sums cost about this many multiply-adds.
constexpr Index EXPONENTIAL_WORK = 32;

// Calls `body(range)` on each tile of `points`.
template <class Body>
inline void each_tile(Range points, Watch& watch, const Body& body) {
  for (Index begin = points.begin; begin < points.end; begin += TILE) {
    if (begin > points.begin) watch.check();
    body(Range{begin, std::min(begin + TILE, points.end)});
  }
}

class Team {
 public:
  Team(Index threads, Watch& shared) : watch(shared), threads_(threads) {}

  // Into how many chunks to cut this many multiply-adds.
  Index chunks(Index work) const { return std::clamp<Index>(work / LEAST_WORK, 1, threads_); }

  // Calls `task(index)` for each index below `count`.
  template <class Task>
  void run(Index count, const Task& task) const {
    if (count > 1 && threads_ > 1) return run_together(count, std::cref(task));
    for (Index index = 0; index < count; ++index) task(index);
  }

  // Calls `task(range)` on chunks of `count` things, each of which takes `work` multiply-adds.
  template <class Task>
  void split(Index count, Index work, const Task& task) const {
    const Index parts = std::min(chunks(count * work), count);
    run(parts, [&](Index chunk) { task(share_of(count, chunk, parts)); });
  }

  // Calls `task(item, team)`: all threads on each item in turn if that is clearly sooner done, or else a thread an
  // item.
  template <class Task>
  void each_item(Index batch, Index work, const Task& task) const {
    const Index rounds = (batch + threads_ - 1) / threads_;
    const bool is_shared = batch == 1 || 5 * batch < 4 * rounds * chunks(work / 2);
    Team(is_shared ? 1 : threads_, watch).run(batch, [&](Index item) {
      watch.check();
      task(item, Team(is_shared ? threads_ : 1, watch));
    });
  }

  Watch& watch;

 private:
  // About as long as it takes to wake a thread.
  static constexpr Index LEAST_WORK = 1 << 17;
  // The caller waits for the others by yielding this many times, and then by sleeping.
  static constexpr Index YIELDS = 2000;
  static constexpr std::chrono::microseconds NAP{100};

  void run_together(Index count, const std::function<void(Index)>& task) const {
    std::atomic<Index> next{1}, finished{0};
    std::exception_ptr failure;
    std::once_flag first_failure;
    auto work = [&] {
      const FloatMode own_mode(FloatMode::flushing());
      // The caller always has the first chunk, whose data is then still in its cache.
      for (Index index = watch.is_caller() ? 0 : next++; index < count; index = next++, ++finished) {
        try {
          task(index);
        } catch (...) {
          std::call_once(first_failure, [&] { failure = std::current_exception(); });
          watch.stop();
        }
      }
      for (Index waits = 0; watch.is_caller() && finished < count; ++waits) {
        watch.look();
        waits < YIELDS ? std::this_thread::yield() : std::this_thread::sleep_for(NAP);
      }
    };
    const FloatMode mode(watch.callers_mode);  // a new thread inherits the mode of the one that starts it
    if (openmp_parallel) {
      // Always the whole team: OpenMP would end the threads that a smaller one leaves out.
      openmp_parallel([](void* data) { (*static_cast<decltype(work)*>(data))(); }, &work, unsigned(threads_), 0);
    } else {
      own_threads->run(std::min(count, threads_) - 1, work);
    }
    if (failure) std::rethrow_exception(failure);
  }

  Index threads_;
};

}  // namespace torch_lot
