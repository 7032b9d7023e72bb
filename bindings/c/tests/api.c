/* Every call of the C interface, on real files in the current directory. */
#define _POSIX_C_SOURCE 200809L

#include "check.h"

#include <errno.h>
#include <pthread.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define PATH "test.cache"
#define LOG_LEN 256
#define YEAR_2100_NS UINT64_C(4102444800000000000)

static ringcache_t *create(ringcache_options options) {
    ringcache_t *cache;
    options.capacity = options.capacity ? options.capacity : 1 << 16;
    unlink(PATH);
    OK(ringcache_create(PATH, &options, &cache));
    return cache;
}

static ringcache_entry pair(const char *key, const char *value) {
    return (ringcache_entry){TEXT(key), TEXT(value), 0, 0};
}

static bool holds(const ringcache_t *cache, const char *key, const char *expected) {
    char value[64];
    size_t len;
    return ringcache_get(cache, TEXT(key), 0, value, sizeof value, &len) == RINGCACHE_OK &&
           len == strlen(expected) && memcmp(value, expected, len) == 0;
}

static ringcache_transaction *staging(const ringcache_t *cache, ringcache_entry entry) {
    ringcache_transaction *transaction;
    OK(ringcache_begin(cache, &transaction));
    OK(ringcache_transaction_put(transaction, &entry, RINGCACHE_PUT_REPLACE));
    return transaction;
}

/* Appends "key=value " to a string of LOG_LEN bytes. */
static bool log_entry(void *log, const ringcache_entry *entry) {
    size_t used = strlen(log);
    snprintf((char *)log + used, LOG_LEN - used, "%.*s=%.*s ", (int)entry->key_len,
             (const char *)entry->key, (int)entry->value_len, (const char *)entry->value);
    return true;
}

static bool log_first(void *log, const ringcache_entry *entry) {
    return !log_entry(log, entry);
}

static bool keep_entry(void *kept, const ringcache_entry *entry) {
    *(ringcache_entry *)kept = *entry;
    return true;
}

static void opening_reports_what_is_wrong_with_the_file(void) {
    ringcache_options options = {0};
    ringcache_t *cache;
    CHECK(ringcache_open("missing", &options, &cache) == RINGCACHE_IO && cache == NULL);
    CHECK(ringcache_last_errno() == ENOENT && strstr(ringcache_last_error(), "missing: "));

    FILE *file = fopen("prose", "w");
    CHECK(file && fputs("not a cache", file) >= 0 && fclose(file) == 0);
    CHECK(ringcache_open_or_create("prose", &options, &cache) == RINGCACHE_BAD_FILE);
    CHECK(ringcache_create("prose", &options, &cache) == RINGCACHE_FILE_EXISTS);

    options.capacity = 1;
    CHECK(ringcache_create("tiny", &options, &cache) == RINGCACHE_OUT_OF_RANGE);
    options.policy = 99;
    CHECK(ringcache_create("tiny", &options, &cache) == RINGCACHE_INVALID);
}

static void options_and_counts_show_in_the_statistics(void) {
    ringcache_t *cache =
        create((ringcache_options){.max_entries = 9, .policy = RINGCACHE_POLICY_LFU, .mode = 0640});
    OK(ringcache_put(cache, TEXT("a"), TEXT("1")));
    CHECK(holds(cache, "a", "1") && holds(cache, "a", "1") && !holds(cache, "b", ""));

    ringcache_statistics stats;
    OK(ringcache_stats(cache, &stats));
    CHECK(stats.capacity == 1 << 16 && stats.max_entries == 9);
    CHECK(stats.policy == RINGCACHE_POLICY_LFU);
    CHECK(stats.entries == 1 && stats.puts == 1 && stats.hits == 2 && stats.misses == 1);
    CHECK(stats.gets == 3 && stats.hit_ratio > 0.66 && stats.hit_ratio < 0.67);
    struct stat file;
    CHECK(stat(PATH, &file) == 0 && (file.st_mode & 0777) == 0640);
    CHECK((uint64_t)file.st_size == stats.file_bytes);
    OK(ringcache_close(cache));
}

