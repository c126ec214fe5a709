/* Opens the smoke test as a shared library, where it must fall back to OS threads. */

#include <dlfcn.h>
#include <stdbool.h>
#include <stdio.h>

int main(int count, char **arguments) {
    void *library = count == 2 ? dlopen(arguments[1], RTLD_NOW) : NULL;
    void (*run)(bool) = library ? (void (*)(bool))dlsym(library, "smoke_run") : NULL;
    if (!run) {
        fprintf(stderr, "%s\n", count == 2 ? dlerror() : "usage: host LIBRARY");
        return 1;
    }
    run(false);
    return dlclose(library);
}
