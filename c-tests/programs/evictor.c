/* The callback evictor: every policy, and hosts that misbehave. */
#include "store.h"

static store cache;
static approx_outcome outcome;

static void open_with_100_entries(const approx_evictor_config *config) {
    store_open(&cache, 128, config);
    for (uint32_t number = 0; number < 100; number++) store_request(&cache, number, 10);
}

static void every_policy_holds_its_budget(void) {
    int hot_hits[7] = {0};
    for (uint32_t policy = 0; policy <= APPROX_POLICY_FIRST; policy++) {
        const approx_evictor_config config = store_config(&cache, policy, 3000);
        store_open(&cache, 4096, &config);
        for (uint32_t number = 0; number < 4096; number++) cache.entries[number].expires_at_ms = 1e6 + number;
        cache.entries[0].pinned = 1;
        for (uint32_t turn = 0; turn < 3800; turn++) {
            hot_hits[policy] += store_request(&cache, turn % 200, 10);
            store_request(&cache, 200 + turn, 10);
            CHECK(cache.bytes <= 3000 && cache.entries[0].bytes != 0);
        }
        const approx_stats stats = store_stats(&cache);
        CHECK(stats.used_bytes == 3000 && stats.entries == 300 && stats.evicted_bytes == 10 * stats.evicted_entries);
        store_close(&cache);
    }
    CHECK(hot_hits[APPROX_POLICY_ADAPTIVE] > 2 * hot_hits[APPROX_POLICY_LRU]);
    CHECK(hot_hits[APPROX_POLICY_TTL] < hot_hits[APPROX_POLICY_RANDOM]);
}

static int large_entries_kept(uint32_t keep_recent) {
    const approx_evictor_config config = store_config(&cache, APPROX_POLICY_ADAPTIVE, 10000);
    int kept = 0;
    store_open(&cache, 4096, &config);
    OK(API(evictor_set_keep_recent)(cache.evictor, keep_recent));
    FAILS(RANGE, API(evictor_set_keep_recent)(cache.evictor, 51));
    for (uint32_t number = 0; number < 4000; number++) {
        store_request(&cache, number, number % 20 == 0 ? 200 : 10);
        if (number >= 2000 && number % 20 == 19) kept += cache.entries[number - 19].bytes != 0;
    }
    store_close(&cache);
    return kept;
}

static void recent_entries_are_spared(void) {
    CHECK(large_entries_kept(10) == 100 && large_entries_kept(0) < 50);
}

static int remove_without_a_size(void *host, const void *key, size_t key_len, uint64_t *bytes) {
    uint64_t true_bytes = *bytes;
    return store_remove(host, key, key_len, &true_bytes);
}

/* With no lookup, a victim's size is the one that the evictor remembers. */
static void the_count_stays_true_when_entries_are_replaced(void) {
    for (uint32_t keep_recent = 0; keep_recent <= 10; keep_recent += 10) {
        approx_evictor_config config = store_config(&cache, APPROX_POLICY_ADAPTIVE, 1000000);
        config.remove = remove_without_a_size;
        store_open(&cache, 4096, &config);
        OK(API(evictor_set_keep_recent)(cache.evictor, keep_recent));
        for (uint32_t number = 0; number < 4096; number++) {
            store_request(&cache, number, 1001);
            const uint32_t again = number % 2 ? number : number / 2;
            if (cache.entries[again].bytes == 0) continue;
            OK(API(evictor_removed)(cache.evictor, cache.entries[again].bytes));
            cache.bytes -= cache.entries[again].bytes;
            cache.entries[again].bytes = 0;
            store_request(&cache, again, 1500 + number % 7);
        }
        CHECK(store_stats(&cache).used_bytes == cache.bytes);
        store_close(&cache);
    }
}

static void a_history_outlasts_its_evictor(void) {
    const approx_evictor_config config = store_config(&cache, APPROX_POLICY_ADAPTIVE, 0);
    size_t len = 0;
    store_open(&cache, 1024, &config);
    for (uint32_t number = 0; number < 1000; number++) store_request(&cache, number, 10);
    for (uint32_t turn = 0; turn < 1000; turn++) {
        const uint32_t number = turn % 100;
        OK(API(evictor_touch)(cache.evictor, &number, sizeof number));
    }
    OK(API(evictor_save)(cache.evictor, NULL, 0, &len));
    char *saved = (char *)malloc(len);
    CHECK(saved != NULL);
    FAILS(FULL, API(evictor_save)(cache.evictor, saved, len - 1, &len));
    OK(API(evictor_save)(cache.evictor, saved, len, &len));
    OK(API(evictor_free)(cache.evictor));
    FAILS(DAMAGED, API(evictor_restore)(&config, saved, len - 1, &cache.evictor));
    OK(API(evictor_restore)(&config, saved, len, &cache.evictor));
    free(saved);
    OK(API(evictor_set_usage)(cache.evictor, cache.bytes, 1000));
    OK(API(evictor_set_budget)(cache.evictor, 3000, &outcome));
    for (uint32_t number = 0; number < 100; number++) CHECK(cache.entries[number].bytes != 0);
    store_close(&cache);
}

