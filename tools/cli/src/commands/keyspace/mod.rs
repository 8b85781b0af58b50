//! Reading a node's keys: their names, and what the server or the module says of each.
//!
//! The rules: nothing here counts as a use of a key. No round trip holds the server for much over a
//! millisecond. Memory does not grow with the number of keys.

mod abilities;
mod clock;
mod facts;
mod progress;
mod reader;
mod walk;

pub use abilities::{Abilities, Order, Sizes, Source, probe};
pub use clock::Clock;
pub use facts::{Facts, Undated, is_redirect, without_arguments};
pub use progress::Progress;
pub use reader::Reader;
pub use walk::{Walk, databases};

use anyhow::Result;

const PRIMARIES_AT_ONCE: usize = 64;

/// Does the work for all primaries together. An error stops the others.
pub fn on_each<P: Send>(
    primaries: &mut [P],
    progress: &Progress,
    work: impl Fn(&mut P) -> Result<()> + Sync,
) -> Result<()> {
    let work = &work;
    primaries.chunks_mut(PRIMARIES_AT_ONCE).try_for_each(|wave| {
        std::thread::scope(|scope| {
            let threads = wave
                .iter_mut()
                .map(|primary| scope.spawn(move || work(primary).inspect_err(|_| progress.stop())));
            Vec::from_iter(threads)
                .into_iter()
                .try_for_each(|thread| thread.join().expect("the work does not panic"))
        })
    })
}
