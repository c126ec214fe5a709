/* Preloaded, it makes glibc seem to lay out its threads in a way that nobody knows. */

const unsigned _thread_db_sizeof_pthread_key_struct = 1;
