/* Readers record hits with no lock of the host's, while a writer inserts and evicts. */
#include <pthread.h>

#include "store.h"

enum { READERS = 4, HOT = 100, BURST = 200000 };

static store cache;

static void *read_hot_keys(void *unused) {
    for (uint32_t turn = 0; turn < 20000; turn++) {
        const uint32_t number = turn % HOT;
        OK(API(evictor_hit)(cache.evictor, &number, sizeof number));
        if (turn % 5000 == 0) CHECK(store_stats(&cache).used_bytes <= 5000);
    }
    return unused;
}

static void *hit_once_a_full_queue(void *unused) {
    for (int turn = 0; turn < 1000; turn++) OK(API(evictor_hit)(cache.evictor, "k", 1));
    return unused;
}

/* It would hang here if a hit waited for the eviction in progress. */
static int remove_after_hits(void *host, const void *key, size_t key_len, uint64_t *bytes) {
    static int done;
    pthread_t reader;
    if (!done++) CHECK(!pthread_create(&reader, NULL, hit_once_a_full_queue, NULL) && !pthread_join(reader, NULL));
    return store_remove(host, key, key_len, bytes);
}

static void *hit_without_pause(void *unused) {
    for (uint32_t turn = 0; turn < BURST; turn++) {
        const uint32_t number = turn % HOT;
        OK(API(evictor_hit)(cache.evictor, &number, sizeof number));
    }
    return unused;
}

int main(void) {
    pthread_t readers[READERS];
    approx_evictor_config config = store_config(&cache, APPROX_POLICY_LFU, 5000);
    open_library();
    config.now_ms = NULL;
    config.remove = remove_after_hits;
    store_open(&cache, 8192, &config);
    for (uint32_t number = 0; number < HOT; number++) store_request(&cache, number, 10);

    for (int reader = 0; reader < 2; reader++) CHECK(!pthread_create(&readers[reader], NULL, hit_without_pause, NULL));
    for (int reader = 0; reader < 2; reader++) CHECK(!pthread_join(readers[reader], NULL));
    const uint64_t dropped = store_stats(&cache).dropped_hits;
    CHECK(dropped < 2 * BURST / 100);

    for (int reader = 0; reader < READERS; reader++) CHECK(!pthread_create(&readers[reader], NULL, read_hot_keys, NULL));
    for (uint32_t number = HOT; number < 8192; number++) store_request(&cache, number, 10);
    for (int reader = 0; reader < READERS; reader++) CHECK(!pthread_join(readers[reader], NULL));

    int kept = 0;
    for (uint32_t number = 0; number < HOT; number++) kept += cache.entries[number].bytes != 0;
    CHECK(kept >= HOT - 2 && cache.bytes == 5000 && store_stats(&cache).dropped_hits > dropped);
    store_close(&cache);
    return 0;
}
