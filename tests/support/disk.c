// Preloaded into a node. Files in $DISK_GATES hold its reads, writes or syncs, fill its disk, or have it killed.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

// Whether the gate's file exists. `text` gets what it holds.
static bool is_closed(const char *gate, char text[static PATH_MAX]) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", getenv("DISK_GATES"), gate);
    int file = open(path, O_RDONLY);
    ssize_t length = file < 0 ? 0 : read(file, text, PATH_MAX - 1);
    text[length < 0 ? 0 : length] = 0;
    return file >= 0 && close(file) == 0;
}

// Whether the gate is closed to this file. It holds a part of the paths that it is for.
static bool stops(const char *gate, int descriptor) {
    char part_of_path[PATH_MAX], link[64], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    return is_closed(gate, part_of_path) && readlink(link, path, sizeof path - 1) > 0 && strstr(path, part_of_path);
}

static void pass(const char *gate, int descriptor) {
    int saved = errno;
    if (stops(gate, descriptor)) {
        char reached[PATH_MAX];
        snprintf(reached, sizeof reached, "%s/%s.reached", getenv("DISK_GATES"), gate);
        close(creat(reached, 0600));
        while (is_closed(gate, reached)) {
            usleep(5000);
        }
    }
    errno = saved;
}

// The gate "kill" holds the number of the change that the process does not live to make.
static void count_change(void) {
    static atomic_int changes;
    char last[PATH_MAX];
    if (is_closed("kill", last) && ++changes >= atoi(last)) {
        raise(SIGKILL);
    }
}

static bool may_write(int descriptor) {
    if (stops("watched", descriptor)) {
        count_change();
    }
    pass("writes", descriptor);
    if (stops("full", descriptor)) {
        errno = ENOSPC;
        return false;
    }
    return true;
}

ssize_t write(int descriptor, const void *bytes, size_t length) {
    return may_write(descriptor) ? REAL(write)(descriptor, bytes, length) : -1;
}

ssize_t writev(int descriptor, const struct iovec *pieces, int count) {
    return may_write(descriptor) ? REAL(writev)(descriptor, pieces, count) : -1;
}

ssize_t pread64(int descriptor, void *bytes, size_t length, off64_t offset) {
    pass("reads", descriptor);
    return REAL(pread64)(descriptor, bytes, length, offset);
}

int rename(const char *from, const char *to) {
    count_change();
    return REAL(rename)(from, to);
}

int unlink(const char *path) {
    count_change();
    return REAL(unlink)(path);
}

int fsync(int descriptor) {
    pass("syncs", descriptor);
    return REAL(fsync)(descriptor);
}

int fdatasync(int descriptor) {
    pass("syncs", descriptor);
    return REAL(fdatasync)(descriptor);
}
