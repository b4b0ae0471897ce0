// Makes simulated time the routers' time, and lets it pass only while they have nothing to do.
#pragma once
#include "clock.h"

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <sched.h>
#include <thread>
#include <unistd.h>

class LockStep {
 public:
  // Each simulated second takes at least `time_scale` seconds on the wall clock.
  LockStep(shared_clock* shared, int core, double time_scale) : shared_(shared), time_scale_(time_scale) {
    shared->core = core;
    shared->now_ns = UPTIME_NS;
    cpu_set_t cores{};
    CPU_SET(core, &cores);
    sched_setaffinity(0, sizeof cores, &cores);
    // Without real-time priorities the channel gives way to every process, and not just to routers.
    sched_param lowest_real_time{CHANNEL_PRIORITY}, none{};
    if (sched_setscheduler(0, SCHED_RR, &lowest_real_time)) sched_setscheduler(0, SCHED_IDLE, &none);
  }

  void AdvanceTo(int64_t simulated_ns) {
    int64_t now_ns = UPTIME_NS + simulated_ns;
    // Time that was lost is not made up for, and a sleep is too dear for every tick.
    auto wall = Clock::now();
    due_ = std::max(due_, wall - SHORTEST_SLEEP) +
           std::chrono::nanoseconds(int64_t((now_ns - shared_->now_ns) * time_scale_));
    if (due_ > wall + SHORTEST_SLEEP) std::this_thread::sleep_until(due_);

    shared_->now_ns = now_ns;
    for (int place = 0; place < shared_->sleeper_count && place < MOST_SLEEPERS; place++) {
      sleeper& one = shared_->sleepers[place];
      if (one.process && one.wake_at_ns <= now_ns) Signal(one, WAKE_SIGNAL);
      for (; one.process && one.is_busy; Signal(one, 0)) {
        std::this_thread::sleep_for(std::chrono::microseconds(100));
        if (Clock::now() - wall < PATIENCE) continue;
        fprintf(stderr, "process %d has kept the radio channel waiting for too long\n", one.process);
        _exit(1);
      }
    }
  }

 private:
  using Clock = std::chrono::steady_clock;
  // A program may look at a time before its start.
  static constexpr int64_t UPTIME_NS = 100'000'000'000'000;
  static constexpr std::chrono::milliseconds SHORTEST_SLEEP{1};
  static constexpr std::chrono::seconds PATIENCE{60};

  // Forgets a thread that has ended.
  static void Signal(sleeper& one, int signal) {
    if (tgkill(one.process, one.thread, signal)) one.process = 0;
  }

  shared_clock* shared_;
  double time_scale_;
  Clock::time_point due_;
};
