/* A C library with state for each thread: some with an initial image, and some without. */

static __thread long counted = 1000;
static __thread long zeroed[16];

/* Returns how often this thread called before, or -1 if its two counts disagree. */
long count_call(void) {
    long before = zeroed[15]++;
    return counted++ - 1000 == before ? before : -1;
}
