/* The monotonic clock, and the times of a serial line. All times are nanoseconds. */
#pragma once

#include <stdint.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <time.h>

#define SECOND INT64_C(1000000000)
#define NEVER INT64_MAX

static inline int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * SECOND + time.tv_nsec;
}

static inline int64_t wire_time(int characters, int character_bits, int baud) {
    return SECOND * characters * character_bits / baud;
}

/* Above 19200 baud the serial line spec fixes t3.5 at 1.75 ms. */
static inline int64_t t35(int character_bits, int baud) {
    return baud > 19200 ? 1750000 : wire_time(7, character_bits, baud) / 2;
}

/* By default Linux lets a timer run 50 us late. */
static inline void sharpen_timers(void) { prctl(PR_SET_TIMERSLACK, 1UL); }

static inline int wait_until(int epoll, struct epoll_event *events, int most, int64_t deadline) {
    if (deadline == NEVER) return epoll_wait(epoll, events, most, -1);
    int64_t left = deadline - now();
    if (left < 0) left = 0;
    struct timespec timeout = {left / SECOND, left % SECOND};
    return epoll_pwait2(epoll, events, most, &timeout, NULL);
}
