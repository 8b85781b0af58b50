// C++17 ownership and errors over approx_evict.h, whose rules on threads and callbacks apply.
// SPDX-License-Identifier: MIT OR Apache-2.0
#ifndef APPROX_EVICT_HPP
#define APPROX_EVICT_HPP

#include <exception>
#include <functional>
#include <memory>
#include <stdexcept>
#include <string_view>
#include <utility>

#include "approx_evict.h"

namespace approx {

struct error : std::runtime_error {
    explicit error(approx_result code) : std::runtime_error(approx_result_text(code)), result(code) {}
    approx_result result;
};

inline void check(approx_result result) {
    if (result != APPROX_OK) throw error(result);
}

struct deleter {
    void operator()(approx_evictor *handle) const { approx_evictor_free(handle); }
    void operator()(approx_curve *handle) const { approx_curve_free(handle); }
    void operator()(approx_sketch *handle) const { approx_sketch_free(handle); }
    void operator()(approx_cutoff *handle) const { approx_cutoff_free(handle); }
    void operator()(approx_size_estimator *handle) const { approx_size_free(handle); }
    void operator()(approx_pool *handle) const { approx_pool_free(handle); }
    void operator()(approx_queues *handle) const { approx_queues_free(handle); }
};

template <class T> using owned = std::unique_ptr<T, deleter>;

// Calls a _new function: auto sketch = approx::make<approx_sketch>(approx_sketch_new, 0.01, 0);
template <class T, class New, class... Arguments> owned<T> make(New create, Arguments... arguments) {
    T *handle = nullptr;
    check(create(arguments..., &handle));
    return owned<T>(handle);
}

inline approx_entry entry_of(uint64_t bytes) { return {bytes, 0, 0, 0}; }

// What the sample callback fills.
class samples {
public:
    explicit samples(approx_samples *handle) : handle_(handle) {}
    void add(std::string_view key, uint64_t bytes) { add(key, entry_of(bytes)); }
    void add(std::string_view key, const approx_entry &entry) {
        check(approx_samples_add(handle_, key.data(), key.size(), &entry));
    }

private:
    approx_samples *handle_;
};

// An exception from a callback ends the eviction, and is thrown again by the call that began it.
class evictor {
public:
    using sample_fn = std::function<void(size_t wanted, samples &out)>;
    // Returns whether the entry was deleted.
    using remove_fn = std::function<bool(std::string_view key)>;
    // What a miss of an entry would cost, or 0 if it is gone.
    using cost_fn = std::function<double(std::string_view key)>;

    // The callbacks and the host pointer of `config` are not used.
    evictor(uint64_t budget_bytes, sample_fn sample, remove_fn remove, approx_evictor_config config = {})
        : callbacks_(new callbacks{std::move(sample), std::move(remove), nullptr}) {
        config.size = sizeof config;
        config.budget_bytes = budget_bytes;
        config.host = callbacks_.get();
        config.sample = call_sample;
        config.remove = call_remove;
        config.lookup = nullptr;
        config.now_ms = nullptr;
        handle_ = make<approx_evictor>(approx_evictor_new, &config);
    }

    void hit(std::string_view key) { check(approx_evictor_hit(get(), key.data(), key.size())); }
    void touch(std::string_view key) { check(approx_evictor_touch(get(), key.data(), key.size())); }
    void set_keep_recent(uint32_t percent) { check(approx_evictor_set_keep_recent(get(), percent)); }
    // Not while another thread is using the evictor.
    void set_objective(uint32_t objective, cost_fn cost = nullptr) {
        check(approx_evictor_set_objective(get(), objective, cost ? call_cost : nullptr));
        callbacks_->cost = std::move(cost);
    }
    void removed(uint64_t bytes) { check(approx_evictor_removed(get(), bytes)); }

    approx_outcome insert(std::string_view key, uint64_t bytes) { return insert(key, entry_of(bytes)); }
    approx_outcome insert(std::string_view key, const approx_entry &entry) {
        return evicting(approx_evictor_insert, key.data(), key.size(), &entry);
    }
    approx_outcome set_budget(uint64_t bytes) { return evicting(approx_evictor_set_budget, bytes); }
    approx_outcome evict(uint64_t bytes) { return evicting(approx_evictor_evict, bytes); }

    approx_stats stats() const {
        approx_stats stats{};
        stats.size = sizeof stats;
        check(approx_evictor_stats(get(), &stats));
        return stats;
    }

    approx_evictor *get() const { return handle_.get(); }

private:
    struct callbacks {
        sample_fn sample;
        remove_fn remove;
        cost_fn cost;
    };

    // Callbacks run on the calling thread.
    static std::exception_ptr &thrown() {
        static thread_local std::exception_ptr exception;
        return exception;
    }

    template <class Call> static int shielded(Call call) noexcept {
        try {
            return !thrown() && call() ? 0 : 1;
        } catch (...) {
            thrown() = std::current_exception();
            return 1;
        }
    }

    static int call_sample(void *host, size_t wanted, approx_samples *handle) {
        samples out(handle);
        return shielded([&] { return static_cast<callbacks *>(host)->sample(wanted, out), true; });
    }

    static int call_remove(void *host, const void *key, size_t key_len, uint64_t *) {
        const std::string_view name(static_cast<const char *>(key), key_len);
        return shielded([&] { return static_cast<callbacks *>(host)->remove(name); });
    }

    static double call_cost(void *host, const void *key, size_t key_len) {
        const std::string_view name(static_cast<const char *>(key), key_len);
        double cost = 0;
        shielded([&] { return cost = static_cast<callbacks *>(host)->cost(name), true; });
        return cost;
    }

    template <class Call, class... Arguments> approx_outcome evicting(Call call, Arguments... arguments) {
        approx_outcome outcome{};
        const approx_result result = call(get(), arguments..., &outcome);
        if (auto exception = std::exchange(thrown(), nullptr)) std::rethrow_exception(exception);
        check(result);
        return outcome;
    }

    std::unique_ptr<callbacks> callbacks_;
    owned<approx_evictor> handle_;
};

} // namespace approx

#endif
