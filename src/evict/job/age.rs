use super::walk::{Poll, Polled};
use crate::Error;
use crate::evict::host::Host;
use crate::policy::{History, LastUse};
use crate::scope::Scope;
use crate::sketch::AgeProfile;

/// Profiles the idle ages of a scope, leaving protected keys out. It changes nothing.
#[derive(Debug)]
pub struct AgeJob {
    poll: Poll,
    profile: AgeProfile,
    started_ms: f64,
}

impl AgeJob {
    /// `samples` counts keys of the scope; `None` reads them all.
    pub fn new(scope: Scope, samples: Option<u64>, accuracy: f64) -> Result<Self, Error> {
        let profile = AgeProfile::new(accuracy)?;
        Ok(Self { poll: Poll::new(scope, samples), profile, started_ms: 0.0 })
    }

    /// Returns whether the job is done.
    pub fn step(
        &mut self,
        host: &mut impl Host,
        history: Option<&History>,
        deadline_us: u64,
    ) -> bool {
        loop {
            let polled = self.poll.advance(host, history, |sample, host| {
                if !sample.facts.protected {
                    let used = LastUse::of(sample.hash, &sample.facts, history);
                    let idle_ms = used.map_or(0, |used| used.idle_ms(self.started_ms));
                    self.profile.add(idle_ms, sample.bytes(host));
                }
            });
            match polled {
                Polled::Restarted => {
                    self.profile.scale(0.0);
                    self.started_ms = host.now_ms();
                }
                Polled::Done => return true,
                Polled::More if host.elapsed_us() >= deadline_us => return false,
                Polled::More => {}
            }
        }
    }

    /// For when the keyspace has been replaced.
    pub fn restart(&mut self) {
        self.poll.restart();
    }

    /// The keys examined so far.
    pub fn scanned(&self) -> u64 {
        self.poll.walk.scanned
    }

    /// The whole scope, estimated from what has been read so far.
    pub fn profile(&self) -> AgeProfile {
        let mut profile = self.profile.clone();
        profile.scale(self.poll.scale());
        profile
    }
}
