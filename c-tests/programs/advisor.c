/* Costs and the curve. */
#include "store.h"

static store cache;

static double odd_entries_are_dear(void *host, const void *key, size_t key_len) {
    const uint32_t number = number_of(key, key_len);
    CHECK(host == &cache);
    return number % 2 == 1 ? 50 : number % 100 == 0 ? NAN : 1;
}

/* All entries are equally popular, and the odd ones are four times as large. */
static uint32_t odd_entries_kept(uint32_t objective) {
    const approx_evictor_config config = store_config(&cache, APPROX_POLICY_ADAPTIVE, 8000);
    uint32_t random = 1, kept = 0;
    store_open(&cache, 1024, &config);
    FAILS(RANGE, API(evictor_set_objective)(cache.evictor, 3, NULL));
    FAILS(NULL, API(evictor_set_objective)(cache.evictor, APPROX_OBJECTIVE_TIME, NULL));
    OK(API(evictor_set_objective)(cache.evictor, objective, odd_entries_are_dear));
    for (int turn = 0; turn < 10000; turn++) {
        const uint32_t number = (random = random * 1664525u + 1013904223u) >> 22;
        store_request(&cache, number, number % 2 == 1 ? 40 : 10);
    }
    for (uint32_t number = 1; number < 1024; number += 2) kept += cache.entries[number].bytes != 0;
    store_close(&cache);
    return kept;
}

static void the_curve_finds_the_size_of_a_loop(void) {
    approx_curve *curve;
    approx_curve_report report;
    approx_curve_entry entry = {100, 0, 0, 0};
    FAILS(RANGE, API(curve_new)(0, APPROX_OBJECTIVE_MISSES, 1, &curve));
    OK(API(curve_new)(5000, APPROX_OBJECTIVE_MISSES, 1, &curve));
    OK(API(curve_set_limit)(curve, 8000));
    for (uint32_t turn = 0; turn < 10000; turn++) {
        const uint32_t number = turn % 100;
        if (turn >= 100) {
            OK(API(curve_hit)(curve, &number, sizeof number, &entry, turn));
            continue;
        }
        OK(API(curve_miss)(curve, &number, sizeof number, turn));
        OK(API(curve_store)(curve, &number, sizeof number, &entry, turn));
    }
    OK(API(curve_remove)(curve, "absent", 6));
    FAILS(RANGE, API(curve_miss)(curve, "k", 1, NAN));
    FAILS(NULL, API(curve_hit)(curve, "k", 1, NULL, 0));
    entry.ttl_ms = -1;
    FAILS(RANGE, API(curve_store)(curve, "k", 1, &entry, 0));
    OK(API(curve_result)(curve, &report));
    CHECK(report.reads == 10000 && report.miss_ratio == 0.01 && report.reliable);
    CHECK(report.points[4].limit == 8000 && report.points[4].lru == 1 && report.points[4].adaptive < 0.6);
    CHECK(report.points[5].lru == 0.01);
    uint64_t reliable_points = 1;
    OK(API(curve_reliable_points)(curve, &reliable_points));
    CHECK(reliable_points >> 5 == 0); /* These caches have never been full. */
    OK(API(curve_set_unevictable)(curve, 1, 4000));
    OK(API(curve_result)(curve, &report));
    CHECK(!report.reliable);
    API(curve_free)(curve);
}

int main(void) {
    open_library();
    const uint32_t by_bytes = odd_entries_kept(APPROX_OBJECTIVE_BYTES);
    CHECK(odd_entries_kept(APPROX_OBJECTIVE_MISSES) + 20 < by_bytes);
    CHECK(by_bytes + 20 < odd_entries_kept(APPROX_OBJECTIVE_TIME));
    the_curve_finds_the_size_of_a_loop();
    return 0;
}
