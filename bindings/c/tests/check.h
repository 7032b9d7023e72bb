/* Checks that stay on under NDEBUG, and say what the library said. */
#ifndef CHECK_H
#define CHECK_H

#include <ringcache.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                                            \
    do {                                                                            \
        if (!(condition)) {                                                         \
            fprintf(stderr, "%s:%d: failed: %s\nlast error: %s\n", __FILE__,        \
                    __LINE__, #condition, ringcache_last_error());                  \
            exit(1);                                                                \
        }                                                                           \
    } while (0)

#define OK(call) CHECK((call) == RINGCACHE_OK)

/* A string as the pointer and length that calls take. */
#define TEXT(string) (string), strlen(string)

#endif
