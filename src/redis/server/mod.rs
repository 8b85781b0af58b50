//! What the module knows of the server that it is in, and whether deleting is allowed.

pub mod acl;
pub mod client_list;
mod clock;
mod config;
mod databases;
mod key_clock;
mod permission;
mod wall_steps;

pub use clock::Clock;
pub use key_clock::AccessData;
pub use permission::{Claims, Deleter, Nesting, Obstacle, Role, Status, may_delete};

use super::api::{Ctx, assumed, writes_are_paused};
use config::ServerConfig;
use databases::Databases;
use key_clock::KeyClock;

pub struct Server {
    /// As last heard. Each slice asks again before its first deletion.
    pub role: Role,
    pub config: ServerConfig,
    pub clock: Clock,
    pub key_clock: KeyClock,
    pub databases: Databases,
    pub is_cluster: bool,
    /// Atomic migrations of slots to this node that are under way.
    pub slot_imports: u32,
}

impl Server {
    pub fn new(ctx: Ctx<'_>) -> Self {
        let mut server = Self {
            role: Role::Primary,
            config: ServerConfig::default(),
            clock: Clock::new(),
            key_clock: KeyClock::new(),
            databases: Databases::new(assumed().release.allocates_databases_on_select()),
            is_cluster: ctx.flags().is_cluster(),
            slot_imports: 0,
        };
        server.on_cron(ctx);
        server
    }

    pub fn on_cron(&mut self, ctx: Ctx<'_>) {
        self.key_clock.on_cron(&mut self.clock);
        self.read_role(ctx);
    }

    pub fn read_role(&mut self, ctx: Ctx<'_>) {
        self.note_role(ctx, None);
    }

    /// An event can tell of loading before the server's flags do.
    pub fn note_role(&mut self, ctx: Ctx<'_>, is_loading: Option<bool>) {
        let flags = ctx.flags();
        let says = Claims {
            is_loading: is_loading.unwrap_or(flags.is_loading()),
            is_replica: flags.is_replica(),
            is_cluster: self.is_cluster,
        };
        self.role = self.role.next(says, self.clock.elapsed_us());
    }

    pub fn read_config(&mut self, ctx: Ctx<'_>) {
        self.config.read_limit();
        self.key_clock.note_policy(&self.config.maxmemory_policy, &mut self.clock);
        self.read_role(ctx);
    }

    #[inline]
    pub fn status(&self) -> Status {
        Status {
            role: self.role,
            writes_are_paused: writes_are_paused(),
            import_mode: self.config.import_mode,
        }
    }

    #[inline]
    pub fn may_delete(&self, deleter: Deleter) -> Result<(), Obstacle> {
        may_delete(self.status(), deleter)
    }

    /// Each slot has a table of its own, so a stretch of a scan is no fair sample.
    pub fn scans_by_slot(&self) -> bool {
        self.is_cluster && assumed().release.has_slot_tables()
    }
}
