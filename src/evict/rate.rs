/// Unused allowance keeps this long: enough to bridge a host that wakes ten times a second.
const BURST_SECONDS: f64 = 0.2;

/// A token bucket of evictions.
#[derive(Debug, Clone, Default)]
pub struct RateLimit {
    per_second: u64,
    tokens: f64,
    refilled_ms: Option<f64>,
}

impl RateLimit {
    /// 0 means no limit.
    pub fn new(per_second: u64) -> Self {
        Self { per_second, tokens: 1.0, refilled_ms: None }
    }

    /// The limit; 0 if there is none.
    pub fn per_second(&self) -> u64 {
        self.per_second
    }

    /// Whether one more eviction is allowed now.
    #[inline]
    pub fn allows(&mut self, now_ms: f64) -> bool {
        if self.per_second == 0 {
            return true;
        }
        let seconds = (now_ms - self.refilled_ms.replace(now_ms).unwrap_or(now_ms)) / 1000.0;
        let rate = self.per_second as f64;
        self.tokens = (self.tokens + seconds.max(0.0) * rate).min(1.0 + rate * BURST_SECONDS);
        self.tokens >= 1.0
    }

    /// Whether the next victim must wait.
    pub fn is_spent(&self) -> bool {
        self.per_second > 0 && self.tokens < 1.0
    }

    /// Counts one victim.
    pub fn spend(&mut self) {
        self.tokens -= 1.0;
    }
}
