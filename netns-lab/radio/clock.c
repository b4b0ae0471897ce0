// Preloaded into a router, this makes each of its seconds last $LAB_TIME_SCALE on the wall clock, to
// match the channel. It covers the monotonic clocks, and the ways in which Rust and babeld wait.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <linux/futex.h>
#include <poll.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static double scale = 1;
static int (*real_clock_gettime)(clockid_t, struct timespec*);
static int (*real_clock_nanosleep)(clockid_t, int, const struct timespec*, struct timespec*);
static long (*real_syscall)(long, ...);

__attribute__((constructor)) static void start(void) {
  const char* text = getenv("LAB_TIME_SCALE");
  if (text) scale = atof(text);
  real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
  real_clock_nanosleep = dlsym(RTLD_NEXT, "clock_nanosleep");
  real_syscall = dlsym(RTLD_NEXT, "syscall");
  // The tools that an attacker runs need the real kernel.
  unsetenv("LD_PRELOAD");
}

static struct timespec times(struct timespec time, double factor) {
  long double seconds = (time.tv_sec + time.tv_nsec / 1e9L) * factor;
  if (seconds > 2e9) seconds = 2e9;
  return (struct timespec){seconds, (seconds - (time_t)seconds) * 1e9L};
}

static struct timespec wall_time_of(int milliseconds) {
  return times((struct timespec){milliseconds / 1000, milliseconds % 1000 * 1000000L}, scale);
}

static int is_scaled(clockid_t clock) { return clock == CLOCK_MONOTONIC || clock == CLOCK_BOOTTIME; }

int clock_gettime(clockid_t clock, struct timespec* time) {
  // Another library's constructor may run before ours.
  if (!real_clock_gettime) start();
  int failed = real_clock_gettime(clock, time);
  if (!failed && is_scaled(clock)) *time = times(*time, 1 / scale);
  return failed;
}

int clock_nanosleep(clockid_t clock, int flags, const struct timespec* time, struct timespec* left) {
  int is_absolute = flags & TIMER_ABSTIME;
  struct timespec wall = times(*time, is_absolute && !is_scaled(clock) ? 1 : scale);
  int error = real_clock_nanosleep(clock, flags, &wall, left);
  if (error == EINTR && left && !is_absolute) *left = times(*left, 1 / scale);
  return error;
}

int nanosleep(const struct timespec* time, struct timespec* left) {
  int error = clock_nanosleep(CLOCK_MONOTONIC, 0, time, left);
  return error ? (errno = error, -1) : 0;
}

int usleep(useconds_t time) { return nanosleep(&(struct timespec){time / 1000000, time % 1000000 * 1000L}, NULL); }

int poll(struct pollfd* files, nfds_t count, int milliseconds) {
  struct timespec wall = wall_time_of(milliseconds);
  return ppoll(files, count, milliseconds < 0 ? NULL : &wall, NULL);
}

// A faster clock needs waits of less than the millisecond that epoll_wait counts in.
int epoll_wait(int epoll, struct epoll_event* events, int most, int milliseconds) {
  if (milliseconds <= 0) return epoll_pwait(epoll, events, most, milliseconds, NULL);
  int ready = poll(&(struct pollfd){epoll, POLLIN, 0}, 1, milliseconds);
  return ready <= 0 ? ready : epoll_pwait(epoll, events, most, 0, NULL);
}

int select(int count, fd_set* reading, fd_set* writing, fd_set* failing, struct timeval* time) {
  struct timespec wall;
  if (time) wall = times((struct timespec){time->tv_sec, time->tv_usec * 1000}, scale);
  return pselect(count, reading, writing, failing, time ? &wall : NULL, NULL);
}

// Rust's threads wait on a futex until a time of the monotonic clock.
long syscall(long number, ...) {
  if (!real_syscall) start();
  long word[6];
  va_list list;
  va_start(list, number);
  for (int place = 0; place < 6; place++) word[place] = va_arg(list, long);
  va_end(list);
  struct timespec wall;
  if (number == SYS_futex && ((int)word[1] & ~FUTEX_PRIVATE_FLAG) == FUTEX_WAIT_BITSET && word[3]) {
    wall = times(*(struct timespec*)word[3], scale);
    word[3] = (long)&wall;
  }
  return real_syscall(number, word[0], word[1], word[2], word[3], word[4], word[5]);
}
