/* Runs an exported controller for benchmarks/export.py:  program STATES COMMANDS ASSISTANTS [stack]
 * It goes round the states in the file STATES, and prints what it has measured as JSON. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "robot.h"

enum { MOST_STATES = 2000, STACK_BYTES = 8 << 20, PAINT = 0xA5 };

static robot_controller *controller;
static robot_real states[MOST_STATES][ROBOT_STATE_SIZE], control[ROBOT_CONTROL_SIZE];
static double seconds[MOST_STATES]; /* of the first commands */
static long state_count, commands, early_kb, late_kb;
static atomic_bool finished;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static long kilobytes(const char *file, const char *field) {
    char line[256];
    long found = -1;
    FILE *status = fopen(file, "r");
    while (fgets(line, sizeof line, status))
        if (!strncmp(line, field, strlen(field))) found = atol(line + strlen(field));
    fclose(status);
    return found;
}

static long own_kilobytes(void) { return kilobytes("/proc/self/smaps_rollup", "Anonymous:"); }

static void *assist(void *unused) {
    while (!finished) robot_assist(controller);
    return unused;
}

static void *run(void *unused) {
    for (long step = 0; step < commands; step++) {
        double began = now();
        if (robot_command(controller, states[step % state_count], control) != ROBOT_OK) exit(1);
        if (step < state_count) seconds[step] = now() - began;
        if (step == MOST_STATES) own_kilobytes(), early_kb = own_kilobytes(); /* the first call allocates */
    }
    late_kb = early_kb ? own_kilobytes() : 0;
    return unused;
}

/* Runs the commands in a thread whose stack is painted, and returns how much of the paint they have overwritten. */
static long stack_bytes(void) {
    unsigned char *stack = memset(aligned_alloc(4096, STACK_BYTES), PAINT, STACK_BYTES);
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stack, STACK_BYTES);
    pthread_create(&thread, &attributes, run, NULL);
    pthread_join(thread, NULL);
    long untouched = 0;
    while (stack[untouched] == PAINT) untouched++;
    return STACK_BYTES - untouched;
}

int main(int argc, char **argv) {
    FILE *file = fopen(argv[1], "rb");
    state_count = fread(states, sizeof *states, MOST_STATES, file);
    fclose(file);
    commands = atol(argv[2]);
    if (!(controller = robot_create(0))) return 1;

    pthread_t assistants[ROBOT_THREADS];
    for (int k = 0; k < atoi(argv[3]); k++) pthread_create(assistants + k, NULL, assist, NULL);
    long stack = argc > 4 ? stack_bytes() : (run(NULL), 0);
    finished = true;
    for (int k = 0; k < atoi(argv[3]); k++) pthread_join(assistants[k], NULL);
    robot_destroy(controller);

    printf("{\"peak_kb\": %ld, \"stack_bytes\": %ld, ", kilobytes("/proc/self/status", "VmHWM:"), stack);
    printf("\"early_kb\": %ld, \"late_kb\": %ld, \"last_control\": [", early_kb, late_kb);
    for (int k = 0; k < ROBOT_CONTROL_SIZE; k++) printf("%s%.17g", k ? ", " : "", control[k]);
    printf("], \"seconds\": [");
    for (long k = 0; k < state_count && k < commands; k++) printf("%s%.9f", k ? ", " : "", seconds[k]);
    puts("]}");
}
