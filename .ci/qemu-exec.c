// Lets a program under qemu-user start another arm64 program, such as a fresh copy of itself.
//
// qemu hands `exec` to the host's kernel, which cannot run arm64 code unless an emulator is
// registered for the whole machine. This code is linked into the emulated programs instead,
// and puts qemu in front of such commands. QEMU and SYSROOT are paths given at compile time.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <elf.h>
#include <fcntl.h>
#include <limits.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static __typeof__(execvp) *real_execvp;
static __typeof__(posix_spawnp) *real_posix_spawnp;

// `dlsym` takes a lock, so it must not wait until after a fork.
__attribute__((constructor)) static void find_real_functions(void) {
    real_execvp = dlsym(RTLD_NEXT, "execvp");
    real_posix_spawnp = dlsym(RTLD_NEXT, "posix_spawnp");
}

static int is_arm64(const char *path) {
    Elf64_Ehdr header;
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0) return 0;
    ssize_t size = read(fd, &header, sizeof header);
    close(fd);
    return size == sizeof header && memcmp(header.e_ident, ELFMAG, SELFMAG) == 0 &&
           header.e_machine == EM_AARCH64;
}

static size_t count(char *const argv[]) {
    size_t n = 0;
    while (argv[n]) n++;
    return n;
}

enum { PREFIX = 6 };

// Fills `command`, which has room for PREFIX more words than `argv`, unless `file` is for the host.
static int emulate(const char *file, char *const argv[], char path[PATH_MAX], char *command[]) {
    // The path is resolved here because, to the new qemu, /proc/self/exe would be qemu itself.
    if (!argv[0] || !strchr(file, '/') || !realpath(file, path) || !is_arm64(path)) return 0;
    char *prefix[PREFIX] = {QEMU, "-L", SYSROOT, "-0", argv[0], path};
    memcpy(command, prefix, sizeof prefix);
    memcpy(command + PREFIX, argv + 1, count(argv) * sizeof *argv);
    return 1;
}

// These two are what `std::process::Command` calls.

int execvp(const char *file, char *const argv[]) {
    char path[PATH_MAX], *command[PREFIX + count(argv)];
    return emulate(file, argv, path, command) ? real_execvp(QEMU, command) : real_execvp(file, argv);
}

int posix_spawnp(pid_t *pid, const char *file, const posix_spawn_file_actions_t *actions,
                 const posix_spawnattr_t *attributes, char *const argv[], char *const envp[]) {
    char path[PATH_MAX], *command[PREFIX + count(argv)];
    if (emulate(file, argv, path, command)) file = QEMU, argv = command;
    return real_posix_spawnp(pid, file, actions, attributes, argv, envp);
}
