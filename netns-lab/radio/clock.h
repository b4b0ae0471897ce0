// The channel's clock in lock-step: a file that the channel and all routers map.
#pragma once
#include <signal.h>
#include <stdint.h>

// It wakes a sleeper. A process that does not expect it ignores it.
#define WAKE_SIGNAL SIGURG
#define NEVER INT64_MAX

// Real-time priorities on the one core of a run: the channel goes on only when nothing else can.
enum { CHANNEL_PRIORITY = 1, ROUTER_PRIORITY = 2, MOST_SLEEPERS = 8192 };

// A thread of a router.
struct sleeper {
  volatile int64_t wake_at_ns;
  volatile int32_t process, thread;
  // An event loop between two waits. Time stands still for it, even if it waits for the disk.
  volatile int32_t is_busy;
};

struct shared_clock {
  volatile int64_t now_ns;
  int32_t core;
  volatile int32_t sleeper_count;
  struct sleeper sleepers[MOST_SLEEPERS];
};
