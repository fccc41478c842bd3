/* Preloaded into a server, makes its disk calls fail as the file named by RINGSHARD_TEST_FAULT says.
 *
 * The file holds "CALL ERRNO SKIP COUNT PATTERN": of the calls on paths that match, the first SKIP succeed and the
 * next COUNT fail. ERRNO 0 kills the process instead, and -1 makes the call wait until the file is removed.
 * Each matching call adds a byte to FILE.calls. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int fails(const char *call, const char *path) {
    const char *name = getenv("RINGSHARD_TEST_FAULT");
    char wanted[16], pattern[256], counter[4096];
    int error, skip, count;
    FILE *rule = name ? fopen(name, "re") : NULL;
    if (!rule) return 0;
    int fields = fscanf(rule, "%15s %d %d %d %255s", wanted, &error, &skip, &count, pattern);
    fclose(rule);
    if (fields != 5 || fnmatch(wanted, call, 0) || fnmatch(pattern, path, 0)) return 0;

    snprintf(counter, sizeof counter, "%s.calls", name);
    int calls = open(counter, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    off_t number = write(calls, "x", 1) == 1 ? lseek(calls, 0, SEEK_CUR) : 0;
    close(calls);
    if (number <= skip || number - skip > count) return 0;
    if (error == 0) kill(getpid(), SIGKILL);
    while (error < 0 && access(name, F_OK) == 0) usleep(1000);
    errno = error;
    return error > 0;
}

static int fails_on(const char *call, int descriptor) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    return readlink(link, path, sizeof path - 1) > 0 && fails(call, path);
}

int fsync(int descriptor) {
    struct stat status;
    int is_directory = fstat(descriptor, &status) == 0 && S_ISDIR(status.st_mode);
    return fails_on(is_directory ? "dirsync" : "sync", descriptor) ? -1 : syscall(SYS_fsync, descriptor);
}

int fdatasync(int descriptor) {
    return fails_on("sync", descriptor) ? -1 : syscall(SYS_fdatasync, descriptor);
}

int rename(const char *from, const char *to) {
    return fails("rename", to) ? -1 : renameat(AT_FDCWD, from, AT_FDCWD, to);
}
