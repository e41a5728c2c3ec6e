/* A library with a bug in each function. The tests compile it, and load it in a task. */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

static int *volatile nowhere;
static void (*volatile no_function)(void);
static volatile int forever = 1;

void reads_null(void) {
    forever = *nowhere; /* line 14 */
}

void passes_null(void) { forever = strlen((char *)nowhere); }
void calls_null(void) { no_function(); }
void aborts(void) { abort(); }
void traps(void) { __builtin_trap(); }
void spins(void) { while (forever) {} }

void recurses(void) {
    if (forever) recurses();
    forever = 1;
}

void frees_twice(void) {
    void *volatile block = malloc(24);
    free(block);
    free(block);
}

static void *faults_on_a_thread(void *barrier) {
    pthread_barrier_wait(barrier);
    forever = *nowhere;
    return NULL;
}

void starts_threads(void) {
    pthread_t thread;
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, NULL, 4);
    for (int i = 0; i < 4; i++) pthread_create(&thread, NULL, faults_on_a_thread, &barrier);
    pthread_join(thread, NULL);
}

/* Leaves the unwinder a frame pointer that leads nowhere. */
void smashes_its_stack(void) {
    memset(__builtin_frame_address(0), 0x41, sizeof(void *));
    abort();
}

void calls_the_smasher(void) { smashes_its_stack(); }

void ignores_a_failed_malloc(void) {
    char *volatile block = malloc(1L << 30);
    *block = 1;
}

void prints_and_crashes(void) {
    printf("to stdout\n");
    fprintf(stderr, "to stderr\n");
    reads_null();
}
