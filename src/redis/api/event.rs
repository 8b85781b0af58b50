//! What the server announces.

#[derive(Clone, Copy)]
pub enum Event {
    BeforeSleep,
    AfterSleep,
    /// It comes only when asked for.
    UnitEnded,
    ModulesChanged,
    Cron,
    /// `None` for every database.
    Flushed(Option<u32>),
    Swapped(u32, u32),
    Loading(LoadPhase),
    RoleChanged,
    ConfigChanged,
    Child {
        running: bool,
    },
    /// A snapshot has been written. It comes in the process that wrote it, which may be a child.
    Saved,
    Shutdown,
    SlotMigration(MigrationPhase),
    Disconnected {
        client_id: u64,
        in_transaction: bool,
    },
    /// A blocked client has gone. With the id of its `Blocked`.
    Abandoned(usize),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MigrationPhase {
    ImportBegun,
    ImportEnded,
    /// Their keys go without an event for each.
    SlotsLeft,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoadPhase {
    FromDisk,
    FromPrimary,
    Ended,
    Failed,
}

pub struct KeyEvent<'a> {
    pub db: u32,
    pub key: &'a [u8],
    pub name: &'a [u8],
}

/// Each can be subscribed to once, and for good.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyEvents {
    Evictions,
    Misses,
    /// Writes to strings. A key that one creates is also among `Others`.
    Strings,
    Others,
}