static void structs_of_an_earlier_header_are_used_only_up_to_their_size(void) {
    ringcache_options options = {.capacity = 1 << 16, .max_capacity = 1 << 20};
    ringcache_t *cache;
    unlink(PATH);
    OK(ringcache_create_sized(PATH, &options, offsetof(ringcache_options, max_capacity), &cache));

    ringcache_statistics stats = {.laps = 99};
    OK(ringcache_stats_sized(cache, &stats, offsetof(ringcache_statistics, laps)));
    CHECK(stats.max_capacity == 1 << 16 && stats.laps == 99);
    OK(ringcache_close(cache));
}

static void fields_of_a_later_header_must_be_zero_and_read_as_zero(void) {
    struct { ringcache_options known; uint64_t later; } options = {{.capacity = 1 << 16}, 1};
    ringcache_t *cache;
    unlink(PATH);
    CHECK(ringcache_create_sized(PATH, &options.known, sizeof options, &cache) == RINGCACHE_INVALID);
    CHECK(strstr(ringcache_last_error(), "upgrade"));
    options.later = 0;
    OK(ringcache_create_sized(PATH, &options.known, sizeof options, &cache));

    struct { ringcache_statistics known; uint64_t later; } stats = {.later = 99};
    OK(ringcache_stats_sized(cache, &stats.known, sizeof stats));
    CHECK(stats.known.capacity == 1 << 16 && stats.later == 0);
    OK(ringcache_close(cache));
}

static void get_copies_from_the_offset_and_no_further_than_the_buffer(void) {
    ringcache_t *cache = create((ringcache_options){0});
    OK(ringcache_put(cache, TEXT("k"), TEXT("0123456789")));
    char buffer[] = "......";
    size_t len;
    OK(ringcache_get(cache, TEXT("k"), 0, NULL, 0, &len));
    CHECK(len == 10);
    OK(ringcache_get(cache, TEXT("k"), 3, buffer, 4, &len));
    CHECK(len == 10 && strcmp(buffer, "3456..") == 0);
    OK(ringcache_get(cache, TEXT("k"), 8, buffer, 4, &len));
    OK(ringcache_get(cache, TEXT("k"), UINT64_MAX, buffer, 4, &len));
    CHECK(len == 10 && strcmp(buffer, "8956..") == 0);

    bool exists = false;
    OK(ringcache_exists(cache, TEXT("k"), &exists));
    CHECK(exists);
    OK(ringcache_remove(cache, TEXT("k")));
    CHECK(ringcache_remove(cache, TEXT("k")) == RINGCACHE_NOT_FOUND);
    CHECK(ringcache_get(cache, TEXT("k"), 0, buffer, 4, &len) == RINGCACHE_NOT_FOUND && len == 0);
    OK(ringcache_close(cache));
}

static void entries_keep_their_order_expiry_and_stamp(void) {
    ringcache_t *cache = create((ringcache_options){0});
    ringcache_entry first = pair("a", "1"), second = pair("a", "2"), seen;
    ringcache_entry stamped = {TEXT("b"), TEXT("3"), YEAR_2100_NS, 7};
    ringcache_entry expired = {TEXT("c"), TEXT("4"), 1000, 0};
    OK(ringcache_put_entry(cache, &first, RINGCACHE_PUT_IF_ABSENT));
    CHECK(ringcache_put_entry(cache, &second, RINGCACHE_PUT_IF_ABSENT) == RINGCACHE_PRESENT);
    OK(ringcache_put_entry(cache, &second, RINGCACHE_PUT_APPEND));
    OK(ringcache_put_entry(cache, &stamped, RINGCACHE_PUT_REPLACE));
    OK(ringcache_put_entry(cache, &expired, RINGCACHE_PUT_REPLACE));
    CHECK(ringcache_put_entry(cache, &first, 3) == RINGCACHE_INVALID);

    char values[LOG_LEN] = "", all[LOG_LEN] = "", one[LOG_LEN] = "";
    OK(ringcache_get_all(cache, TEXT("a"), log_entry, values));
    OK(ringcache_walk(cache, log_entry, all));
    OK(ringcache_walk(cache, log_first, one));
    CHECK(!strcmp(values, "a=1 a=2 ") && !strcmp(all, "a=1 a=2 b=3 ") && !strcmp(one, "a=1 "));
    OK(ringcache_get_all(cache, TEXT("b"), keep_entry, &seen));
    CHECK(seen.expiry_ns == YEAR_2100_NS && seen.stamp == 7);

    OK(ringcache_clear(cache));
    CHECK(ringcache_get_all(cache, TEXT("a"), log_entry, values) == RINGCACHE_NOT_FOUND);
    OK(ringcache_close(cache));
}

