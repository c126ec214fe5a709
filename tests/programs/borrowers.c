// Children that sleep while they have their parent's memory.
#define _GNU_SOURCE
#include <sched.h>
#include <signal.h>
#include <unistd.h>

static int nap(void *unused) {
    usleep(2000);
    _exit(0);
}

pid_t sleep_after_vfork(void) {
    pid_t child = vfork();
    return child == 0 ? nap(0) : child;
}

pid_t sleep_after_clone(void) {
    static _Alignas(16) char stack[1 << 17];
    return clone(nap, stack + sizeof stack, CLONE_VM | CLONE_VFORK | SIGCHLD, 0);
}
