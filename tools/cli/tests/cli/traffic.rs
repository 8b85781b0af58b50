//! Look-aside traffic with Zipf popularity and mixed sizes, and the sessions and jobs beside it.

use approx_harness::Client;
use rand::prelude::*;

const DEPTH: usize = 50;
/// The queue grows to this many jobs, and is then drained.
const BACKLOG: u64 = 700;

pub struct Site {
    prefix: String,
    /// What follows each SET, such as `EX 600`.
    options: &'static [&'static str],
    rng: SmallRng,
    /// The errors.
    pub refused_writes: Vec<String>,
    /// Of the last `serve`.
    pub missed_bytes: usize,
    /// With each batch of requests, a crawler opens a session and a job is queued.
    pub has_visitors: bool,
    visits: u64,
}

impl Site {
    pub fn new(prefix: &str, options: &'static [&'static str]) -> Self {
        Self {
            prefix: prefix.into(),
            options,
            rng: SmallRng::seed_from_u64(1),
            refused_writes: Vec::new(),
            missed_bytes: 0,
            has_visitors: false,
            visits: 0,
        }
    }

    /// A key of this site's slot.
    pub fn key(&self, kind: &str, rest: impl std::fmt::Display) -> String {
        format!("{kind}:{}{rest}", self.prefix)
    }

    fn visit(&mut self, primary: &mut Client) {
        self.visits += 1;
        let queue = self.key("queue", "mail");
        let session = self.key("session", self.visits);
        let mut writes = vec![format!("SET {session} {:0500} EX 1209600", 0)];
        writes.push(match self.visits % BACKLOG {
            0 => format!("DEL {queue}"),
            job => format!("RPUSH {queue} {job:0200}"),
        });
        self.refused_writes.extend(primary.try_all(2, writes).into_iter().filter_map(Result::err));
    }

    /// Whether the jobs that wait and the latest thousand sessions are all there.
    pub fn has_kept_its_visitors(&self, primary: &mut Client) -> bool {
        let sessions = (self.visits.saturating_sub(1000) + 1..=self.visits)
            .map(|visit| ["EXISTS".into(), self.key("session", visit)]);
        let jobs = primary.run(["LLEN", &self.key("queue", "mail")]).int();
        jobs == self.visits % BACKLOG && primary.run_all(sessions).iter().all(|own| own.int() == 1)
    }

    /// Returns the miss ratio. The reads go to `reader`, or else to the primary.
    pub fn serve(
        &mut self,
        primary: &mut Client,
        mut reader: Option<&mut Client>,
        requests: usize,
    ) -> f64 {
        let mut misses = 0;
        let mut missed_bytes = 0;
        for _ in 0..requests / DEPTH {
            if self.has_visitors {
                self.visit(primary);
            }
            // Of 60,000 pages, by the inverse of Zipf's law with exponent 0.7.
            let pages = [(); DEPTH]
                .map(|()| (1.0 + self.rng.random::<f64>() * 26.13).powf(10.0 / 3.0) as usize);
            let name = |page: &usize| format!("{}{page}", self.prefix);
            let reads = pages.iter().map(|page| ["STRLEN".into(), name(page)]);
            let lengths = reader.as_deref_mut().unwrap_or(primary).run_all(reads);
            let missed = pages.iter().zip(lengths).filter(|(_, length)| length.int() == 0);
            let writes = missed.map(|(page, _)| {
                missed_bytes += 200 << (page % 5);
                let words = ["SET".into(), name(page), "v".repeat(200 << (page % 5))];
                words
                    .into_iter()
                    .chain(self.options.iter().map(|&word| word.into()))
                    .collect::<Vec<_>>()
            });
            let replies = primary.try_all(DEPTH, writes);
            reader.is_some().then(|| primary.run("WAIT 1 1000"));
            misses += replies.len();
            self.refused_writes.extend(replies.into_iter().filter_map(Result::err));
        }
        self.missed_bytes = missed_bytes;
        misses as f64 / requests as f64
    }
}
