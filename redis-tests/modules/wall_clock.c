/* Preloaded into a server, this shifts its wall clock and leaves the monotonic clocks alone. The
 * shift is in seconds, in the file that WALL_CLOCK_OFFSET names, and may change at any time. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

static const volatile int64_t *offset_seconds;

/* An allocator asks for the time before `attach` has run, when dlsym would recurse into it. */
static int ask_kernel(clockid_t clock, struct timespec *now) {
    return (int)syscall(SYS_clock_gettime, clock, now);
}

static int (*read_clock)(clockid_t, struct timespec *) = ask_kernel;

__attribute__((constructor)) static void attach(void) {
    const char *path = getenv("WALL_CLOCK_OFFSET");
    int file = path ? open(path, O_RDONLY) : -1;
    if (file < 0) abort();
    void *mapping = mmap(NULL, sizeof *offset_seconds, PROT_READ, MAP_SHARED, file, 0);
    void *next = dlsym(RTLD_NEXT, "clock_gettime");
    if (mapping == MAP_FAILED || !next) abort();
    close(file);
    offset_seconds = mapping;
    read_clock = (int (*)(clockid_t, struct timespec *))next;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    if (read_clock(clock, now) != 0) return -1;
    int is_wall_clock = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
    if (is_wall_clock && offset_seconds) now->tv_sec += *offset_seconds;
    return 0;
}

int gettimeofday(struct timeval *restrict out, void *restrict zone) {
    (void)zone;
    struct timespec now;
    if (clock_gettime(CLOCK_REALTIME, &now) != 0) return -1;
    TIMESPEC_TO_TIMEVAL(out, &now);
    return 0;
}

time_t time(time_t *out) {
    struct timespec now;
    if (clock_gettime(CLOCK_REALTIME, &now) != 0) return -1;
    if (out) *out = now.tv_sec;
    return now.tv_sec;
}
