// Asks for its thread's id as libc++ does while it initialises a local static.
#include <sys/syscall.h>
#include <unistd.h>

long id_in_guard(void) {
    volatile long id = syscall(SYS_gettid);
    return id;
}
