/* Keeps the cache argv[1] open, and answers each line of "put KEY VALUE", "get KEY" or
 * "count KEY TIMES" with one line. */
#include "../c/tests/check.h"

int main(int argc, char **argv) {
    ringcache_t *cache;
    CHECK(argc == 2);
    OK(ringcache_open(argv[1], &(ringcache_options){0}, &cache));

    char line[256], verb[16], key[64], text[128];
    while (fgets(line, sizeof line, stdin)) {
        CHECK(sscanf(line, "%15s %63s %127s", verb, key, text) >= 2);
        if (strcmp(verb, "put") == 0) {
            OK(ringcache_put(cache, TEXT(key), TEXT(text)));
            puts("done");
        } else if (strcmp(verb, "count") == 0) {
            int64_t sum;
            for (int left = atoi(text); left > 0; left--)
                OK(ringcache_increment(cache, TEXT(key), 1, &sum));
            puts("done");
        } else {
            size_t len;
            ringcache_status status = ringcache_get(cache, TEXT(key), 0, text, sizeof text, &len);
            CHECK(status >= 0 && len <= sizeof text);
            printf("%.*s%s\n", (int)len, text, status == RINGCACHE_OK ? "" : "(missing)");
        }
        fflush(stdout);
    }
    OK(ringcache_close(cache));
    return 0;
}