static void counters_are_decimal_text(void) {
    ringcache_t *cache = create((ringcache_options){0});
    int64_t sum;
    OK(ringcache_increment(cache, TEXT("n"), 40, &sum));
    OK(ringcache_increment(cache, TEXT("n"), 2, &sum));
    CHECK(sum == 42 && holds(cache, "n", "42"));
    CHECK(ringcache_increment(cache, TEXT("n"), INT64_MAX, &sum) == RINGCACHE_BAD_COUNTER);
    OK(ringcache_close(cache));
}

static void refused_writes_say_why(void) {
    static char large[1 << 17];
    ringcache_t *reader, *cache = create(
        (ringcache_options){.max_entries = 1, .policy = RINGCACHE_POLICY_NONE});
    OK(ringcache_put(cache, TEXT("a"), NULL, 0));
    CHECK(ringcache_put(cache, TEXT("b"), TEXT("2")) == RINGCACHE_FULL);
    CHECK(ringcache_put(cache, TEXT(""), TEXT("2")) == RINGCACHE_OUT_OF_RANGE);
    CHECK(ringcache_put(cache, TEXT("a"), large, sizeof large) == RINGCACHE_OUT_OF_RANGE);
    CHECK(ringcache_put(cache, TEXT("a"), large, (size_t)-1) == RINGCACHE_INVALID);
    OK(ringcache_sync(cache));
    OK(ringcache_close(cache));

    OK(ringcache_open(PATH, &(ringcache_options){.read_only = true}, &reader));
    CHECK(ringcache_remove(reader, TEXT("a")) == RINGCACHE_READ_ONLY && holds(reader, "a", ""));
    OK(ringcache_close(reader));
}

static void transaction_applies_only_when_committed(void) {
    ringcache_t *cache = create((ringcache_options){.sync_every_write = true});
    OK(ringcache_put(cache, TEXT("old"), TEXT("1")));
    OK(ringcache_cancel(staging(cache, pair("cancelled", "2"))));
    ringcache_transaction *transaction = staging(cache, pair("new", "3"));
    OK(ringcache_transaction_remove(transaction, TEXT("old")));
    CHECK(holds(cache, "old", "1") && !holds(cache, "new", "3"));
    OK(ringcache_commit(transaction));

    char all[LOG_LEN] = "";
    OK(ringcache_walk(cache, log_entry, all));
    CHECK(strcmp(all, "new=3 ") == 0);
    OK(ringcache_close(cache));
}

struct held {
    ringcache_t *cache;
    ringcache_guard *guard;
};

static void *be_kept_out(void *argument) {
    struct held *held = argument;
    ringcache_guard *guard;
    CHECK(strcmp(ringcache_last_error(), "") == 0);
    CHECK(ringcache_lock(held->cache, RINGCACHE_LOCK_TRY, &guard) == RINGCACHE_BUSY && !guard);
    CHECK(ringcache_put(held->cache, TEXT("k"), TEXT("x")) == RINGCACHE_TIMEOUT);
    CHECK(ringcache_unlock(held->guard) == RINGCACHE_INVALID);
    CHECK(holds(held->cache, "k", "1"));
    return NULL;
}

