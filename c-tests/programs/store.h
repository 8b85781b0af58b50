/* A cache of numbered entries, whose keys are the bytes of their numbers. */
#ifndef STORE_H
#define STORE_H

#include "check.h"

typedef struct store {
    approx_evictor *evictor;
    approx_entry *entries; /* Absent where bytes is 0. */
    uint32_t slots, cursor;
    uint64_t bytes;
    double now_ms;
} store;

static inline uint32_t number_of(const void *key, size_t key_len) {
    uint32_t number;
    CHECK(key_len == sizeof number);
    memcpy(&number, key, sizeof number);
    return number;
}

/* Strides through the slots, whose count is a power of two, in an order unrelated to their use. */
static inline int store_sample(void *host, size_t wanted, approx_samples *samples) {
    store *cache = (store *)host;
    for (uint32_t tried = 0; tried < cache->slots && wanted > 0; tried++) {
        const uint32_t number = (cache->cursor++ * 2654435761u) & (cache->slots - 1);
        if (cache->entries[number].bytes == 0) continue;
        OK(API(samples_add)(samples, &number, sizeof number, &cache->entries[number]));
        wanted--;
    }
    return 0;
}

static inline int store_remove(void *host, const void *key, size_t key_len, uint64_t *bytes) {
    store *cache = (store *)host;
    approx_entry *entry = &cache->entries[number_of(key, key_len)];
    if (entry->bytes == 0) return 1;
    *bytes = entry->bytes;
    cache->bytes -= entry->bytes;
    entry->bytes = 0;
    return 0;
}

static inline double store_clock(void *host) { return ((store *)host)->now_ms; }

static inline approx_evictor_config store_config(store *cache, uint32_t policy, uint64_t budget) {
    approx_evictor_config config;
    memset(&config, 0, sizeof config);
    config.size = sizeof config;
    config.host = cache;
    config.sample = store_sample;
    config.remove = store_remove;
    config.now_ms = store_clock;
    config.policy = policy;
    config.budget_bytes = budget;
    config.seed = 1;
    return config;
}

static inline void store_open(store *cache, uint32_t slots, const approx_evictor_config *config) {
    memset(cache, 0, sizeof *cache);
    cache->slots = slots;
    cache->entries = (approx_entry *)calloc(slots, sizeof *cache->entries);
    CHECK(cache->entries != NULL);
    OK(API(evictor_new)(config, &cache->evictor));
}

static inline void store_close(store *cache) {
    OK(API(evictor_free)(cache->evictor));
    free(cache->entries);
}

/* Returns whether it hit. A miss is filled. */
static inline int store_request(store *cache, uint32_t number, uint64_t bytes) {
    approx_entry *entry = &cache->entries[number];
    cache->now_ms += 0.01;
    if (entry->bytes != 0) {
        OK(API(evictor_hit)(cache->evictor, &number, sizeof number));
        return 1;
    }
    entry->bytes = bytes;
    cache->bytes += bytes;
    OK(API(evictor_insert)(cache->evictor, &number, sizeof number, entry, NULL));
    return 0;
}

static inline approx_stats store_stats(const store *cache) {
    approx_stats stats;
    stats.size = sizeof stats;
    OK(API(evictor_stats)(cache->evictor, &stats));
    return stats;
}

#endif
