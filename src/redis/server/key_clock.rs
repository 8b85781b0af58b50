//! The 24 bits in which the server records each key's use, and how far they can be believed.

use super::clock::Clock;
use crate::redis::api::{ServerInfo, assumed, cached_time_us};

const IDLE_CLOCK_SECONDS: i64 = 1 << 24;

/// What those bits hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AccessData {
    /// The time of the last read or write.
    IdleTime,
    /// A Morris counter of uses.
    Frequency,
    /// Nothing about reads. Under the LRM policies it is the time of the last write.
    Unusable,
}

impl AccessData {
    fn under(maxmemory_policy: &str) -> Self {
        match maxmemory_policy.rsplit('-').next() {
            Some("noeviction" | "lru" | "random" | "ttl") => Self::IdleTime,
            Some("lfu") => Self::Frequency,
            _ => Self::Unusable,
        }
    }
}

pub struct KeyClock {
    pub holds: AccessData,
    /// Keys untouched since then may hold what an earlier policy left there.
    idle_times_since_ms: f64,
    /// The wall clock's second as the server's cron last read it.
    cron_second_ms: f64,
}

impl KeyClock {
    pub fn new() -> Self {
        Self { holds: AccessData::IdleTime, idle_times_since_ms: 0.0, cron_second_ms: 0.0 }
    }

    #[inline]
    pub fn keeps_idle_times(&self) -> bool {
        self.holds == AccessData::IdleTime
    }

    pub fn note_policy(&mut self, maxmemory_policy: &str, clock: &mut Clock) {
        let kept_idle_times = self.keeps_idle_times();
        self.holds = AccessData::under(maxmemory_policy);
        if self.keeps_idle_times() && !kept_idle_times {
            self.idle_times_since_ms = clock.wall_second_ms() - clock.wall.lead_ms();
        }
    }

    /// No key is left from before a change of policy.
    pub fn note_emptied(&mut self) {
        self.idle_times_since_ms = 0.0;
    }

    pub fn on_cron(&mut self, clock: &mut Clock) {
        let second_ms = clock.wall_second_ms();
        if !assumed().release.moves_idle_clock_in_cron() || second_ms == self.cron_second_ms {
            return;
        }
        // The server set its clock as this cron began, which may have been in another second.
        let second = (second_ms / 1000.0) as i64;
        let shown = ServerInfo::section(c"server").number(c"lru_clock");
        let half = IDLE_CLOCK_SECONDS / 2;
        let lag =
            shown.map_or(0, |shown| (second - shown as i64 + half).rem_euclid(2 * half) - half);
        self.cron_second_ms = ((second - lag) * 1000) as f64;
    }

    /// When a key that the server has just shown as idle for so long was last used.
    #[inline]
    pub fn last_use_ms(&self, idle_ms: u64, clock: &Clock) -> f64 {
        let used_ms = clock.wall.last_use_ms(self.idle_clock_ms(), idle_ms as i64 as f64);
        used_ms.max(self.idle_times_since_ms)
    }

    /// The second from which the server counts idle times. By any other clock, every key would look
    /// a second younger for a moment after each second begins.
    #[inline]
    fn idle_clock_ms(&self) -> f64 {
        if assumed().release.moves_idle_clock_in_cron() {
            return self.cron_second_ms;
        }
        cached_time_us().map_or(0.0, |now_us| (now_us / 1_000_000 * 1000) as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::AccessData::*;
    use super::*;

    #[test]
    fn an_unknown_policy_has_no_usable_clock() {
        let policies = ["noeviction", "volatile-ttl", "allkeys-lfu", "allkeys-lrm", "allkeys-new"];
        let held = policies.map(AccessData::under);
        assert_eq!(held, [IdleTime, IdleTime, Frequency, Unusable, Unusable]);
    }
}
