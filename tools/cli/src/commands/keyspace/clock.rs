//! From the idle times that a server gives at different moments to ages at the start of the run, and
//! the idle times that cannot be true.

use std::time::{Instant, SystemTime};

use super::facts::Undated;
use crate::connection::node::{Info, Node};

/// The server keeps a key's last use as the Unix time in seconds, modulo this.
const STAMP_RANGE: i64 = 1 << 24;
/// Under LFU the same 24 bits hold the Unix time in minutes modulo 2^16, then an 8-bit counter.
const MINUTE_RANGE: i64 = 1 << 16;
/// At the default `lfu-log-factor`, a counter passes this after about 17,000 reads.
const USUAL_COUNTERS: i64 = 64;
/// A stamp this far ahead is taken for one from before a step back. It covers a wrong time zone or date.
const USUAL_STEP_BACK: i64 = 2 * 86_400;
/// Clocks that differ by less are taken to agree. INFO's uptime and a slow reply account for some of it.
const TOLERANCE_SECONDS: f64 = 5.0;

#[derive(Clone, Copy)]
pub struct Clock {
    asked: Instant,
    /// The server's time when it was asked for, or a little later. So an age errs toward youth.
    server_seconds: f64,
    /// No use after that moment has an earlier stamp. The server's stamps can lag by a second.
    first_stamp: i64,
    uptime: Option<i64>,
    /// How far the server's clock is ahead of this machine's.
    lead_seconds: f64,
    lfu: LfuEvidence,
    /// What the server last said that its stamp was, for a caller that asks before each reading.
    told_stamp: Option<i64>,
}

fn local_seconds() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0.0, |since| since.as_secs_f64())
}

/// The Unix time on the server when `node.info` was asked for. Where it is not told, this machine's.
fn server_seconds(node: &mut Node) -> f64 {
    if let Some(microseconds) = node.info.given("server_time_usec") {
        return microseconds / 1e6;
    }
    let since = node.info_asked.elapsed().as_secs_f64();
    let told = node.ask(&["TIME"]).ok().and_then(|reply| {
        let mut parts = reply.items().map(|part| part.text().parse::<f64>().ok());
        Some(parts.next()?? + parts.next()?? / 1e6)
    });
    told.unwrap_or_else(local_seconds) - since
}

impl Clock {
    /// The run starts when `node.info` was asked for.
    pub fn of(node: &mut Node) -> Self {
        let server_seconds = server_seconds(node);
        let second = server_seconds as i64;
        let is_current = node.info.given("lru_clock") == Some((second % STAMP_RANGE) as f64);
        Self {
            asked: node.info_asked,
            server_seconds,
            first_stamp: second - i64::from(!is_current),
            uptime: node.info.given("uptime_in_seconds").map(|seconds| seconds as i64),
            lead_seconds: server_seconds + node.info_asked.elapsed().as_secs_f64()
                - local_seconds(),
            lfu: LfuEvidence::default(),
            told_stamp: None,
        }
    }

    /// The server's Unix time.
    pub fn now_seconds(&self) -> f64 {
        self.server_seconds + self.asked.elapsed().as_secs_f64()
    }

    /// Whole seconds since the run began, by the server's stamps.
    pub fn elapsed(&self) -> i64 {
        self.told_stamp.unwrap_or(self.now_seconds() as i64) - self.first_stamp
    }

    /// Goes by this INFO, and not by an estimate, until the next call.
    pub fn set_by(&mut self, info: &Info) {
        let second = self.now_seconds() as i64;
        let stamp = info.given("lru_clock").map(|stamp| stamp as i64);
        self.told_stamp = (second - 2..=second + 1).find(|own| Some(own % STAMP_RANGE) == stamp);
    }

    pub fn postpone_start(&mut self, seconds: i64) {
        self.first_stamp += seconds;
    }

    /// Whole seconds by which the server's clock is ahead of this machine's. If it has stepped there,
    /// keys look that much older than they are.
    pub fn lead(&self) -> i64 {
        if self.lead_seconds > TOLERANCE_SECONDS { self.lead_seconds.ceil() as i64 } else { 0 }
    }

    /// Whether the clock has stepped since the run began, by an INFO that was asked for at `asked`.
    pub fn has_stepped(&self, info: &Info, asked: Instant) -> bool {
        let Some((then, now)) = self.uptime.zip(info.given("uptime_in_seconds")) else {
            return false;
        };
        let passed = now - then as f64;
        let least = asked.duration_since(self.asked).as_secs_f64() - TOLERANCE_SECONDS;
        let most = self.asked.elapsed().as_secs_f64() + TOLERANCE_SECONDS;
        !(least..=most).contains(&passed)
    }

