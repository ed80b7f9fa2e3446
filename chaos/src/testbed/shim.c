/* Preloaded into each node, to do what a container cannot: lose power, shift the clock, fail a disk.
 *
 * It notes on every file how much of it has been synced, so that the rest can be cut off after a "power loss".
 * The harness steers it through a shared file, whose layout `controls.rs` repeats. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/xattr.h>
#include <time.h>
#include <unistd.h>

struct controls {
    _Atomic int64_t hits, clock_offset, power_off, fail_log_reads;
};

/* The allocator reads the clock before `attach` has run. */
static struct controls neutral, *controls = &neutral;
static int (*real_clock_gettime)(clockid_t, struct timespec *);
static dev_t data_device;

__attribute__((constructor)) static void attach(void) {
    int fd = open("/host/controls", O_RDWR);
    void *shared = mmap(NULL, sizeof *controls, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (shared == MAP_FAILED) abort();
    close(fd);
    controls = shared;
    real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    struct stat data;
    if (stat("/data", &data) != 0) abort();
    data_device = data.st_dev;
}

static int sync_and_note(long call, int fd) {
    /* A note on a file server that hangs must not hold up the syncs of the node's own disk. */
    static pthread_mutex_t noting_own = PTHREAD_MUTEX_INITIALIZER, noting_shared = PTHREAD_MUTEX_INITIALIZER;
    /* Only what was written before the call is sure to be covered by it. */
    struct stat before;
    if (fstat(fd, &before) != 0 || syscall(call, fd) != 0) return -1;
    while (controls->power_off) sleep(1);
    if (!S_ISREG(before.st_mode)) return 0;

    int64_t noted = -1, synced = before.st_size;
    pthread_mutex_t *noting = before.st_dev == data_device ? &noting_own : &noting_shared;
    pthread_mutex_lock(noting);
    fgetxattr(fd, "user.synced", &noted, sizeof noted);
    int failed = synced > noted && fsetxattr(fd, "user.synced", &synced, sizeof synced, 0) != 0;
    pthread_mutex_unlock(noting);
    /* A file system without such notes takes no part in power losses. A full one has not kept the sync. */
    return failed && errno != ENOTSUP ? -1 : 0;
}

int fsync(int fd) { return sync_and_note(SYS_fsync, fd); }
int fdatasync(int fd) { return sync_and_note(SYS_fdatasync, fd); }

ssize_t pread(int fd, void *buffer, size_t count, off_t offset) {
    if (controls->fail_log_reads) {
        char link[32], path[256] = {0};
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        if (readlink(link, path, sizeof path - 1) > 0 && fnmatch("/data/log/*.sst", path, 0) == 0) {
            controls->hits++;
            errno = EIO;
            return -1;
        }
    }
    return syscall(SYS_pread64, fd, buffer, count, offset);
}

ssize_t pread64(int fd, void *buffer, size_t count, off64_t offset) { return pread(fd, buffer, count, offset); }

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = real_clock_gettime ? real_clock_gettime(clock, now) : syscall(SYS_clock_gettime, clock, now);
    int64_t offset = controls->clock_offset;
    if (result == 0 && offset != 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) {
        now->tv_sec += offset;
        controls->hits++;
    }
    return result;
}

int gettimeofday(struct timeval *now, void *zone) {
    struct timespec exact;
    (void)zone;
    clock_gettime(CLOCK_REALTIME, &exact);
    *now = (struct timeval){exact.tv_sec, exact.tv_nsec / 1000};
    return 0;
}

/* The kernel's clock has not moved, so a deadline on the shifted one is shifted back. A condition variable does
 * not tell its clock, but no machine has been up for the thirty years that would make the two look alike. */
int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex, const struct timespec *deadline) {
    if (deadline->tv_sec < 1000000000) return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, deadline);
    struct timespec real = {deadline->tv_sec - controls->clock_offset, deadline->tv_nsec};
    return pthread_cond_clockwait(condition, mutex, CLOCK_REALTIME, &real);
}