static void guard_keeps_writers_out_and_belongs_to_its_thread(uint32_t flags) {
    struct held held = {create((ringcache_options){.timeout_ms = 20}), NULL};
    OK(ringcache_put(held.cache, TEXT("k"), TEXT("1")));
    OK(ringcache_lock(held.cache, flags, &held.guard));
    CHECK(ringcache_put(held.cache, TEXT("k"), TEXT("x")) == RINGCACHE_DEADLOCK);
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, be_kept_out, &held) && !pthread_join(thread, NULL));

    const void *value;
    size_t len;
    OK(ringcache_guard_get(held.guard, TEXT("k"), &value, &len));
    CHECK(len == 1 && *(const char *)value == '1');
    bool shared = flags == RINGCACHE_LOCK_SHARED;
    CHECK(ringcache_guard_commit(held.guard, staging(held.cache, pair("k", "2"))) ==
          (shared ? RINGCACHE_INVALID : RINGCACHE_OK));
    CHECK(holds(held.cache, "k", shared ? "1" : "2"));
    OK(ringcache_unlock(held.guard));
    OK(ringcache_put(held.cache, TEXT("k"), TEXT("3")));
    OK(ringcache_close(held.cache));
}

static void forked_child_keeps_the_handle_but_not_the_guard(void) {
    ringcache_t *cache = create((ringcache_options){0});
    ringcache_guard *guard;
    OK(ringcache_lock(cache, RINGCACHE_LOCK_EXCLUSIVE, &guard));
    pid_t child = fork();
    if (child == 0) {
        const void *value;
        size_t len;
        CHECK(ringcache_guard_get(guard, TEXT("k"), &value, &len) == RINGCACHE_INVALID);
        OK(ringcache_unlock(guard));
        OK(ringcache_put(cache, TEXT("k"), TEXT("child")));
        OK(ringcache_close(cache));
        _exit(0);
    }
    OK(ringcache_guard_commit(guard, staging(cache, pair("k", "parent"))));
    OK(ringcache_unlock(guard));
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    CHECK(holds(cache, "k", "child"));
    OK(ringcache_close(cache));
}

struct evictions {
    struct held held;
    char log[LOG_LEN];
    ringcache_reason reason;
};

static bool spare_precious(void *context, const ringcache_entry *entry, ringcache_reason reason) {
    struct evictions *seen = context;
    CHECK(ringcache_clear(seen->held.cache) == RINGCACHE_DEADLOCK);
    CHECK(!seen->held.guard || ringcache_unlock(seen->held.guard) == RINGCACHE_DEADLOCK);
    log_entry(seen->log, entry);
    seen->reason = reason;
    return entry->key_len != strlen("precious");
}

static void eviction_hook_sees_each_victim_and_may_veto(void) {
    struct evictions seen = {0};
    ringcache_t *cache = seen.held.cache = create((ringcache_options){
        .max_entries = 1, .policy = RINGCACHE_POLICY_FIFO, .on_evict = spare_precious,
        .context = &seen});
    OK(ringcache_put(cache, TEXT("a"), TEXT("1")));
    OK(ringcache_lock(cache, RINGCACHE_LOCK_EXCLUSIVE, &seen.held.guard));
    OK(ringcache_guard_commit(seen.held.guard, staging(cache, pair("b", "2"))));
    OK(ringcache_unlock(seen.held.guard));
    seen.held.guard = NULL;
    CHECK(seen.reason == RINGCACHE_REASON_ENTRIES);
    OK(ringcache_evict(cache, TEXT("b")));
    CHECK(seen.reason == RINGCACHE_REASON_REQUESTED);
    CHECK(ringcache_evict_next(cache) == RINGCACHE_NOT_FOUND);

    OK(ringcache_put(cache, TEXT("precious"), TEXT("3")));
    CHECK(ringcache_put(cache, TEXT("c"), TEXT("4")) == RINGCACHE_VETOED);
    CHECK(strcmp(seen.log, "a=1 b=2 precious=3 ") == 0 && holds(cache, "precious", "3"));
    ringcache_statistics stats;
    OK(ringcache_stats(cache, &stats));
    CHECK(stats.evicted_for_entries == 1);
    CHECK(stats.evicted_on_request == 1);
    OK(ringcache_close(cache));
}

