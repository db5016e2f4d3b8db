// Preloaded into a node. Holds its chunk writes or its syncs for as long as a file in $DISK_GATES says so.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static void pass(const char *gate, int descriptor, const char *part_of_path) {
    int saved = errno;
    char closed[PATH_MAX], reached[PATH_MAX], link[64], path[PATH_MAX] = "";
    snprintf(closed, sizeof closed, "%s/%s", getenv("DISK_GATES"), gate);
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (access(closed, F_OK) == 0 && readlink(link, path, sizeof path - 1) > 0 && strstr(path, part_of_path)) {
        snprintf(reached, sizeof reached, "%s/%s.reached", getenv("DISK_GATES"), gate);
        close(creat(reached, 0600));
        while (access(closed, F_OK) == 0) {
            usleep(5000);
        }
    }
    errno = saved;
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

ssize_t write(int descriptor, const void *bytes, size_t length) {
    pass("writes", descriptor, "/zones/");
    return REAL(write)(descriptor, bytes, length);
}

ssize_t writev(int descriptor, const struct iovec *pieces, int count) {
    pass("writes", descriptor, "/zones/");
    return REAL(writev)(descriptor, pieces, count);
}

int fsync(int descriptor) {
    pass("syncs", descriptor, "/");
    return REAL(fsync)(descriptor);
}

int fdatasync(int descriptor) {
    pass("syncs", descriptor, "/");
    return REAL(fdatasync)(descriptor);
}
