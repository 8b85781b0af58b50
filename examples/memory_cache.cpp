// An in-memory cache held to a byte budget.
//   c++ -std=c++17 memory_cache.cpp $(pkg-config --cflags --libs approx-evict)
#include <approx_evict.hpp>

#include <cstdio>
#include <random>
#include <string>
#include <unordered_map>

class cache {
public:
    explicit cache(uint64_t budget)
        : evictor_(
              budget, [this](size_t wanted, approx::samples &out) { sample(wanted, out); },
              [this](std::string_view key) { return map_.erase(std::string(key)) == 1; }) {}
    cache(const cache &) = delete;
    cache &operator=(const cache &) = delete;

    const std::string *get(const std::string &key) {
        const auto found = map_.find(key);
        if (found == map_.end()) return nullptr;
        evictor_.hit(key);
        return &found->second;
    }

    void put(const std::string &key, std::string value) {
        const auto [place, is_new] = map_.try_emplace(key);
        if (!is_new) evictor_.removed(place->second.size());
        place->second = std::move(value);
        evictor_.insert(key, place->second.size());
    }

    approx_stats stats() const { return evictor_.stats(); }

private:
    // Walks on through the buckets, whose order has nothing to do with age.
    void sample(size_t wanted, approx::samples &out) {
        for (size_t added = 0; added < wanted && !map_.empty();) {
            bucket_ = (bucket_ + 1) % map_.bucket_count();
            for (auto entry = map_.begin(bucket_); entry != map_.end(bucket_); ++entry, ++added)
                out.add(entry->first, entry->second.size());
        }
    }

    std::unordered_map<std::string, std::string> map_;
    size_t bucket_ = 0;
    approx::evictor evictor_;
};

int main() {
    const uint64_t budget = 1 << 20;
    const int rounds = 30000;
    cache pages(budget);
    std::minstd_rand random(1);
    int hot_misses = 0;
    for (int round = 0; round < rounds; ++round) {
        const std::string hot = "hot:" + std::to_string(random() % 800);
        if (!pages.get(hot)) {
            ++hot_misses;
            pages.put(hot, std::string(1000, 'x'));
        }
        pages.put("once:" + std::to_string(round), std::string(1000, 'x'));
    }
    const approx_stats stats = pages.stats();
    std::printf("%d of %d hot requests missed; %llu bytes held, %llu entries evicted\n", hot_misses, rounds,
                static_cast<unsigned long long>(stats.used_bytes),
                static_cast<unsigned long long>(stats.evicted_entries));
    return stats.used_bytes <= budget && hot_misses < rounds / 10 ? 0 : 1;
}