static int echo_key(void *calls, const void *key, size_t key_len, ringcache_reply *reply) {
    ++*(int *)calls;
    switch (*(const char *)key) {
    case '!': return EACCES;
    case '?': return 0;
    default: OK(ringcache_reply_with(reply, key, key_len, 0, 0)); return 0;
    }
}

static void miss_hook_supplies_declines_or_fails(void) {
    int calls = 0;
    size_t len;
    ringcache_t *cache = create((ringcache_options){.on_miss = echo_key, .context = &calls});
    CHECK(holds(cache, "echo", "echo") && holds(cache, "echo", "echo") && calls == 1);
    CHECK(ringcache_get(cache, TEXT("?"), 0, NULL, 0, &len) == RINGCACHE_NOT_FOUND);
    CHECK(ringcache_get(cache, TEXT("!"), 0, NULL, 0, &len) == RINGCACHE_IO);
    CHECK(ringcache_last_errno() == EACCES && calls == 3);
    OK(ringcache_close(cache));
}

static ringcache_statistics stats_of(const ringcache_t *cache) {
    ringcache_statistics stats;
    OK(ringcache_stats(cache, &stats));
    return stats;
}

static const char LARGE[100000];

/* A thread that moves the cache to a new file gets a handle from Rust's runtime, which frees it when
 * the thread ends. Valgrind would count that of the main thread as a leak. */
static void on_a_thread(void *(*test)(void *)) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, test, NULL) == 0 && pthread_join(thread, NULL) == 0);
}

static void *cache_grows_up_to_its_limit_and_shrinks_back(void *unused) {
    ringcache_t *cache = create((ringcache_options){.max_capacity = 1 << 24});
    CHECK(stats_of(cache).capacity == 1 << 16 && stats_of(cache).max_capacity == 1 << 24);
    OK(ringcache_put(cache, TEXT("a"), TEXT("1")));
    OK(ringcache_put(cache, TEXT("large"), LARGE, sizeof LARGE));
    CHECK(stats_of(cache).capacity > sizeof LARGE && stats_of(cache).growth_errno == 0);
    OK(ringcache_remove(cache, TEXT("large")));
    OK(ringcache_shrink(cache));
    CHECK(stats_of(cache).capacity == 1 << 16 && holds(cache, "a", "1"));

    OK(ringcache_set_max_capacity(cache, 0));
    CHECK(stats_of(cache).max_capacity == 1 << 16);
    CHECK(ringcache_put(cache, TEXT("large"), LARGE, sizeof LARGE) == RINGCACHE_OUT_OF_RANGE);
    CHECK(ringcache_set_max_capacity(cache, UINT64_MAX) == RINGCACHE_OUT_OF_RANGE);
    OK(ringcache_set_max_capacity(cache, 1 << 22));
    OK(ringcache_put(cache, TEXT("large"), LARGE, sizeof LARGE));
    OK(ringcache_close(cache));

    ringcache_options options = {.max_capacity = 1 << 30, .residence = 3};
    unlink(PATH);
    CHECK(ringcache_open_or_create(PATH, &options, &cache) == RINGCACHE_INVALID);
    options.residence = RINGCACHE_RESIDENCE_DISK;
    options.allow_network_file_system = true;
    OK(ringcache_open_or_create(PATH, &options, &cache));
    CHECK(stats_of(cache).capacity == 1 << 20);
    OK(ringcache_close(cache));
    return unused;
}

