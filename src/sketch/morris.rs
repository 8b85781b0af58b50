/// The rules of an eight-bit logarithmic counter. The caller keeps the byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Morris {
    /// A new counter's value. Above zero, a new key is not the next victim.
    pub start: u8,
    /// Higher factors count further and more coarsely; 0 counts every hit.
    pub log_factor: u32,
    /// A counter loses one for each such stretch of idle time; 0 means never.
    pub decay_ms: u64,
}

impl Default for Morris {
    fn default() -> Self {
        Self { start: 5, log_factor: 10, decay_ms: 60_000 }
    }
}

impl Morris {
    /// The counter after one hit. `random` is uniform over all of `u32`.
    #[inline]
    pub fn hit(&self, counter: u8, random: u32) -> u8 {
        let odds = u64::from(counter.saturating_sub(self.start)) * u64::from(self.log_factor) + 1;
        counter.saturating_add(u8::from(u64::from(random).saturating_mul(odds) < 1 << 32))
    }

    /// The counter after `idle_ms` without a use.
    pub fn decayed(&self, counter: u8, idle_ms: u64) -> u8 {
        let periods = idle_ms.checked_div(self.decay_ms).unwrap_or(0);
        counter.saturating_sub(periods.min(255) as u8)
    }

    /// The number of hits that it takes, on average, to reach `counter`.
    pub fn estimate(&self, counter: u8) -> u64 {
        let steps = u64::from(counter.saturating_sub(self.start));
        steps + u64::from(self.log_factor) * steps * steps.saturating_sub(1) / 2
    }
}
