/* Another Redis module that has the static library inside it. */
#include <approx_evict.h>

typedef int (*get_api_fn)(const char *name, void *function);

int RedisModule_OnLoad(void *ctx, void **arguments, int count) {
    /* A module's context starts with the function that looks up the rest of the API. */
    const get_api_fn get_api = *(get_api_fn *)ctx;
    void (*set_attributes)(void *ctx, const char *name, int version, int api_version);
    approx_sketch *sketch;
    (void)arguments, (void)count;
    if (get_api("RedisModule_SetModuleAttribs", &set_attributes) != 0) return 1;
    set_attributes(ctx, "other", (int)approx_abi_version(), 1);
    if (approx_sketch_new(0.01, 0, &sketch) != APPROX_OK) return 1;
    approx_sketch_free(sketch);
    return 0;
}