static ringcache_statistics stats_when_opened_with(ringcache_options options) {
    ringcache_t *cache;
    OK(ringcache_open_or_create(PATH, &options, &cache));
    ringcache_statistics stats = stats_of(cache);
    OK(ringcache_close(cache));
    return stats;
}

static void existing_cache_takes_the_options_that_are_not_zero(void) {
    unlink(PATH);
    ringcache_statistics stats = stats_when_opened_with((ringcache_options){0});
    CHECK(stats.capacity == 1 << 20 && stats.max_capacity == 1 << 30);
    CHECK(stats.policy == RINGCACHE_POLICY_LRU);
    stats = stats_when_opened_with((ringcache_options){.policy = RINGCACHE_POLICY_NONE});
    CHECK(stats.max_capacity == 1 << 30 && stats.policy == RINGCACHE_POLICY_NONE);
    stats = stats_when_opened_with((ringcache_options){.max_capacity = 1 << 24});
    CHECK(stats.max_capacity == 1 << 24 && stats.policy == RINGCACHE_POLICY_NONE);
    stats = stats_when_opened_with((ringcache_options){.policy = RINGCACHE_POLICY_LRU});
    CHECK(stats.max_capacity == 1 << 24 && stats.policy == RINGCACHE_POLICY_LRU);
}

static void failure_to_grow_shows_in_the_statistics(void) {
    ringcache_t *cache = create((ringcache_options){.max_capacity = 1 << 24});
    struct rlimit usual, tight;
    CHECK(getrlimit(RLIMIT_FSIZE, &usual) == 0);
    tight = (struct rlimit){stats_of(cache).file_bytes, usual.rlim_max};
    CHECK(setrlimit(RLIMIT_FSIZE, &tight) == 0);
    ringcache_status status = ringcache_put(cache, TEXT("large"), LARGE, sizeof LARGE);
    CHECK(setrlimit(RLIMIT_FSIZE, &usual) == 0);
    CHECK(status == RINGCACHE_IO && stats_of(cache).growth_errno == EFBIG);
    OK(ringcache_close(cache));
}

static void backup_is_a_cache_of_its_own_and_replaces_no_file(void) {
    ringcache_options options = {0};
    ringcache_t *copy, *cache = create(options);
    OK(ringcache_put(cache, TEXT("a"), TEXT("1")));
    unlink("copy");
    OK(ringcache_backup(cache, "copy"));
    OK(ringcache_put(cache, TEXT("a"), TEXT("2")));
    CHECK(ringcache_backup(cache, "copy") == RINGCACHE_FILE_EXISTS);
    CHECK(ringcache_backup(cache, "missing/copy") == RINGCACHE_IO);
    CHECK(ringcache_last_errno() == ENOENT && strstr(ringcache_last_error(), "missing/copy: "));
    OK(ringcache_open("copy", &options, &copy));
    CHECK(holds(copy, "a", "1"));
    OK(ringcache_close(copy));
    OK(ringcache_close(cache));
}

#define REFUSED(call) \
    CHECK((call) == RINGCACHE_INVALID && strstr(ringcache_last_error(), "null pointer"))

static void swap_touch_and_prefix_change_only_what_they_name(void) {
    ringcache_t *cache = create((ringcache_options){0});
    ringcache_entry busy = pair("job:1", "busy");
    uint64_t removed;
    CHECK(ringcache_compare_and_swap(cache, &busy, NULL, 0) == RINGCACHE_DIFFERENT);
    OK(ringcache_put(cache, TEXT("job:1"), TEXT("idle")));
    OK(ringcache_compare_and_swap(cache, &busy, TEXT("idle")));
    CHECK(ringcache_compare_and_swap(cache, &busy, TEXT("idle")) == RINGCACHE_DIFFERENT);
    OK(ringcache_touch(cache, TEXT("job:1"), YEAR_2100_NS));
    CHECK(holds(cache, "job:1", "busy"));

    OK(ringcache_put(cache, TEXT("job:2"), TEXT("idle")));
    OK(ringcache_put(cache, TEXT("other"), TEXT("stays")));
    OK(ringcache_remove_prefix(cache, TEXT("job:"), &removed));
    CHECK(removed == 2 && holds(cache, "other", "stays"));
    OK(ringcache_touch(cache, TEXT("other"), 1000));
    CHECK(ringcache_touch(cache, TEXT("other"), 0) == RINGCACHE_NOT_FOUND);
    OK(ringcache_close(cache));
}

