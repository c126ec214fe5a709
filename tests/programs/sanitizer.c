// Looks like AddressSanitizer's run-time library.

void __asan_init(void) {}
