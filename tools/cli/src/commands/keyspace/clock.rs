//! From the idle times that a server gives at different moments to ages at the start of the run.

use std::time::Instant;

use crate::connection::node::Node;

/// The server keeps a key's last use as the Unix time in seconds, modulo this.
const STAMP_RANGE: i64 = 1 << 24;
/// Under LFU the same 24 bits hold the Unix time in minutes modulo 2^16, then an 8-bit counter.
const MINUTE_RANGE: i64 = 1 << 16;
/// At the default `lfu-log-factor`, a counter passes this after about 17,000 reads.
const USUAL_COUNTERS: i64 = 64;

#[derive(Clone, Copy)]
pub struct Clock {
    asked: Instant,
    /// The server's time when INFO was asked for, or a little later. So an age errs toward youth.
    server_seconds: f64,
    /// No use after that moment has an earlier stamp. The server's stamps can lag by a second.
    first_stamp: i64,
    uptime: i64,
}

impl Clock {
    pub fn of(node: &Node) -> Self {
        let info = &node.info;
        let server_seconds = info.given("server_time_usec").map_or(0.999, |us| us / 1e6);
        let second = server_seconds as i64;
        let is_current = info.given("lru_clock") == Some((second % STAMP_RANGE) as f64);
        Self {
            asked: node.info_asked,
            server_seconds,
            first_stamp: second - i64::from(!is_current),
            uptime: info.given("uptime_in_seconds").map_or(STAMP_RANGE, |seconds| seconds as i64),
        }
    }

    /// Whole seconds since the run began, by the server's stamps.
    pub fn elapsed(&self) -> i64 {
        (self.server_seconds + self.asked.elapsed().as_secs_f64()) as i64 - self.first_stamp
    }

    /// Whether a key of this age may hold what an LFU policy wrote since the server started.
    pub fn may_be_lfu(&self, age: i64) -> bool {
        let minute = (self.first_stamp - age).rem_euclid(STAMP_RANGE) >> 8;
        (self.first_stamp / 60 + 1 - minute).rem_euclid(MINUTE_RANGE) <= self.uptime / 60 + 3
    }
}

/// After a change from an LFU policy, a key that has not been used since has a meaningless idle time,
/// nearly always one longer than the uptime. So has a key from a snapshot, but those are true. Under a
/// quarter of true times read as a recent minute and a usual counter, and nearly all false ones do.
#[derive(Clone, Copy, Default)]
pub struct LfuEvidence {
    older_than_server: u64,
    like_lfu: u64,
}

impl LfuEvidence {
    pub fn note(&mut self, clock: &Clock, age: i64) {
        if age > clock.uptime + 2 {
            let counter = (clock.first_stamp - age).rem_euclid(256);
            self.older_than_server += 1;
            self.like_lfu += u64::from(clock.may_be_lfu(age) && counter < USUAL_COUNTERS);
        }
    }

    pub fn shows_lfu(&self) -> bool {
        self.like_lfu * 2 > self.older_than_server
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn leftovers_of_lfu_are_told_from_the_ages_of_a_snapshot() {
        let mut rng = SmallRng::seed_from_u64(1);
        for uptime in [5, 3600, 10 * 86_400, 60 * 86_400] {
            let now = rng.random_range(1_700_000_000..2_000_000_000);
            let clock =
                Clock { asked: Instant::now(), server_seconds: 0.0, first_stamp: now, uptime };
            let [mut restored, mut left] = [LfuEvidence::default(); 2];
            for _ in 0..1000 {
                restored.note(&clock, rng.random_range(0..STAMP_RANGE));
                let minute = (now - rng.random_range(0..=uptime)) / 60 % MINUTE_RANGE;
                let age = (now - (minute << 8 | rng.random_range(0..40))).rem_euclid(STAMP_RANGE);
                assert!(clock.may_be_lfu(age));
                left.note(&clock, age);
            }
            assert!(left.shows_lfu() && !restored.shows_lfu(), "up for {uptime}");
        }
    }
}
