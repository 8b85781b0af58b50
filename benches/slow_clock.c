/* Preloaded into a server under callgrind, which runs it about thirty times slower. The clocks are
 * slowed as much, so that timers and time slices do their usual share of the work. */
#define _GNU_SOURCE
#include <stdint.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#define SLOWDOWN 30
#define BILLION 1000000000
#define EPOCH_SECONDS 1800000000

/* From the process's CPU time, which leaves out the machine's other work. */
static int64_t slowed_nanoseconds(void) {
    struct timespec spent = {0, 0};
    syscall(SYS_clock_gettime, CLOCK_PROCESS_CPUTIME_ID, &spent);
    return ((int64_t)spent.tv_sec * BILLION + spent.tv_nsec) / SLOWDOWN;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    int64_t nanoseconds = slowed_nanoseconds();
    (void)clock;
    now->tv_sec = EPOCH_SECONDS + nanoseconds / BILLION;
    now->tv_nsec = nanoseconds % BILLION;
    return 0;
}

int gettimeofday(struct timeval *restrict now, void *restrict zone) {
    int64_t nanoseconds = slowed_nanoseconds();
    (void)zone;
    now->tv_sec = EPOCH_SECONDS + nanoseconds / BILLION;
    now->tv_usec = nanoseconds % BILLION / 1000;
    return 0;
}
