/* replay BUDGET KEYS: reads "number size" lines, and prints the adaptive policy's miss ratio. */
#include "store.h"

int main(int count, char **arguments) {
    store cache;
    unsigned number, size;
    uint32_t slots = 1;
    double requests = 0, hits = 0;
    CHECK(count == 3);
    open_library();
    const approx_evictor_config config = store_config(&cache, APPROX_POLICY_ADAPTIVE, strtoull(arguments[1], NULL, 10));
    while (slots < strtoul(arguments[2], NULL, 10)) slots *= 2;
    store_open(&cache, slots, &config);
    for (; scanf("%u %u", &number, &size) == 2; requests++) hits += store_request(&cache, number, size);
    printf("%f\n", 1 - hits / requests);
    store_close(&cache);
    return 0;
}
