// The C++ header: ownership, and exceptions from callbacks.
#include <approx_evict.hpp>
#include <string>

#include "check.h"

template <class Exception, class Call> static bool throws(Call call) {
    try {
        call();
    } catch (const Exception &) {
        return true;
    }
    return false;
}

int main() {
    open_library();
    auto sketch = approx::make<approx_sketch>(approx_sketch_new, 0.01, 0);
    approx::check(approx_sketch_add(sketch.get(), 1, 1));
    CHECK(throws<approx::error>([] { approx::make<approx_pool>(approx_pool_new, 0); }));

    bool broken = true;
    int next = 0;
    approx::evictor first(
        0, [&](size_t, approx::samples &out) { out.add(std::to_string(next++), 10); },
        [&](std::string_view) { return broken ? throw std::out_of_range("broken") : true; });
    approx::evictor moved = std::move(first);
    CHECK(throws<std::out_of_range>([&] { moved.evict(100); }));
    CHECK(moved.stats().evicted_bytes == 0);
    broken = false;
    CHECK(moved.evict(100).entries == 10);
    moved.set_objective(APPROX_OBJECTIVE_TIME, [](std::string_view) -> double { throw std::domain_error("no cost"); });
    CHECK(throws<std::domain_error>([&] { moved.evict(100); }));
}
