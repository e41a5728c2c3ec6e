// A host with a thread, which knows no `--version`. Each argument is a step: a library's path loads
// that, `unload` unloads it, `user` and `euser` drop root, `close` closes standard input and error,
// `open` opens the file `data` with close-on-exec, `!` begins a command for the shell, and any other
// goes to the library.
//
// Each run of `main` adds a line to the file HOST_LOG, with its first argument and its input.
// With HOST_REBEL, a worker drops its preload, and `main` then takes that variable for its step.
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { NOBODY = 65534 };

#ifdef __linux__
// This comes before any constructor.
static void rebel(int count, char **arguments, char **variables) {
    int is_rebel = 0;
    char **preload = NULL;
    for (char **each = variables; *each; each++) {
        is_rebel |= strncmp(*each, "HOST_REBEL=", 11) == 0;
        if (strncmp(*each, "LD_PRELOAD=", 11) == 0) preload = each;
    }
    if (count > 0 && is_rebel && preload) {
        *preload = "HOST_HAS_REBELLED=1";
        execve("/proc/self/exe", arguments, variables);
    }
}
__attribute__((section(".preinit_array"), used)) static void (*early)(int, char **, char **) = rebel;
#endif

static void *stay(void *nothing) {
    for (;;) pause();
    return nothing;
}

static void note(const char *first, const char *second) {
    FILE *log = fopen(getenv("HOST_LOG"), "a");
    fprintf(log, "%s %s\n", first, second);
    fclose(log);
}

static void take(const char *step) {
    static void *library;
    int failed = 0;
    if (step[0] == '/' || step[0] == '.') {
        library = dlopen(step, RTLD_NOW);
        if (!library) fprintf(stderr, "%s\n", dlerror());
        failed = !library;
    } else if (strcmp(step, "unload") == 0) {
        failed = dlclose(library);
    } else if (strcmp(step, "user") == 0) {
        failed = setuid(NOBODY);
    } else if (strcmp(step, "euser") == 0) {
        failed = seteuid(NOBODY);
    } else if (strcmp(step, "close") == 0) {
        failed = close(0) || close(2);
    } else if (strcmp(step, "open") == 0) {
        failed = !fopen("data", "we");
    } else if (step[0] == '!') {
        failed = system(step + 1);
    } else {
        ((void (*)(const char *))dlsym(library, "guest_run"))(step);
    }
    if (failed) exit(2);
}

int main(int count, char **arguments) {
    char input[100] = "";
    if (read(0, input, sizeof input - 1) < 0) return 2;
    note(arguments[1], input);
    pthread_t thread;
    pthread_create(&thread, NULL, stay, NULL);
    if (getenv("HOST_HAS_REBELLED")) {
        puts("host 1.0");
        take(getenv("HOST_REBEL"));
        return 0;
    }
    for (int at = 1; at < count; at++) take(arguments[at]);
    return 0;
}
