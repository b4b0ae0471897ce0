// Preloaded into a router, this puts it on the channel's clock, the file $LAB_CLOCK. It covers the
// monotonic clocks, and the ways in which Rust and babeld wait: each waits without a timeout, and
// the channel interrupts it when its time has come.
#define _GNU_SOURCE
#include "clock.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <poll.h>
#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/select.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { BILLION = 1000000000, MILLION = 1000000, CREEP_NS = 100 };

static struct shared_clock* shared;
static __thread struct sleeper* self;
static int (*real_clock_gettime)(clockid_t, struct timespec*);
static long (*real_syscall)(long, ...);

static void wake(int signal) { (void)signal; }

__attribute__((constructor)) static void start(void) {
  if (shared) return;
  real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
  real_syscall = dlsym(RTLD_NEXT, "syscall");
  int file = open(getenv("LAB_CLOCK"), O_RDWR);
  shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  if (shared == MAP_FAILED) perror("the lab's clock"), _exit(1);
  close(file);
  // The tools that an attacker runs keep the wall clock.
  unsetenv("LD_PRELOAD");

  cpu_set_t core = {0};
  CPU_SET(shared->core, &core);
  sched_setaffinity(0, sizeof core, &core);
  sched_setscheduler(0, SCHED_RR, &(struct sched_param){ROUTER_PRIORITY});
  sigaction(WAKE_SIGNAL, &(struct sigaction){.sa_handler = wake}, NULL);
  sigset_t blocked = {0};
  sigaddset(&blocked, WAKE_SIGNAL);
  sigprocmask(SIG_BLOCK, &blocked, NULL);
}

static int64_t nanoseconds(const struct timespec* time) {
  return time->tv_sec > BILLION ? NEVER / 2 : time->tv_sec * BILLION + time->tv_nsec;
}

static struct timespec timespec_of(int64_t ns) { return (struct timespec){ns / BILLION, ns % BILLION}; }

static int64_t in_milliseconds(int timeout) { return timeout < 0 ? NEVER : shared->now_ns + (int64_t)timeout * MILLION; }

// Asks to be woken, and returns the signal mask to wait under.
static sigset_t lie_down(int64_t until) {
  if (!self) {
    int place = __sync_fetch_and_add(&shared->sleeper_count, 1);
    if (place >= MOST_SLEEPERS) fputs("too many threads for the lab's clock\n", stderr), _exit(1);
    self = &shared->sleepers[place];
    self->wake_at_ns = NEVER;
    self->thread = gettid();
    self->process = getpid();
  }
  sigset_t mask;
  pthread_sigmask(SIG_BLOCK, NULL, &mask);
  sigdelset(&mask, WAKE_SIGNAL);
  self->wake_at_ns = until;
  self->is_busy = 0;
  return mask;
}

// Says whether the wait, which gave `result`, ended because its time had come.
static int get_up(long result, int is_event_loop) {
  int is_due = result < 0 && errno == EINTR && shared->now_ns >= self->wake_at_ns;
  self->is_busy = is_event_loop;
  self->wake_at_ns = NEVER;
  return is_due;
}

int clock_gettime(clockid_t clock, struct timespec* time) {
  // Another library's constructor may run before ours.
  start();
  if (clock != CLOCK_MONOTONIC && clock != CLOCK_BOOTTIME) return real_clock_gettime(clock, time);
  // A loop that spins until time has passed must not stop the channel for good.
  static volatile int64_t last;
  int64_t before, now;
  do {
    before = last;
    now = shared->now_ns > before ? shared->now_ns : before + CREEP_NS;
  } while (!__sync_bool_compare_and_swap(&last, before, now));
  *time = timespec_of(now);
  return 0;
}

int epoll_wait(int epoll, struct epoll_event* events, int most, int timeout) {
  if (!timeout) return epoll_pwait(epoll, events, most, 0, NULL);
  sigset_t mask = lie_down(in_milliseconds(timeout));
  int ready = epoll_pwait(epoll, events, most, -1, &mask);
  return get_up(ready, 1) ? 0 : ready;
}

int poll(struct pollfd* files, nfds_t count, int timeout) {
  if (!timeout) return ppoll(files, count, &(struct timespec){0, 0}, NULL);
  sigset_t mask = lie_down(in_milliseconds(timeout));
  int ready = ppoll(files, count, NULL, &mask);
  return get_up(ready, 0) ? 0 : ready;
}

int select(int count, fd_set* reading, fd_set* writing, fd_set* failing, struct timeval* timeout) {
  sigset_t mask = lie_down(timeout ? shared->now_ns + timeout->tv_sec * BILLION + timeout->tv_usec * 1000 : NEVER);
  int ready = pselect(count, reading, writing, failing, NULL, &mask);
  // An interrupted call leaves the sets as they were.
  return get_up(ready, 1) ? pselect(count, reading, writing, failing, &(struct timespec){0, 0}, NULL) : ready;
}

int clock_nanosleep(clockid_t clock, int flags, const struct timespec* time, struct timespec* left) {
  int64_t until = nanoseconds(time);
  if (!(flags & TIMER_ABSTIME)) {
    until += shared->now_ns;
  } else if (clock == CLOCK_REALTIME) {
    return ENOTSUP;
  }
  sigset_t mask = lie_down(until);
  if (get_up(sigsuspend(&mask), 0)) return 0;
  if (left) *left = timespec_of(until > shared->now_ns ? until - shared->now_ns : 0);
  return EINTR;
}

int nanosleep(const struct timespec* time, struct timespec* left) {
  int error = clock_nanosleep(CLOCK_MONOTONIC, 0, time, left);
  return error ? (errno = error, -1) : 0;
}

int usleep(useconds_t time) { return nanosleep(&(struct timespec){time / MILLION, time % MILLION * 1000L}, NULL); }

// Rust's threads wait on a futex, for good or until a time of the monotonic clock.
long syscall(long number, ...) {
  start();
  long word[6];
  va_list list;
  va_start(list, number);
  for (int place = 0; place < 6; place++) word[place] = va_arg(list, long);
  va_end(list);
  if (number != SYS_futex || ((int)word[1] & ~FUTEX_PRIVATE_FLAG) != FUTEX_WAIT_BITSET) {
    return real_syscall(number, word[0], word[1], word[2], word[3], word[4], word[5]);
  }
  // The signal may come just before the wait, but then the channel sends it again.
  int was_busy = self && self->is_busy;
  sigset_t before, mask = lie_down(word[3] ? nanoseconds((struct timespec*)word[3]) : NEVER);
  pthread_sigmask(SIG_SETMASK, &mask, &before);
  long result = real_syscall(number, word[0], word[1], word[2], NULL, word[4], word[5]);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
  if (get_up(result, was_busy)) errno = ETIMEDOUT;
  return result;
}
