/* Reads `count` states, plans from each, and writes the controls. Every buffer is on the heap, and has its exact size. */
#include <stdio.h>
#include <stdlib.h>

#include "robot.h"

int main(int argc, char **argv) {
    size_t count = strtoul(argv[argc - 1], NULL, 10);
    robot_controller *controller = robot_create(strtoull(argv[1], NULL, 10));
    if (!controller) {
        fputs(robot_message(robot_check()), stderr);
        return 3;
    }
    robot_real *states = malloc(count * ROBOT_STATE_SIZE * sizeof *states);
    robot_real *controls = malloc(count * ROBOT_CONTROL_SIZE * sizeof *controls);
    robot_real *plan = malloc(ROBOT_PLAN_SIZE * sizeof *plan);
    robot_diagnostics *diagnostics = malloc(ROBOT_ENVIRONMENTS * sizeof *diagnostics);
    int status = fread(states, ROBOT_STATE_SIZE * sizeof *states, count, stdin) != count;

    fputs("first command\n", stderr);
    status |= robot_reset(controller, strtoull(argv[1], NULL, 10));
    for (size_t step = 0; step < count; step++) {
        status |= robot_command(controller, states + step * ROBOT_STATE_SIZE, controls + step * ROBOT_CONTROL_SIZE);
        status |= robot_get_plan(controller, plan) | robot_get_diagnostics(controller, diagnostics);
    }
    fputs("last command\n", stderr);

    fwrite(controls, ROBOT_CONTROL_SIZE * sizeof *controls, count, stdout);
    robot_destroy(controller);
    free(states), free(controls), free(plan), free(diagnostics);
    return status != ROBOT_OK;
}
