/* Each part alone. */
#include <float.h>

#include "check.h"

static int near(double value, double truth, double tolerance) { return fabs(value / truth - 1) <= tolerance; }

static void sketch(void) {
    approx_sketch *ages, *copy, *coarse;
    unsigned char blob[8192];
    double value = -1;
    size_t len;
    FAILS(RANGE, API(sketch_new)(NAN, 0, &ages));
    FAILS(RANGE, API(sketch_new)(0.01, SIZE_MAX, &ages));
    FAILS(NULL, API(sketch_new)(0.01, 0, NULL));
    OK(API(sketch_new)(0.01, 0, &ages));
    FAILS(EMPTY, API(sketch_quantile)(ages, 0.5, &value));
    CHECK(value == -1);
    for (int age = 1; age <= 1000; age++) OK(API(sketch_add)(ages, age, 1));
    FAILS(RANGE, API(sketch_add)(ages, NAN, 1));
    FAILS(RANGE, API(sketch_add)(ages, 1, INFINITY));
    FAILS(RANGE, API(sketch_quantile)(ages, NAN, &value));
    FAILS(NULL, API(sketch_add)(NULL, 1, 1));
    OK(API(sketch_merge)(ages, ages));
    OK(API(sketch_decay)(ages, 0.25));

    OK(API(sketch_serialize)(ages, NULL, 0, &len));
    FAILS(FULL, API(sketch_serialize)(ages, blob, len - 1, &len));
    OK(API(sketch_serialize)(ages, blob, sizeof blob, &len));
    FAILS(DAMAGED, API(sketch_deserialize)(blob, len - 1, &copy));
    FAILS(RANGE, API(sketch_deserialize)(blob, SIZE_MAX, &copy));
    OK(API(sketch_deserialize)(blob, len, &copy));
    OK(API(sketch_quantile)(copy, 0.9, &value));
    CHECK(near(value, 900, 0.01));
    OK(API(sketch_rank)(copy, DBL_MAX, &value));
    CHECK(value == 500);
    OK(API(sketch_new)(0.1, 0, &coarse));
    FAILS(MISMATCH, API(sketch_merge)(ages, coarse));
    API(sketch_free)(ages), API(sketch_free)(copy), API(sketch_free)(coarse), API(sketch_free)(NULL);
}

static void cutoff(void) {
    approx_cutoff *first_pass;
    approx_threshold threshold;
    FAILS(RANGE, API(cutoff_new)(4, 0, 0.01, 1, &first_pass));
    FAILS(RANGE, API(cutoff_new)(APPROX_CUTOFF_RESERVOIR, UINT64_MAX, 0.01, 1, &first_pass));
    FAILS(RANGE, API(cutoff_new)(APPROX_CUTOFF_WARM, 0, 0.01, 1, &first_pass));
    for (uint32_t mode = APPROX_CUTOFF_FULL; mode <= APPROX_CUTOFF_WARM; mode++) {
        const int step = mode == APPROX_CUTOFF_SAMPLED || mode == APPROX_CUTOFF_WARM ? 7 : 1;
        double freed = 0;
        OK(API(cutoff_new)(mode, 4000, 0.01, 1, &first_pass));
        OK(API(cutoff_threshold)(first_pass, 100, 100, &threshold));
        CHECK(!API(threshold_takes)(&threshold, DBL_MAX, 1));
        for (int entry = 0; entry < 20000; entry += step) OK(API(cutoff_observe)(first_pass, entry % 100, 10));
        FAILS(RANGE, API(cutoff_observe)(first_pass, NAN, 1));
        FAILS(RANGE, API(cutoff_threshold_for_share)(first_pass, NAN, &threshold));
        OK(API(cutoff_threshold)(first_pass, 61000, 20000, &threshold));
        CHECK(!API(threshold_takes)(&threshold, NAN, 1) && !API(threshold_takes)(NULL, 1, 1));
        for (int entry = 0; entry < 20000; entry++) freed += 10 * API(threshold_takes)(&threshold, entry % 100, 10);
        CHECK(near(freed, 61000, mode == APPROX_CUTOFF_FULL ? 0.001 : 0.06));
        CHECK(API(cutoff_memory_bytes)(first_pass) < 100000);
        API(cutoff_free)(first_pass);
    }
}

