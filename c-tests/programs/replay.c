/* replay BUDGET KEYS: reads "number size" lines, and prints the adaptive policy's miss ratio. */
#include "store.h"

/* In the simulator's order, since on some traces the luck of the samples alone is worth 0.01. */
static int sample_in_order(void *host, size_t wanted, approx_samples *samples) {
    store *cache = (store *)host;
    size_t added = 0;
    do {
        const uint32_t number = cache->cursor;
        cache->cursor = (number + 1) % cache->slots;
        if (cache->entries[number].bytes == 0) continue;
        OK(API(samples_add)(samples, &number, sizeof number, &cache->entries[number]));
        added++;
    } while (cache->cursor != 0 && (cache->cursor % 64 != 0 || added < wanted));
    return 0;
}

int main(int count, char **arguments) {
    store cache;
    unsigned number, size;
    double requests = 0, hits = 0;
    CHECK(count == 3);
    open_library();
    approx_evictor_config config = store_config(&cache, APPROX_POLICY_ADAPTIVE, strtoull(arguments[1], NULL, 10));
    config.sample = sample_in_order;
    store_open(&cache, (uint32_t)strtoul(arguments[2], NULL, 10), &config);
    for (; scanf("%u %u", &number, &size) == 2; requests++) hits += store_request(&cache, number, size);
    printf("%f\n", 1 - hits / requests);
    store_close(&cache);
    return 0;
}