    /// After a step back, the newest keys' idle times wrap around to more than this.
    pub fn longest_true_idle(&self) -> i64 {
        let behind_this_machine = -self.lead_seconds as i64;
        let before_its_start = -self.uptime.unwrap_or(0);
        let known_step = behind_this_machine.max(before_its_start).max(0);
        STAMP_RANGE - USUAL_STEP_BACK - known_step
    }

    /// The age at the start of the run, of a key that the server has just shown as idle for so long.
    pub fn age(&mut self, idle_seconds: i64) -> Result<i64, Undated> {
        let age = idle_seconds - self.elapsed();
        if age >= 1 && self.may_be_lfu(age) {
            if self.uptime.is_none_or(|uptime| age > uptime + 2) {
                self.lfu.note((self.first_stamp - age).rem_euclid(256));
            }
            if self.lfu.shows_lfu() {
                return Err(Undated::LeftByLfu);
            }
        }
        if idle_seconds > self.longest_true_idle() {
            return Err(Undated::InTheFuture);
        }
        Ok(age)
    }

    /// Whether a key of this age may hold what an LFU policy wrote since the server started.
    fn may_be_lfu(&self, age: i64) -> bool {
        let minute = (self.first_stamp - age).rem_euclid(STAMP_RANGE) >> 8;
        let minutes_ago = (self.first_stamp / 60 + 1 - minute).rem_euclid(MINUTE_RANGE);
        self.uptime.is_none_or(|uptime| minutes_ago <= uptime / 60 + 3)
    }
}

/// After a change from an LFU policy, a key that has not been used since has a meaningless idle time,
/// nearly always one longer than the uptime. So has a key from a snapshot, but those are true. Of the
/// times that read as a recent minute, a quarter of the true ones also read as a usual counter, and
/// nearly all of the false ones.
#[derive(Clone, Copy, Default)]
struct LfuEvidence {
    keys: u64,
    usual_counters: u64,
}

impl LfuEvidence {
    fn note(&mut self, counter: i64) {
        self.keys += 1;
        self.usual_counters += u64::from(counter < USUAL_COUNTERS);
    }

    fn shows_lfu(&self) -> bool {
        self.usual_counters * 2 > self.keys
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn clock(now: i64, uptime: i64, lead_seconds: f64) -> Clock {
        Clock {
            asked: Instant::now(),
            server_seconds: now as f64,
            first_stamp: now,
            uptime: Some(uptime),
            lead_seconds,
            lfu: LfuEvidence::default(),
            told_stamp: None,
        }
    }

    #[test]
    fn leftovers_of_lfu_are_told_from_the_ages_of_a_snapshot() {
        let mut rng = SmallRng::seed_from_u64(1);
        for uptime in [5, 3600, 10 * 86_400, 60 * 86_400] {
            let now = rng.random_range(1_700_000_000..2_000_000_000);
            let [mut restored, mut switched] = [clock(now, uptime, 0.0); 2];
            let mut doubted = 0;
            let mut believed = 0;
            for _ in 0..1000 {
                let true_age = rng.random_range(0..STAMP_RANGE);
                doubted += u32::from(restored.age(true_age) == Err(Undated::LeftByLfu));
                let minute = (now - rng.random_range(0..=uptime)) / 60 % MINUTE_RANGE;
                let false_age =
                    (now - (minute << 8 | rng.random_range(0..40))).rem_euclid(STAMP_RANGE);
                believed += u32::from(switched.age(false_age).is_ok());
            }
            assert!(doubted <= 10 && believed <= 10, "up for {uptime}: {doubted}, {believed}");
        }
    }

    #[test]
    fn a_few_leftovers_are_found_among_many_true_ages() {
        let now = 1_800_000_000;
        let mut clock = clock(now, 60, 0.0);
        (0..10_000).for_each(|n| _ = clock.age(86_400 + n));
        let left = (now - ((now / 60 % MINUTE_RANGE) << 8 | 5)).rem_euclid(STAMP_RANGE);
        assert_eq!(clock.age(left), Err(Undated::LeftByLfu));
    }

    #[test]
    fn a_use_before_a_step_back_has_no_age() {
        let month = 30 * 86_400;
        for (step, uptime, lead) in [(30, 900, 0), (month, 100 - month, 0), (month, 900, -month)] {
            let mut clock = clock(1_800_000_000, uptime, lead as f64);
            assert_eq!(clock.age(STAMP_RANGE - step), Err(Undated::InTheFuture));
            assert!(clock.age(month).is_ok());
        }
    }
}