static void volatile_cache_is_shared_with_a_child(void) {
    ringcache_t *cache;
    int status;
    OK(ringcache_create_volatile(".", &(ringcache_options){.capacity = 1 << 16}, &cache));
    if (fork() == 0)
        _exit(ringcache_put(cache, TEXT("from"), TEXT("child")) || ringcache_close(cache));
    CHECK(wait(&status) > 0 && status == 0 && holds(cache, "from", "child"));
    OK(ringcache_close(cache));
}

static void keep_problem(void *log, const char *problem) { snprintf(log, LOG_LEN, "%s", problem); }

static void *resize_keeps_entries_and_check_finds_damage(void *unused) {
    ringcache_t *cache = create((ringcache_options){0});
    ringcache_statistics stats;
    char log[LOG_LEN] = "";
    OK(ringcache_put(cache, TEXT("victim"), TEXT("################")));
    OK(ringcache_put(cache, TEXT("other"), TEXT("stays")));
    OK(ringcache_resize(cache, 1 << 17, 50));
    OK(ringcache_stats(cache, &stats));
    CHECK(stats.capacity == 1 << 17 && stats.max_entries == 50 && stats.entries == 2);
    OK(ringcache_check(cache, NULL, NULL));

    FILE *file = fopen(PATH, "r+");
    for (int run = 0; run < 16 && !feof(file);)
        run = fgetc(file) == '#' ? run + 1 : 0;
    CHECK(fseek(file, -1, SEEK_CUR) == 0 && fputc('!', file) == '!' && fclose(file) == 0);
    CHECK(ringcache_check(cache, keep_problem, log) == RINGCACHE_DAMAGE_FOUND);
    CHECK(strstr(log, "victim"));
    OK(ringcache_repair(cache));
    OK(ringcache_check(cache, NULL, NULL));
    CHECK(holds(cache, "other", "stays"));
    OK(ringcache_close(cache));
    return unused;
}