static void size_estimator(void) {
    approx_size_estimator *estimator;
    approx_size_estimate size;
    OK(API(size_new)(&estimator));
    OK(API(size_result)(estimator, 0, &size));
    CHECK(size.high == 0);
    OK(API(size_add_outlier)(estimator, 1000000));
    for (int entry = 0; entry < 100; entry++) OK(API(size_add_sample)(estimator, 50));
    OK(API(size_skip)(estimator, 100));
    FAILS(RANGE, API(size_result)(estimator, UINT64_MAX, &size));
    OK(API(size_result)(estimator, 2001, &size));
    CHECK(size.bytes == 1050000 && size.entries == 1001 && size.low < size.bytes && size.bytes < size.high);
    API(size_free)(estimator);
}

static void pool(void) {
    approx_pool *candidates;
    uint64_t id;
    double rank;
    FAILS(RANGE, API(pool_new)(0, &candidates));
    FAILS(RANGE, API(pool_new)(SIZE_MAX, &candidates));
    OK(API(pool_new)(2, &candidates));
    for (id = 9; id > 0; id--) OK(API(pool_offer)(candidates, id, (double)id));
    OK(API(pool_offer)(candidates, 1, 1.5));
    FAILS(RANGE, API(pool_offer)(candidates, 1, NAN));
    FAILS(NULL, API(pool_pop)(candidates, NULL, NULL));
    CHECK(API(pool_len)(candidates) == 2 && API(pool_len)(NULL) == 0);
    OK(API(pool_pop)(candidates, &id, &rank));
    CHECK(id == 1 && rank == 1.5);
    OK(API(pool_pop)(candidates, &id, NULL));
    FAILS(EMPTY, API(pool_pop)(candidates, &id, NULL));
    CHECK(id == 2);
    API(pool_free)(candidates);
}

static void morris(void) {
    CHECK(API(morris_hit)(5, 5, 10, UINT32_MAX) == 6 && API(morris_hit)(6, 5, 10, UINT32_MAX) == 6);
    CHECK(API(morris_hit)(255, 0, UINT32_MAX, 0) == 255);
    CHECK(API(morris_decay)(10, 180, 60) == 7 && API(morris_decay)(10, UINT64_MAX, 0) == 10);
    CHECK(API(morris_estimate)(8, 5, 10) == 33);
}

static void note_victim(void *host, uint64_t id) { *(uint64_t *)host = id; }

static void queues(void) {
    approx_queues *two;
    uint64_t victim = 0, next;
    bool resident;
    FAILS(RANGE, API(queues_new)(3, 4, 1, &two));
    FAILS(RANGE, API(queues_new)(APPROX_QUEUES_2Q, 0, 1, &two));
    for (uint32_t kind = APPROX_QUEUES_2Q; kind <= APPROX_QUEUES_LRU; kind++) {
        OK(API(queues_new)(kind, 4, 1, &two));
        FAILS(EMPTY, API(queues_next_victim)(two, &next));
        FAILS(RANGE, API(queues_insert)(two, 1, 0, NULL, NULL));
        FAILS(RANGE, API(queues_insert)(two, 1, UINT64_MAX, NULL, NULL));
        for (uint64_t id = 1; id <= 4; id++) OK(API(queues_insert)(two, id, 1, NULL, NULL));
        OK(API(queues_touch)(two, 1, &resident));
        OK(API(queues_next_victim)(two, &next));
        OK(API(queues_insert)(two, 5, 1, note_victim, &victim));
        /* Only in full 2Q does a hit on probation not save a key. */
        CHECK(resident && victim == next && victim == (kind == APPROX_QUEUES_2Q ? 1u : 2u));
        OK(API(queues_remove)(two, 5));
        FAILS(EMPTY, API(queues_remove)(two, 5));
        API(queues_free)(two);
    }
}

int main(void) {
    open_library();
    sketch();
    cutoff();
    size_estimator();
    pool();
    morris();
    queues();
    CHECK(strstr(API(result_text)(APPROX_ERR_NULL), "NULL") && strstr(API(result_text)(APPROX_ERR_PANIC), "internal"));
    CHECK(strstr(API(result_text)(UINT32_MAX), "unknown"));
    return 0;
}
