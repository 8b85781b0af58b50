//! Turns times on the wall clock into times on the module's own clock, which never steps.
//!
//! The server stamps each key with the wall clock's second, and gives its idle time modulo a range.
//! After a step forward the older stamps make keys look too old. After a step back the newest
//! stamps lie in the future, and their idle times wrap to 194 days.
//!
//! The rule: of all the moments at which a stamp can have been made, take the latest.

/// A smaller change of the wall clock's lead is taken for noise.
const LEAST_STEP_MS: f64 = 5.0;
/// After a larger step an idle time can wrap more than once.
const LARGEST_FOLLOWED_STEP_MS: f64 = 30.0 * 86_400_000.0;
/// Beyond this many, the two that are most alike are merged.
const MAX_PAST_PERIODS: usize = 4;
/// A stamp is in whole seconds, of a clock that the server reads ten times a second or less.
const STAMP_SLACK_MS: f64 = 2000.0;
/// What a stamp in the future adds to an idle time. Redis adds the largest 24-bit count of seconds.
/// Valkey 9.1 adds one more, and then cuts the sum to 32 bits of milliseconds.
const WRAPS_MS: [f64; 2] = [(((1u64 << 24) - 1) * 1000) as f64, (1000u64 << 24) as u32 as f64];

/// A stretch of time, and the bounds of the wall clock's lead during it.
#[derive(Clone, Copy)]
struct Period {
    start_ms: f64,
    end_ms: f64,
    least_lead_ms: f64,
    most_lead_ms: f64,
}

impl Period {
    fn joined(self, later: Self) -> Self {
        Self {
            start_ms: self.start_ms,
            end_ms: later.end_ms,
            least_lead_ms: self.least_lead_ms.min(later.least_lead_ms),
            most_lead_ms: self.most_lead_ms.max(later.most_lead_ms),
        }
    }

    fn spread_ms(self) -> f64 {
        self.most_lead_ms - self.least_lead_ms
    }

    /// The latest moment at which the wall clock can have shown this time.
    fn latest_showing(&self, wall_ms: f64) -> Option<f64> {
        let latest_ms = wall_ms - self.least_lead_ms;
        let earliest_ms = wall_ms - self.most_lead_ms;
        let is_within = latest_ms >= self.start_ms - STAMP_SLACK_MS
            && earliest_ms <= self.end_ms + STAMP_SLACK_MS;
        is_within.then_some(latest_ms.min(self.end_ms))
    }
}

pub struct WallSteps {
    /// The wall clock less the module's.
    lead_ms: f64,
    lead_since_ms: f64,
    seen_at_ms: f64,
    past: Vec<Period>,
    /// Stamps from before then cannot be placed, so no key counts as used earlier.
    forgotten_until_ms: f64,
}

impl WallSteps {
    /// The two clocks agree at `now_ms`.
    pub fn new(now_ms: f64) -> Self {
        Self {
            lead_ms: 0.0,
            lead_since_ms: f64::MIN,
            seen_at_ms: now_ms,
            past: Vec::new(),
            forgotten_until_ms: f64::MIN,
        }
    }

    #[inline]
    pub fn lead_ms(&self) -> f64 {
        self.lead_ms
    }

    #[inline]
    pub fn is_step(&self, now_ms: f64, wall_ms: f64) -> bool {
        (wall_ms - now_ms - self.lead_ms).abs() >= LEAST_STEP_MS
    }

    /// Takes in both clocks, read at one moment.
    #[inline]
    pub fn observe(&mut self, now_ms: f64, wall_ms: f64) {
        if self.is_step(now_ms, wall_ms) {
            self.end_period(now_ms, wall_ms - now_ms);
        }
        self.seen_at_ms = now_ms;
    }

    /// The step came at some moment since the last observation, so both periods include that time.
    #[cold]
    fn end_period(&mut self, now_ms: f64, new_lead_ms: f64) {
        self.past.push(Period {
            start_ms: self.lead_since_ms,
            end_ms: now_ms,
            least_lead_ms: self.lead_ms,
            most_lead_ms: self.lead_ms,
        });
        self.lead_ms = new_lead_ms;
        self.lead_since_ms = self.seen_at_ms;
        let is_far = |period: &Period| {
            (period.most_lead_ms - new_lead_ms).max(new_lead_ms - period.least_lead_ms)
                > LARGEST_FOLLOWED_STEP_MS
        };
        while self.past.iter().any(is_far) {
            self.forgotten_until_ms = self.past.remove(0).end_ms;
        }
        if self.past.len() > MAX_PAST_PERIODS {
            self.merge_most_alike();
        }
    }

    fn merge_most_alike(&mut self) {
        let pairs = self.past.windows(2).map(|pair| pair[0].joined(pair[1])).enumerate();
        if let Some((at, merged)) = pairs.min_by(|a, b| a.1.spread_ms().total_cmp(&b.1.spread_ms()))
        {
            self.past[at] = merged;
            self.past.remove(at + 1);
        }
    }

