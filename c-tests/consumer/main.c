/* A whole host: 1000 slots, held to 5000 bytes. */
#include <approx_evict.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static approx_entry slots[1000];

static int sample(void *host, size_t wanted, approx_samples *samples) {
    (void)host;
    while (wanted--) {
        const int slot = rand() % 1000;
        if (slots[slot].bytes) approx_samples_add(samples, &slot, sizeof slot, &slots[slot]);
    }
    return 0;
}

static int remove_entry(void *host, const void *key, size_t key_len, uint64_t *bytes) {
    int slot;
    (void)host;
    memcpy(&slot, key, key_len);
    *bytes = slots[slot].bytes;
    slots[slot].bytes = 0;
    return *bytes == 0;
}

int main(void) {
    const approx_evictor_config config = {
        .size = sizeof config, .sample = sample, .remove = remove_entry, .budget_bytes = 5000};
    approx_evictor *evictor;
    int held = 0;
    if (approx_evictor_new(&config, &evictor) != APPROX_OK) return 1;
    for (int request = 0; request < 100000; request++) {
        const int slot = rand() % 1000;
        if (slots[slot].bytes) {
            approx_evictor_hit(evictor, &slot, sizeof slot);
        } else {
            slots[slot].bytes = 10;
            approx_evictor_insert(evictor, &slot, sizeof slot, &slots[slot], NULL);
        }
    }
    for (int slot = 0; slot < 1000; slot++) held += (int)slots[slot].bytes;
    printf("%d bytes held\n", held);
    return approx_evictor_free(evictor) != APPROX_OK;
}