static void null_pointers_are_errors(void) {
    ringcache_options options = {0};
    ringcache_t *other, *cache = create(options);
    ringcache_entry entry = pair("k", "v"), keyless = {NULL, 1, TEXT("v"), 0, 0};
    ringcache_transaction *unmade, *transaction = staging(cache, entry);
    ringcache_guard *guard;
    ringcache_statistics stats;
    const void *value;
    size_t len;
    int64_t sum;

    REFUSED(ringcache_open(NULL, &options, &other));
    REFUSED(ringcache_create(PATH, NULL, &other));
    REFUSED(ringcache_open_or_create(PATH, &options, NULL));
    REFUSED(ringcache_close(NULL));
    REFUSED(ringcache_get(NULL, TEXT("k"), 0, NULL, 0, &len));
    REFUSED(ringcache_get(cache, NULL, 1, 0, NULL, 0, &len));
    REFUSED(ringcache_get(cache, TEXT("k"), 0, NULL, 1, &len));
    REFUSED(ringcache_get(cache, TEXT("k"), 0, NULL, 0, NULL));
    bool exists = true;
    REFUSED(ringcache_exists(NULL, TEXT("k"), &exists));
    REFUSED(ringcache_exists(cache, TEXT("k"), NULL));
    REFUSED(ringcache_get_all(cache, TEXT("k"), NULL, NULL));
    REFUSED(ringcache_walk(NULL, log_entry, NULL));
    REFUSED(ringcache_put(cache, TEXT("k"), NULL, 1));
    REFUSED(ringcache_put_entry(cache, NULL, RINGCACHE_PUT_REPLACE));
    REFUSED(ringcache_put_entry(cache, &keyless, RINGCACHE_PUT_REPLACE));
    REFUSED(ringcache_increment(NULL, TEXT("k"), 1, &sum));
    REFUSED(ringcache_increment(cache, TEXT("k"), 1, NULL));
    REFUSED(ringcache_remove(cache, NULL, 1));
    REFUSED(ringcache_evict(NULL, TEXT("k")));
    REFUSED(ringcache_evict_next(NULL));
    REFUSED(ringcache_clear(NULL));
    REFUSED(ringcache_sync(NULL));
    REFUSED(ringcache_set_max_capacity(NULL, 0));
    REFUSED(ringcache_shrink(NULL));
    REFUSED(ringcache_backup(NULL, "copy"));
    REFUSED(ringcache_backup(cache, NULL));
    REFUSED(ringcache_compare_and_swap(cache, NULL, TEXT("v")));
    REFUSED(ringcache_compare_and_swap(cache, &entry, NULL, 1));
    REFUSED(ringcache_touch(cache, NULL, 1, 0));
    REFUSED(ringcache_remove_prefix(cache, TEXT("k"), NULL));
    REFUSED(ringcache_resize(NULL, 1 << 16, 0));
    REFUSED(ringcache_check(NULL, NULL, NULL));
    REFUSED(ringcache_repair(NULL));
    REFUSED(ringcache_stats(NULL, &stats));
    REFUSED(ringcache_stats(cache, NULL));
    REFUSED(ringcache_reply_with(NULL, TEXT("v"), 0, 0));
    REFUSED(ringcache_begin(NULL, &unmade));
    REFUSED(ringcache_begin(cache, NULL));
    REFUSED(ringcache_transaction_put(NULL, &entry, RINGCACHE_PUT_REPLACE));
    REFUSED(ringcache_transaction_remove(transaction, NULL, 1));
    REFUSED(ringcache_commit(NULL));
    REFUSED(ringcache_cancel(NULL));
    REFUSED(ringcache_lock(NULL, 0, &guard));
    REFUSED(ringcache_lock(cache, 0, NULL));
    REFUSED(ringcache_guard_get(NULL, TEXT("k"), &value, &len));
    REFUSED(ringcache_guard_commit(NULL, transaction));
    REFUSED(ringcache_unlock(NULL));
    OK(ringcache_exists(cache, TEXT("k"), &exists));
    CHECK(!exists);
    OK(ringcache_close(cache));
}

int main(void) {
    opening_reports_what_is_wrong_with_the_file();
    options_and_counts_show_in_the_statistics();
    structs_of_an_earlier_header_are_used_only_up_to_their_size();
    fields_of_a_later_header_must_be_zero_and_read_as_zero();
    get_copies_from_the_offset_and_no_further_than_the_buffer();
    entries_keep_their_order_expiry_and_stamp();
    counters_are_decimal_text();
    refused_writes_say_why();
    transaction_applies_only_when_committed();
    guard_keeps_writers_out_and_belongs_to_its_thread(RINGCACHE_LOCK_EXCLUSIVE);
    guard_keeps_writers_out_and_belongs_to_its_thread(RINGCACHE_LOCK_SHARED);
    forked_child_keeps_the_handle_but_not_the_guard();
    eviction_hook_sees_each_victim_and_may_veto();
    miss_hook_supplies_declines_or_fails();
    on_a_thread(cache_grows_up_to_its_limit_and_shrinks_back);
    existing_cache_takes_the_options_that_are_not_zero();
    failure_to_grow_shows_in_the_statistics();
    backup_is_a_cache_of_its_own_and_replaces_no_file();
    swap_touch_and_prefix_change_only_what_they_name();
    volatile_cache_is_shared_with_a_child();
    on_a_thread(resize_keeps_entries_and_check_finds_damage);
    null_pointers_are_errors();
    puts("C interface: all checks passed");
    return 0;
}