    /// When a key was last used, given the server's idle clock and the idle time that it shows.
    #[inline]
    pub fn last_use_ms(&self, idle_clock_ms: f64, idle_ms: f64) -> f64 {
        let stamp_ms = idle_clock_ms - idle_ms;
        let mut latest_ms = (stamp_ms - self.lead_ms).max(self.forgotten_until_ms);
        for period in &self.past {
            // Only a stamp in the future wraps, which leaves an idle time below the wrap.
            let wraps_ms = WRAPS_MS.into_iter().filter(|&wrap_ms| idle_ms < wrap_ms);
            for wrap_ms in wraps_ms.chain([0.0]) {
                if let Some(at_ms) = period.latest_showing(stamp_ms + wrap_ms) {
                    latest_ms = latest_ms.max(at_ms);
                }
            }
        }
        latest_ms
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    const START_MS: f64 = 1.8e12;
    const DAY_MS: f64 = 86_400_000.0;

    /// A server's clocks, and the module's view of them.
    struct Clocks {
        now_ms: f64,
        lead_ms: f64,
        cuts_to_32_bits: bool,
        steps: WallSteps,
    }

    impl Clocks {
        fn new(cuts_to_32_bits: bool) -> Self {
            Self {
                now_ms: START_MS,
                lead_ms: 0.0,
                cuts_to_32_bits,
                steps: WallSteps::new(START_MS),
            }
        }

        fn second(&self) -> i64 {
            ((self.now_ms + self.lead_ms) / 1000.0) as i64
        }

        fn pass(&mut self, ms: f64, step_ms: f64) {
            self.now_ms += ms;
            self.steps.observe(self.now_ms, self.now_ms + self.lead_ms);
            self.lead_ms += step_ms;
            self.now_ms += 100.0;
            self.steps.observe(self.now_ms, self.now_ms + self.lead_ms);
        }

        fn last_use(&self, stamped_second: i64) -> f64 {
            let idle_seconds = self.second() - stamped_second;
            let idle_ms = match self.cuts_to_32_bits {
                true => idle_seconds.rem_euclid(1 << 24) * 1000 % (1 << 32),
                false => idle_seconds.rem_euclid((1 << 24) - 1) * 1000,
            };
            self.steps.last_use_ms((self.second() * 1000) as f64, idle_ms as f64)
        }
    }

    #[test]
    fn no_steps_make_a_key_look_older_than_it_is() {
        for seed in 0..300 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let mut clocks = Clocks::new(rng.random());
            let mut uses = Vec::new();
            for _ in 0..40 {
                let size_ms = 10f64.powf(rng.random_range(1.0..10.5));
                let step_ms = size_ms * f64::from(rng.random_range(-1..=1));
                uses.push((clocks.now_ms, clocks.second()));
                clocks.pass(10f64.powf(rng.random_range(1.0..7.0)), step_ms);
                for &(used_ms, second) in &uses {
                    assert!(clocks.last_use(second) >= used_ms - 1000.0, "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn a_key_from_before_a_long_step_back_keeps_its_second() {
        for cuts_to_32_bits in [false, true] {
            let mut clocks = Clocks::new(cuts_to_32_bits);
            let second = clocks.second();
            clocks.pass(60_000.0, -3_600_000.0);
            assert_eq!(clocks.last_use(second), START_MS);
        }
    }

    #[test]
    fn frequent_small_steps_leave_old_keys_old() {
        let mut clocks = Clocks::new(false);
        let second = clocks.second();
        for round in 0..10_000 {
            clocks.pass(30_000.0, if round % 2 == 0 { 800.0 } else { -800.0 });
        }
        assert!(clocks.last_use(second) <= START_MS + 1000.0);
    }

    #[test]
    fn a_step_takes_no_wrap_off_a_key_that_has_been_idle_for_months() {
        for idle_days in [40.0, 46.0, 100.0, 190.0] {
            let mut clocks = Clocks::new(false);
            let second = clocks.second();
            clocks.pass(idle_days * DAY_MS, 1000.0);
            assert!(clocks.last_use(second) <= START_MS + 1000.0, "{idle_days} days");
        }
    }

    #[test]
    fn an_old_key_stays_old_to_within_the_step() {
        for step_ms in [-3_600_000.0, -500.0, 500.0, 20.0 * DAY_MS] {
            let mut clocks = Clocks::new(false);
            let second = clocks.second();
            clocks.pass(3.0 * DAY_MS, step_ms);
            clocks.pass(60_000.0, 0.0);
            let error_ms = clocks.last_use(second) - START_MS;
            assert!(error_ms.abs() <= (-step_ms).max(0.0) + 1000.0, "{error_ms} after {step_ms}");
        }
    }
}
