const SLICE_US: f64 = 500.0;

/// A token bucket of CPU time.
#[derive(Debug, Clone)]
pub(crate) struct CpuBucket {
    share: f64,
    burst_us: f64,
    balance_us: f64,
    refilled_us: u64,
}

impl CpuBucket {
    pub fn new(share: f64, burst_us: f64) -> Self {
        Self { share, burst_us, balance_us: burst_us, refilled_us: 0 }
    }

    /// Whether work may go on. Once spent, it stays so until a slice's worth has built up.
    pub fn allows(&mut self, now_us: u64) -> bool {
        let earned = now_us.saturating_sub(self.refilled_us) as f64 * self.share;
        self.balance_us = (self.balance_us + earned).min(self.burst_us);
        self.refilled_us = now_us;
        self.balance_us >= SLICE_US
    }

    /// Lets work go on once, whatever it has spent.
    #[cfg(feature = "module")]
    pub fn forgive(&mut self) {
        self.balance_us = self.balance_us.max(SLICE_US);
    }

    pub fn spend(&mut self, us: u64) {
        self.balance_us = (self.balance_us - us as f64).max(-self.burst_us);
    }
}
