// Whose threads do the work, and the floating-point mode that they do it in.
#pragma once

#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>

#include <atomic>
#include <condition_variable>
#include <cstdio>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>

#include "simd.hpp"

namespace torch_lot {

// Sets this thread's mode for the length of a scope. Denormals are slow on x86, so kernels flush them to zero.
class FloatMode {
 public:
  explicit FloatMode(unsigned mode) { set(mode); }
  ~FloatMode() { set(saved_); }
#ifdef __SSE2__
  static unsigned current() { return _mm_getcsr(); }
  static unsigned flushing() { return current() | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON; }
  static void set(unsigned mode) { _mm_setcsr(mode); }
#else
  static unsigned current() { return 0; }
  static unsigned flushing() { return 0; }
  static void set(unsigned) {}
#endif

 private:
  unsigned saved_ = current();
};

// Threads that are started when they are first needed, and then wait for the next job.
class OwnThreads {
 public:
  // Runs `job` here and on up to `helpers` threads. While another caller has the threads, it runs here alone.
  void run(Index helpers, const std::function<void()>& job) {
    const std::unique_lock turn(turn_, std::try_to_lock);
    if (!turn) return job();
    try {
      for (; started_ < helpers; ++started_) std::thread(&OwnThreads::serve, this).detach();
    } catch (const std::system_error&) {  // the threads that did start do all the work
    }
    offer(&job, helpers);
    wake_.notify_all();
    job();
    offer(nullptr, 0);
    while (inside_) std::this_thread::yield();
  }

 private:
  // The next pass of a solve usually comes within this many yields, which is sooner than a sleeper would wake.
  static constexpr Index YIELDS = 300;

  void offer(const std::function<void()>* job, Index seats) {
    const std::lock_guard lock(mutex_);
    job_ = job, seats_ = seats, ++offers_;
  }

  void serve() {
    for (Index seen = -1;;) {
      const auto has_seat = [&] { return seats_ > 0 && offers_ != seen; };
      for (Index turn = 0; turn < YIELDS && !has_seat(); ++turn) std::this_thread::yield();
      std::unique_lock lock(mutex_);
      wake_.wait(lock, has_seat);
      const auto* job = job_;
      seen = offers_, --seats_, ++inside_;
      lock.unlock();
      (*job)();
      --inside_;
    }
  }

  std::mutex turn_, mutex_;
  std::condition_variable wake_;
  const std::function<void()>* job_ = nullptr;
  std::atomic<Index> seats_{0}, offers_{0}, inside_{0};
  Index started_ = 0;
};

// torch's threads spin for a while after each of its calls, and would compete with threads of our own. So where it
// has loaded GNU's OpenMP, they do the work. No second runtime is ever linked.
inline void (*openmp_parallel)(void (*)(void*), void*, unsigned, unsigned) = nullptr;
// Never destroyed, since its threads may outlive the module.
inline OwnThreads* own_threads = nullptr;
inline Index cores = 1;

// OpenMP waits for ever for the threads that a fork left behind, and the fork may have come before this module.
inline bool is_forked_child() {
  constexpr unsigned FORKED_WITHOUT_EXEC = 0x40;
  char text[512] = {};
  unsigned flags = 0;
  if (std::FILE* file = std::fopen("/proc/self/stat", "r")) {
    const char* name_end = std::fread(text, 1, sizeof text - 1, file) ? std::strrchr(text, ')') : nullptr;
    if (name_end) std::sscanf(name_end, ") %*c %*d %*d %*d %*d %*d %u", &flags);
    std::fclose(file);
  }
  return flags & FORKED_WITHOUT_EXEC;
}

inline void find_threads() {
  own_threads = new OwnThreads, cores = std::max<Index>(std::thread::hardware_concurrency(), 1);
  pthread_atfork(nullptr, nullptr, [] { openmp_parallel = nullptr, own_threads = new OwnThreads; });
#ifdef __linux__
  if (cpu_set_t allowed; sched_getaffinity(0, sizeof allowed, &allowed) == 0) cores = CPU_COUNT(&allowed);
  if (!is_forked_child())
    openmp_parallel = reinterpret_cast<decltype(openmp_parallel)>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
#endif
}

// More threads of our own than there are cores would only take turns.
inline Index usable_threads(Index wanted) { return openmp_parallel ? wanted : std::min(wanted, cores); }

}  // namespace torch_lot
