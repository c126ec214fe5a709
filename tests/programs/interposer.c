// A preloaded library that counts some calls, and whose monotonic clock is an hour fast and takes a lock.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <sched.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define NEXT(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
#define HOUR 3600

static __thread int seen;

int calls_seen(void) { return seen; }

#ifdef CLOCK

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

int clock_gettime(clockid_t clock, struct timespec *time) {
    pthread_mutex_lock(&lock);
    for (volatile int step = 0; step < 2000; step++) {}
    int result = syscall(SYS_clock_gettime, clock, time);
    time->tv_sec += clock == CLOCK_MONOTONIC ? HOUR : 0;
    pthread_mutex_unlock(&lock);
    seen++;
    return result;
}

#else

int connect(int socket, __CONST_SOCKADDR_ARG address, socklen_t size) { return seen++, NEXT(connect)(socket, address, size); }
ssize_t recv(int socket, void *buffer, size_t size, int flags) { return seen++, NEXT(recv)(socket, buffer, size, flags); }
int usleep(useconds_t time) { return seen++, NEXT(usleep)(time); }
int fsync(int file) { return seen++, NEXT(fsync)(file); }
int sched_yield(void) { return seen++, NEXT(sched_yield)(); }
sighandler_t signal(int number, sighandler_t handler) { return seen++, NEXT(signal)(number, handler); }

#endif
