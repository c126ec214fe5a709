/* Its constructor goes on until the program says otherwise, through two words at FLAGS. */

#include <stdlib.h>

__attribute__((constructor)) static void set_up(void) {
    volatile int *flags = (volatile int *)strtoull(getenv("FLAGS"), NULL, 10);
    flags[0] = 1;
    while (!flags[1]) {}
}
