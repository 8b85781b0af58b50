//! Going through a scope: by a sample, or by a whole pass where a sample would cost as much.

use crate::evict::host::{Batch, Host, Sample};
use crate::policy::History;
use crate::scope::Scope;

/// Keys visited before the density of the scope is judged.
const PILOT_KEYS: u64 = 2048;

#[derive(Debug, Default)]
pub(super) struct Walk {
    pub batch: Batch,
    /// A pass of `Host::scan`, and not a sample from `Host::draw`.
    pub whole: bool,
    /// The pass has ended.
    pub complete: bool,
    pub population: u64,
    pub visited: u64,
    /// The same, counting an empty draw as one, so that a sample of an emptied cache ends.
    effort: u64,
    /// Over every `begin`.
    pub scanned: u64,
}

impl Walk {
    pub fn begin(&mut self, host: &mut impl Host, whole: bool) {
        self.population = host.population();
        self.whole = whole || self.population <= PILOT_KEYS || !host.can_draw();
        (self.complete, self.visited, self.effort) = (false, 0, 0);
        self.batch.refill(None, |_| ());
        if self.whole {
            host.rewind();
        }
    }

    /// Fills the batch. It can hold keys outside the scope.
    pub fn advance(&mut self, host: &mut impl Host, scope: &Scope, history: Option<&History>) {
        let wanted = |key: crate::scope::Key<'_>| scope.names(key);
        let scanned = self.batch.refill(history, |batch| {
            if self.whole { host.scan(&wanted, batch) } else { host.draw(&wanted, batch) }
        });
        self.complete = self.whole && scanned.wrapped;
        self.visited += scanned.visited;
        self.effort += scanned.visited.max(1);
        self.scanned += scanned.visited;
    }

    /// Whether going on until `found` becomes `wanted` would visit the whole population.
    pub fn would_cover(&self, found: u64, wanted: f64) -> bool {
        !self.whole
            && self.effort >= PILOT_KEYS
            && wanted * self.effort as f64 >= self.population as f64 * found as f64
    }

    /// The share of the population visited.
    pub fn coverage(&self) -> f64 {
        if self.complete {
            1.0
        } else {
            (self.visited as f64 / self.population.max(1) as f64).min(1.0)
        }
    }
}

/// A sample stops after this many visits for each key asked for, however few were in the scope.
const VISITS_PER_SAMPLE: u64 = 100;

/// Shows a read-only job the keys of a scope, up to a number of samples.
#[derive(Debug)]
pub(super) struct Poll {
    pub scope: Scope,
    pub walk: Walk,
    samples: Option<u64>,
    found: u64,
    begun: bool,
}

pub(super) enum Polled {
    /// What was shown so far is to be forgotten.
    Restarted,
    More,
    Done,
}

impl Poll {
    pub fn new(scope: Scope, samples: Option<u64>) -> Self {
        Self { scope, walk: Walk::default(), samples, found: 0, begun: false }
    }

    pub fn restart(&mut self) {
        self.begun = false;
    }

    pub fn advance<H: Host>(
        &mut self,
        host: &mut H,
        history: Option<&History>,
        mut show: impl FnMut(&mut Sample<'_>, &mut H),
    ) -> Polled {
        let samples = self.samples.unwrap_or(u64::MAX);
        let most_visits = samples.saturating_mul(VISITS_PER_SAMPLE);
        let outgrown = self.walk.population <= most_visits
            && self.walk.would_cover(self.found, samples as f64);
        if !self.begun || outgrown {
            let whole = self.begun || host.population() <= samples;
            self.walk.begin(host, whole);
            (self.begun, self.found) = (true, 0);
            return Polled::Restarted;
        }
        self.walk.advance(host, &self.scope, history);
        for mut sample in self.walk.batch.samples() {
            if self.scope.contains(sample.key, sample.expires()) {
                self.found += 1;
                show(&mut sample, host);
            }
        }
        let enough = !self.walk.whole
            && (self.found >= samples
                || self.walk.visited >= most_visits
                || self.walk.effort >= most_visits.saturating_add(PILOT_KEYS));
        if self.walk.complete || enough { Polled::Done } else { Polled::More }
    }

    /// From what was shown to the whole scope.
    pub fn scale(&self) -> f64 {
        if self.walk.complete {
            return 1.0;
        }
        self.walk.population as f64 / self.walk.visited.max(1) as f64
    }
}
