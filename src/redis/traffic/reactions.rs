//! Whether another module runs commands when it hears of an eviction.
//!
//! From Redis 7.2 a push for the waiting client, made while any module's command runs, is handed to
//! the client whose command next ends a unit. In the filter that is this module's own: the push is
//! lost, and Redis 8.2 aborts. So where such a module is loaded, the filter evicts nothing for a
//! client that receives pushes. Slices are safe, and nearly always show the reaction first.

use super::clients::Sender;

#[derive(Default)]
pub struct Reactions {
    /// Evictions have been announced, and no client has had a turn since.
    pub are_awaited: bool,
    pub were_seen: bool,
}

impl Reactions {
    #[inline]
    pub fn note_command(&mut self, sender: Sender) {
        if self.are_awaited {
            self.are_awaited = false;
            self.were_seen |= sender == Sender::Inner;
        }
    }
}
