// GNU C puts the entry to a nested function on the stack.

__attribute__((noinline)) static int twice(int (*function)(void)) { return function() + function(); }

int doubled(int number) {
    int captured(void) { return number; }
    return twice(captured);
}