static void limits_hold_eviction_back(void) {
    approx_evictor_config config = store_config(&cache, APPROX_POLICY_LRU, 0);
    config.min_idle_ms = 1000;
    config.rate_limit = 50;
    open_with_100_entries(&config);
    OK(API(evictor_set_budget)(cache.evictor, 500, &outcome));
    CHECK(outcome.stop == APPROX_STOP_EXHAUSTED && outcome.entries == 0);
    cache.now_ms += 2000;
    OK(API(evictor_evict)(cache.evictor, 500, &outcome));
    CHECK(outcome.stop == APPROX_STOP_TIME && outcome.entries == 11 && outcome.bytes == 110);
    OK(API(evictor_removed)(cache.evictor, 10));
    CHECK(store_stats(&cache).used_bytes == 880 && store_stats(&cache).victim_idle_ms_p50 > 1800);
    store_close(&cache);
}

static void bad_configs_are_refused(void) {
    const approx_evictor_config good = store_config(&cache, 0, 0);
    approx_evictor *evictor = NULL;
    struct {
        approx_evictor_config config;
        uint64_t later_field;
    } grown;
    size_t *cut = (size_t *)malloc(sizeof *cut);
    CHECK(cut != NULL);
    *cut = sizeof *cut;
    FAILS(STRUCT_SIZE, API(evictor_new)((approx_evictor_config *)cut, &evictor));
    free(cut);
    FAILS(NULL, API(evictor_new)(NULL, &evictor));
    FAILS(NULL, API(evictor_new)(&good, NULL));
#define REFUSED(why, field, value) \
    grown.config = good;           \
    grown.config.field = value;    \
    CHECK(API(evictor_new)(&grown.config, &evictor) == APPROX_ERR_##why)
    grown.later_field = 1;
    REFUSED(STRUCT_SIZE, size, 0);
    REFUSED(STRUCT_SIZE, size, SIZE_MAX);
    REFUSED(NULL, sample, NULL);
    REFUSED(NULL, remove, NULL);
    REFUSED(RANGE, policy, 7);
    REFUSED(RANGE, samples, UINT32_MAX);
    REFUSED(RANGE, pool_size, 4097);
    REFUSED(STRUCT_SIZE, size, sizeof grown);
    CHECK(evictor == NULL);
    grown.later_field = 0;
    OK(API(evictor_new)(&grown.config, &evictor));
    OK(API(evictor_free)(evictor));
    OK(API(evictor_free)(NULL));
}

static void bad_arguments_are_refused(void) {
    const approx_evictor_config config = store_config(&cache, 0, 0);
    const approx_entry huge = {UINT64_MAX, 0, 0, 0}, timeless = {1, NAN, 0, 0}, empty = {0, 0, 0, 0};
    approx_stats stats;
    open_with_100_entries(&config);
    FAILS(NULL, API(evictor_hit)(NULL, "k", 1));
    FAILS(NULL, API(evictor_hit)(cache.evictor, NULL, 1));
    FAILS(RANGE, API(evictor_hit)(cache.evictor, "k", SIZE_MAX));
    FAILS(NULL, API(evictor_insert)(cache.evictor, "k", 1, NULL, NULL));
    FAILS(RANGE, API(evictor_insert)(cache.evictor, "k", 1, &huge, NULL));
    FAILS(RANGE, API(evictor_insert)(cache.evictor, "k", 1, &timeless, NULL));
    FAILS(RANGE, API(evictor_removed)(cache.evictor, UINT64_MAX));
    FAILS(RANGE, API(evictor_set_usage)(cache.evictor, 0, UINT64_MAX));
    FAILS(NULL, API(evictor_evict)(NULL, 1, NULL));
    FAILS(NULL, API(evictor_stats)(cache.evictor, NULL));
    FAILS(NULL, API(samples_add)(NULL, "k", 1, &empty));
    stats.size = 8;
    FAILS(STRUCT_SIZE, API(evictor_stats)(cache.evictor, &stats));
    cache.now_ms = NAN;
    FAILS(CALLBACK, API(evictor_evict)(cache.evictor, 1, NULL));
    cache.now_ms = 5;
    OK(API(evictor_evict)(cache.evictor, 0, &outcome));
    CHECK(outcome.stop == APPROX_STOP_REACHED && store_stats(&cache).used_bytes == 1000);
    OK(API(evictor_evict)(cache.evictor, UINT64_MAX, &outcome));
    CHECK(outcome.stop == APPROX_STOP_EXHAUSTED && outcome.bytes == 1000 && cache.bytes == 0);
    OK(API(evictor_insert)(cache.evictor, NULL, 0, &empty, NULL));
    store_close(&cache);
}

static enum { FAIL, NOTHING, DUPLICATES, REENTER, UNDELETABLE, WEIGHTLESS, GONE } fault;

static int faulty_sample(void *host, size_t wanted, approx_samples *samples) {
    const uint32_t same = 7;
    const approx_entry entry = {10, 0, 0, 0};
    if (fault == FAIL || fault == NOTHING) return fault == FAIL;
    if (fault != DUPLICATES) return store_sample(host, wanted, samples);
    for (int copy = 0; copy < APPROX_MAX_SAMPLES; copy++) OK(API(samples_add)(samples, &same, sizeof same, &entry));
    FAILS(FULL, API(samples_add)(samples, &same, sizeof same, &entry));
    return 0;
}

static int faulty_remove(void *host, const void *key, size_t key_len, uint64_t *bytes) {
    if (fault == UNDELETABLE) return -1;
    if (fault == WEIGHTLESS) {
        *bytes = 0;
        return 0;
    }
    if (fault == REENTER) {
        FAILS(REENTERED, API(evictor_evict)(cache.evictor, 10, NULL));
        FAILS(REENTERED, API(evictor_removed)(cache.evictor, 10));
        FAILS(REENTERED, API(evictor_free)(cache.evictor));
        for (int hit = 0; hit < 100; hit++) OK(API(evictor_hit)(cache.evictor, "k", 1));
    }
    return store_remove(host, key, key_len, bytes);
}

static int faulty_lookup(void *host, const void *key, size_t key_len, approx_entry *entry) {
    *entry = ((store *)host)->entries[number_of(key, key_len)];
    return fault == GONE;
}

static void expect(approx_result result, approx_stop stop, uint64_t freed) {
    approx_evictor_config config = store_config(&cache, APPROX_POLICY_ADAPTIVE, 0);
    config.sample = faulty_sample;
    config.remove = faulty_remove;
    config.lookup = faulty_lookup;
    open_with_100_entries(&config);
    CHECK(API(evictor_evict)(cache.evictor, 200, &outcome) == result);
    CHECK(result != APPROX_OK || (outcome.stop == stop && outcome.bytes == freed));
    CHECK(store_stats(&cache).evicted_bytes == freed && cache.bytes == 1000 - freed);
    CHECK(store_stats(&cache).used_bytes == cache.bytes);
    store_close(&cache);
}

static void faulty_callbacks_end_well(void) {
    fault = FAIL, expect(APPROX_ERR_CALLBACK, APPROX_STOP_EXHAUSTED, 0);
    fault = NOTHING, expect(APPROX_OK, APPROX_STOP_EXHAUSTED, 0);
    fault = DUPLICATES, expect(APPROX_OK, APPROX_STOP_EXHAUSTED, 10);
    fault = REENTER, expect(APPROX_OK, APPROX_STOP_REACHED, 200);
    fault = UNDELETABLE, expect(APPROX_OK, APPROX_STOP_EXHAUSTED, 0);
    fault = WEIGHTLESS, expect(APPROX_OK, APPROX_STOP_EXHAUSTED, 0);
    fault = GONE, expect(APPROX_OK, APPROX_STOP_EXHAUSTED, 0);
}

int main(void) {
    open_library();
    every_policy_holds_its_budget();
    recent_entries_are_spared();
    the_count_stays_true_when_entries_are_replaced();
    a_history_outlasts_its_evictor();
    limits_hold_eviction_back();
    bad_configs_are_refused();
    bad_arguments_are_refused();
    faulty_callbacks_end_well();
    return 0;
}
