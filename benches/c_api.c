/* The C API's speed: evicting inserts, and hits from two threads. Link it with any release. */
#define _POSIX_C_SOURCE 200809L
#include <approx_evict.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { ENTRIES = 100000, INSERTS = 2000000, HITS = 5000000, ENTRY_BYTES = 100 };

static const approx_entry ENTRY = {.bytes = ENTRY_BYTES};
static approx_evictor *evictor;
/* The resident keys in no order, and each key's place among them plus one. */
static uint32_t resident[ENTRIES + 1], count, place[ENTRIES + INSERTS];

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static uint32_t below(uint64_t *state, uint32_t end) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)((*state >> 32) * end >> 32);
}

static int sample(void *state, size_t wanted, approx_samples *samples) {
    while (wanted--) approx_samples_add(samples, &resident[below(state, count)], sizeof(uint32_t), &ENTRY);
    return 0;
}

static int remove_key(void *state, const void *key, size_t key_len, uint64_t *bytes) {
    const unsigned char *byte = key;
    uint32_t number = 0;
    (void)state, (void)bytes;
    for (size_t at = 0; at < key_len; at++) ((unsigned char *)&number)[at] = byte[at];
    if (!place[number]) return 1;
    const uint32_t last = resident[--count];
    resident[place[number] - 1] = last;
    place[last] = place[number];
    place[number] = 0;
    return 0;
}

static void insert(uint32_t number) {
    resident[count++] = number;
    place[number] = count;
    if (approx_evictor_insert(evictor, &number, sizeof number, &ENTRY, NULL) != APPROX_OK) abort();
}

static void *hit_half_the_keys(void *state) {
    uint64_t own = *(uint64_t *)state;
    for (int turn = 0; turn < HITS; turn++) {
        const uint32_t number = below(&own, ENTRIES / 2);
        approx_evictor_hit(evictor, &number, sizeof number);
    }
    return NULL;
}

int main(void) {
    uint64_t states[] = {1, 2, 3};
    const approx_evictor_config config = {.size = sizeof config, .host = states, .sample = sample,
                                          .remove = remove_key, .budget_bytes = ENTRIES * ENTRY_BYTES};
    approx_stats stats = {.size = sizeof stats};
    pthread_t threads[2];
    if (approx_evictor_new(&config, &evictor) != APPROX_OK) return 1;
    for (uint32_t number = 0; number < ENTRIES; number++) insert(number);

    double started = seconds();
    for (int at = 0; at < 2; at++)
        if (pthread_create(&threads[at], NULL, hit_half_the_keys, &states[at + 1])) return 1;
    for (int at = 0; at < 2; at++) pthread_join(threads[at], NULL);
    const double hit_ns = (seconds() - started) * 1e9 / HITS;
    approx_evictor_stats(evictor, &stats);
    printf("two threads: %.0f ns a hit in each, %.3f%% dropped\n", hit_ns, 50.0 * (double)stats.dropped_hits / HITS);

    started = seconds();
    for (uint32_t number = ENTRIES; number < ENTRIES + INSERTS; number++) insert(number);
    printf("an evicting insert: %.0f ns\n", (seconds() - started) * 1e9 / INSERTS);
    return approx_evictor_free(evictor) != APPROX_OK;
}
