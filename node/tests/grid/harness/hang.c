/* Preloaded into a node. While the file HANG_CONTROL exists, every call on a file beneath HANG_PATH waits, as on a
 * mount whose server is gone. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Arguments are passed on as they came, whatever their types. */
typedef long word;

static int hangs(void) {
    const char *control = getenv("HANG_CONTROL");
    int before = errno, exists = control && syscall(SYS_faccessat, AT_FDCWD, control, F_OK) == 0;
    errno = before;
    return exists;
}

static void await_path(word argument) {
    const char *path = (const char *)argument, *root = getenv("HANG_PATH");
    if (!path || !root || strncmp(path, root, strlen(root)) != 0) return;
    while (hangs()) usleep(20000);
}

static void await_descriptor(word descriptor) {
    if (!hangs()) return;
    char link[32], path[4096] = {0};
    int before = errno;
    snprintf(link, sizeof link, "/proc/self/fd/%d", (int)descriptor);
    if (syscall(SYS_readlinkat, AT_FDCWD, link, path, sizeof path - 1) > 0) await_path((word)path);
    errno = before;
}

#define HOLD(name, wait)                                                     \
    word held_##name(word a, word b, word c, word d, word e) __asm__(#name); \
    word held_##name(word a, word b, word c, word d, word e) {               \
        static word (*real)(word, word, word, word, word);                   \
        if (!real) real = dlsym(RTLD_NEXT, #name);                           \
        wait;                                                                \
        return real(a, b, c, d, e);                                          \
    }
#define BY_PATH(name) HOLD(name, await_path(a))
#define BY_DESCRIPTOR(name) HOLD(name, await_descriptor(a))

BY_PATH(open)
BY_PATH(open64)
BY_PATH(opendir)
BY_PATH(access)
BY_PATH(stat)
BY_PATH(stat64)
BY_PATH(realpath)
BY_PATH(mkdir)
BY_PATH(rmdir)
BY_PATH(rename)
BY_PATH(link)
BY_PATH(unlink)
HOLD(statx, await_descriptor(a); await_path(b))
HOLD(openat64, await_descriptor(a); await_path(b))
HOLD(unlinkat, await_descriptor(a); await_path(b))
BY_DESCRIPTOR(read)
BY_DESCRIPTOR(pread)
BY_DESCRIPTOR(pread64)
BY_DESCRIPTOR(write)
BY_DESCRIPTOR(fsync)
BY_DESCRIPTOR(fdatasync)
BY_DESCRIPTOR(fstatvfs)
BY_DESCRIPTOR(close)
